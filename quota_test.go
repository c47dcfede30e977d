package reseal_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
)

func TestAFullRevocationSetStopsLoginsButNotLogouts(t *testing.T) {
	c := newCluster(t, 1, reseal.Config{MaxRevocations: 10})
	resident := loggedIn(t, c, user2)
	var browsers []*resealtest.Browser
	for i := range 20 {
		browsers = append(browsers, loggedIn(t, c, reseal.Identity{Subject: fmt.Sprint("user", i)}))
	}
	for _, b := range browsers {
		require.NoError(t, b.Copy().Logout(0))
	}
	assert.ErrorIs(t, c.NewBrowser().Login(0, user1), reseal.ErrTooManyRevocations)
	assert.ErrorIs(t, resident.Do(0, renew), reseal.ErrTooManyRevocations)
	accepted(t, resident, 0)
	for _, b := range browsers {
		refused(t, b, 0, reseal.ErrRevoked)
	}
}

func TestOneSubjectCannotFillTheRevocationSet(t *testing.T) {
	for name, do := range map[string]action{"logout": logout, "login": login(user1), "renewal": renew} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 1, reseal.Config{MaxRevocations: 100})
			var err error
			for i := 0; i < 200 && err == nil; i++ {
				b := c.NewBrowser()
				if err = b.Login(0, user1); err == nil {
					err = b.Do(0, do)
				}
			}
			assert.ErrorIs(t, err, reseal.ErrTooManyRevocations)
			assert.NoError(t, c.NewBrowser().Login(0, user2))
		})
	}
}

func TestOneSubjectCannotFillTheRevocationSetWithSavedSessions(t *testing.T) {
	c := newCluster(t, 1, reseal.Config{MaxRevocations: 100})
	var saved []*resealtest.Browser
	for range 100 {
		saved = append(saved, loggedIn(t, c, user1))
	}
	for _, b := range saved {
		require.NoError(t, b.Copy().Logout(0))
		refused(t, b, 0, reseal.ErrRevoked)
	}
	assert.NoError(t, c.NewBrowser().Login(0, user2))
}
