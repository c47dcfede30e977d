package core

import (
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/testproc"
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

// crowd fills half of the set, from when each subject has its share.
func crowd(t *testing.T, m *reseal.Manager) {
	for i := m.Stats().Revocations; i < m.Stats().MaxRevocations/2; i++ {
		require.NoError(t, m.LogoutSubject(t.Context(), "idp2", fmt.Sprint("user", i)))
	}
}

func TestRule25_AccountsThatLoopForWeeksLockNobodyOut(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c := newCluster(t, 1, reseal.Config{MaxRevocations: 20_000, Remember: reseal.Remember{Lifetime: 30 * 24 * time.Hour}})
	crowd(t, c.Node(0))
	honest, b := user2, c.NewBrowser()
	honest.Remember = true
	for range 20 {
		for account := range 100 {
			looper, id := c.NewBrowser(), reseal.Identity{Subject: fmt.Sprint("looper", account), Remember: true}
			for looper.Login(0, id) == nil {
				require.NoError(t, looper.Logout(0))
			}
		}
		// This user makes records too, in time more than a share.
		for _, do := range []action{login(honest), renew, read, login(honest), read, logout} {
			require.NoError(t, b.Do(0, do))
		}
		old := loggedIn(t, c, honest)
		require.NoError(t, old.Copy().Login(0, honest))
		refused(t, old, 0, reseal.ErrRevoked)
		c.Advance(8 * time.Hour)
	}
	assert.Less(t, c.Node(0).Stats().Revocations, 10_000+101*30)
}

func TestRule25_AtTheDefaultsTenThousandSharesFit(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c := newCluster(t, 1, reseal.Config{Remember: reseal.Remember{Lifetime: 30 * 24 * time.Hour}})
	m := c.Node(0)
	crowd(t, m)
	before, id := m.Stats().Revocations, reseal.Identity{Issuer: "idp1", Subject: "looper", Remember: true}
	for round := range 20 {
		for b := c.NewBrowser(); b.Login(0, id) == nil; {
			require.NoError(t, m.LogoutByProvider(t.Context(), reseal.ProviderLogout{Issuer: "idp1", Subject: "looper", SessionIndexes: []string{rand.Text()}}))
			require.NoError(t, b.Logout(0), round)
		}
		c.Advance(8 * time.Hour)
	}
	assert.Less(t, before+10_000*(m.Stats().Revocations-before), m.Stats().MaxRevocations)
}

func TestRule25_LogoutsThatNameNoSubjectLockNobodyOut(t *testing.T) {
	c := newCluster(t, 1, reseal.Config{MaxRevocations: 100})
	for i := range 200 {
		require.NoError(t, c.Node(0).LogoutSubject(t.Context(), "idp1", "", fmt.Sprint("sid", i)))
	}
	accepted(t, loggedIn(t, c, user1), 0)
}

func TestAFullShareEndsOtherSessionsOnlyForANewRecord(t *testing.T) {
	c := newCluster(t, 1, reseal.Config{MaxRevocations: 2000, Limit: reseal.Limit{Sessions: 5}, Remember: reseal.Remember{Lifetime: 720 * time.Hour}})
	id := user1
	id.Remember = true
	dead := loggedIn(t, c, id)
	require.NoError(t, dead.Copy().Logout(0))
	crowd(t, c.Node(0))
	keeper := loggedIn(t, c, id)
	for range 3 {
		require.NoError(t, loggedIn(t, c, id).Logout(0))
	}
	c.Advance(9 * time.Hour)
	require.NoError(t, dead.Copy().Logout(0))
	require.NoError(t, dead.Login(0, id))
	accepted(t, keeper, 0)
	require.NoError(t, dead.Logout(0))
	refused(t, keeper, 0, reseal.ErrRevoked)
}
