package core

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/memstore"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
)

func TestLogoutWithARenewedIDEndsTheSession(t *testing.T) {
	for name, test := range map[string]struct {
		config reseal.Config
		node   int
	}{
		"with recovery":         {reseal.Config{}, 0},
		"in memory":             {reseal.Config{DisableRecovery: true}, 0},
		"stored":                {onlyStoredIn(newLine(t)), 0},
		"stored, on other node": {onlyStoredIn(newLine(t)), 1},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 2, test.config)
			b := loggedIn(t, c, user1)
			late := inFlight(t, c, b, 0, renew)
			soon(t, func() bool { return c.Node(0).Stats().QueuedWrites == 0 })
			soonRevoked(t, b, test.node)
			require.NoError(t, b.Logout(test.node))
			b.Receive(late)
			refused(t, b, test.node, reseal.ErrRevoked)
		})
	}
}

func TestLogoutSubjectDuringLogoutOthersHolds(t *testing.T) {
	var during atomic.Pointer[func()]
	db := &meddler{newLine(t), func() error {
		if f := during.Swap(nil); f != nil {
			(*f)()
		}
		return nil
	}}
	c := newCluster(t, 2, reseal.Config{Sharing: sharedOver(db), Limit: reseal.Limit{Sessions: 5}}) // so that a renewal waits for its row
	c.Skew(1, 5*time.Second)
	b := loggedIn(t, c, user1)
	old := b.Copy()
	require.NoError(t, b.Do(1, logoutOthers)) // leaves a mark that is ahead of node 0's clock
	soonRevoked(t, old, 0)
	soon(t, func() bool { return c.Node(0).Stats().Revocations == 2 && c.Node(1).Stats().QueuedWrites == 0 })
	c.Advance(time.Second)
	ran := false
	disable := func() {
		c.Advance(time.Second) // not the same millisecond
		ran = assert.NoError(t, c.Node(0).LogoutSubject(t.Context(), "idp1", "user1"))
	}
	during.Store(&disable)
	_ = b.Do(0, logoutOthers)
	require.True(t, ran)
	_, err := b.Session(0)
	assert.ErrorIs(t, err, reseal.ErrNoSession)
}

func TestEndingAnotherSessionKeepsTheCookiesOfASuccessor(t *testing.T) {
	for name, parallel := range map[string]action{"renewal": renew, "login": login(user1)} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 1, reseal.Config{})
			b := loggedIn(t, c, user1)
			b.Receive(inFlight(t, c, b, 0, func(ctx context.Context, m *reseal.Manager) error {
				require.NoError(t, b.Do(0, parallel))
				return m.LogoutSubject(ctx, "idp1", "user2")
			}))
			accepted(t, b, 0)
		})
	}
}

func TestAnonymousClientsFillOnlyAQuarterOfTheSet(t *testing.T) {
	c := newCluster(t, 1, reseal.Config{MaxRevocations: 100})
	var guests []*resealtest.Browser
	for range 80 {
		guests = append(guests, shopper(t, c))
	}
	c.Advance(6 * time.Minute)
	for _, b := range guests {
		require.NoError(t, b.Do(0, started(func(*reseal.Session) error { return nil })))
	}
	assert.LessOrEqual(t, c.Node(0).Stats().Revocations, 25)
}

func TestLogoutOfASharedHandleLastsAsLongAsTheSession(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{Remember: reseal.Remember{Lifetime: 30 * 24 * time.Hour}})
	plain := shopper(t, c)
	remembered, id := plain.Copy(), user1
	id.Remember = true
	require.NoError(t, plain.Login(0, user1))
	require.NoError(t, remembered.Login(1, id))
	require.NoError(t, plain.Logout(0))
	require.NoError(t, remembered.Copy().Logout(0))
	before := c.Node(0).Stats().Revocations
	c.Advance(9 * time.Hour)
	soon(t, func() bool { return c.Node(0).Stats().Revocations < before })
	refused(t, remembered, 0, reseal.ErrRevoked)
}

func TestAnAnonymousLogoutTellsThatItWasNotShared(t *testing.T) {
	l := newLine(t)
	c := newCluster(t, 1, reseal.Config{Sharing: sharedOver(l)})
	b := shopper(t, c)
	l.down.Store(true)
	defer l.down.Store(false)
	assert.ErrorIs(t, b.Logout(0), reseal.ErrNotShared)
}

// A slowReader holds back the answer of one read.
type slowReader struct {
	store.Sessions
	after atomic.Pointer[func()]
}

func (s *slowReader) Load(ctx context.Context, id [16]byte) (store.Row, error) {
	row, err := s.Sessions.Load(ctx, id)
	if f := s.after.Swap(nil); f != nil {
		(*f)()
	}
	return row, err
}

// A read of the row is under way on node 1, and has its answer, when node 0 writes.
// The request that follows the write must not share that read.
func TestARequestAfterAWriteSeesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &slowReader{Sessions: memstore.New()}
		c := newCluster(t, 2, reseal.Config{DisableRecovery: true, Storage: reseal.Storage{Store: db}})
		b := loggedIn(t, c, with(user1, "role", "admin"))
		role := make(chan string, 1)
		meanwhile := func() {
			assert.NoError(t, b.Do(0, set("role", "none")))
			go func() {
				assert.NoError(t, b.With(1, func(s *reseal.Session) error { role <- s.Get("role"); return nil }))
			}()
			synctest.Wait() // until that request waits for the read, or is done
		}
		db.after.Store(&meanwhile)
		accepted(t, b.Copy(), 1)
		assert.Equal(t, "none", <-role)
	})
}

func TestOneSessionCannotFillTheDatabaseWithRecords(t *testing.T) {
	for name, do := range map[string]action{"Renew": renew, "LogoutOthers": logoutOthers} {
		t.Run(name, func(t *testing.T) {
			l := newLine(t)
			c := newCluster(t, 1, reseal.Config{MaxRevocations: 100, Sharing: sharedOver(l)})
			b := loggedIn(t, c, user1)
			for i := 0; i < 300 && b.Do(0, do) == nil; i++ {
				c.Advance(time.Second)
			}
			assert.NoError(t, c.NewBrowser().Login(0, user2))
			c.Close()
			assert.LessOrEqual(t, len(l.records.all()), 110, "with %d in the set", c.Node(0).Stats().Revocations)
		})
	}
}
