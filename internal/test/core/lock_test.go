package core

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
)

var lock = inSession((*reseal.Session).Lock)

func unlock(ctx context.Context, m *reseal.Manager) error {
	_, err := m.Unlock(ctx)
	return err
}

func soonLocked(t *testing.T, b *resealtest.Browser, node int) {
	t.Helper()
	soon(t, func() bool { return errors.Is(b.Copy().Do(node, read), reseal.ErrLocked) })
}

func TestALockedSessionIsKeptRefusedAndUnlockedOnAnyNode(t *testing.T) {
	for name, shut := range map[string]func(*resealtest.Cluster, *resealtest.Browser) error{
		"on demand":  func(_ *resealtest.Cluster, b *resealtest.Browser) error { return b.Do(0, lock) },
		"left alone": func(c *resealtest.Cluster, _ *resealtest.Browser) error { c.Advance(10 * time.Minute); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, reseal.Config{PersistedAttributes: all, LockAfter: 10 * time.Minute})
			b := loggedIn(t, c, with(user1, "mail", "m1"))
			was := accepted(t, b, 1)
			require.NoError(t, shut(c, b))
			for node := range 3 {
				refused(t, b, node, reseal.ErrLocked)
				refused(t, b, node, reseal.ErrLocked) // trying is no use
				s, found := peek(b, node)
				require.True(t, found)
				assert.Equal(t, "user1", s.Subject())
				assert.ErrorIs(t, s.Renew(), reseal.ErrReadOnly)
				assert.ErrorIs(t, s.Lock(), reseal.ErrReadOnly)
				assert.Len(t, handles(t, c.Node(node), user1), 1)
			}

			locked, stranger := b.Copy(), b.Copy()
			stranger.Address = "203.0.113.9"
			assert.ErrorIs(t, stranger.Do(2, unlock), reseal.ErrAddress)
			require.NoError(t, b.Do(2, unlock))
			for node := range 3 {
				s := accepted(t, b, node)
				assert.Equal(t, []string{"m1", was.Handle()}, []string{s.Get("mail"), s.Handle()})
				assert.Equal(t, was.Expires(), s.Expires())
			}
			for node := range 3 { // Each has seen the new ID, and so knows that the old one is spent.
				refused(t, locked, node, reseal.ErrRevoked)
			}
		})
	}
}

func TestUseOnAnyNodePutsOffTheLock(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{LockAfter: 30 * time.Second, IdleTimeout: reseal.Off})
	b := loggedIn(t, c, user1)
	for range 10 {
		c.Advance(10 * time.Second)
		accepted(t, b, 0)
	}
	c.Advance(26 * time.Second)
	accepted(t, b, 1)
}

func TestCookiesFromBeforeALockDoNotUndoIt(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{PersistedAttributes: all, Sharing: sharedOver(newLine(t))})
	b := loggedIn(t, c, user1)
	inGrace := b.Copy()
	require.NoError(t, b.With(0, toLevel(2)))
	before := b.Copy()
	for _, value := range []string{"1", "2", "3"} { // a later revision than the lock's
		require.NoError(t, before.Do(1, set("a", value)))
	}
	require.NoError(t, b.Do(0, lock))
	soonLocked(t, before, 1)
	for range 2 {
		for node := range 2 {
			refused(t, before, node, reseal.ErrLocked)
			refused(t, inGrace, node, reseal.ErrRevoked)
			assert.Error(t, present(c, node, jar{idCookie: jarOf(b)[idCookie]}))
			c.Restart(node)
		}
	}

	require.NoError(t, b.Do(1, unlock))
	soonRevoked(t, before, 0)
	accepted(t, b, 0)
	require.NoError(t, b.Do(0, lock))
	assert.ErrorIs(t, before.Do(0, unlock), reseal.ErrRevoked)
}

func TestWithoutSharingOnlyANodeThatSawTheLockRefusesEarlierCookies(t *testing.T) {
	c := newCluster(t, 3, reseal.Config{})
	b := loggedIn(t, c, user1)
	before := b.Copy()
	require.NoError(t, b.Do(0, lock))
	refused(t, b, 1, reseal.ErrLocked)
	refused(t, before, 0, reseal.ErrLocked)
	refused(t, before, 1, reseal.ErrLocked)
	accepted(t, before, 2)
}

func TestARequestInFlightCannotUndoALock(t *testing.T) {
	c := newCluster(t, 1, reseal.Config{PersistedAttributes: all})
	b := loggedIn(t, c, user1)
	c.Advance(2 * time.Minute)
	w := inFlight(t, c, b, 0, inSession(func(s *reseal.Session) error {
		require.NoError(t, b.Do(0, lock))
		for _, err := range []error{s.Set("a", "1"), s.Renew(), toLevel(2)(s), s.Lock(), s.Err()} {
			assert.ErrorIs(t, err, reseal.ErrLocked)
		}
		return nil
	}))
	assert.Empty(t, written(w))
}

func TestALockHoldsThoughItsClientHasGone(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{Sharing: sharedOver(newLine(t))})
	b := loggedIn(t, c, user1)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := serve(c, 0, get(b).WithContext(gone), lock)
	require.ErrorIs(t, err, reseal.ErrHeadersSent)
	refused(t, b, 0, reseal.ErrLocked)
	soonLocked(t, b, 1)
	require.NoError(t, b.Do(1, unlock))
	accepted(t, b, 0)
}

func TestUnlockRevivesNoSessionThatHasEnded(t *testing.T) {
	type C = *resealtest.Cluster
	for name, test := range map[string]struct {
		end   func(C, *resealtest.Browser)
		cause error
	}{
		"idle":       {func(c C, _ *resealtest.Browser) { c.Advance(time.Hour) }, reseal.ErrIdle},
		"expired":    {func(c C, _ *resealtest.Browser) { c.Advance(8 * time.Hour) }, reseal.ErrExpired},
		"logged out": {func(_ C, b *resealtest.Browser) { check(b.Copy().Logout(0)) }, reseal.ErrRevoked},
		"subject":    {func(c C, _ *resealtest.Browser) { check(c.Node(0).LogoutSubject(t.Context(), "idp1", "user1")) }, reseal.ErrRevoked},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 1, reseal.Config{})
			b := loggedIn(t, c, user1)
			require.NoError(t, b.Do(0, lock))
			assert.ErrorIs(t, b.Do(0, func(ctx context.Context, m *reseal.Manager) error {
				test.end(c, b) // while the credential is checked
				return unlock(ctx, m)
			}), test.cause)
			assert.ErrorIs(t, b.Do(0, unlock), test.cause)
		})
	}
}

func TestAStreamLocksASessionThatIsInUseElsewhere(t *testing.T) {
	for name, minutes := range map[string]int{"it seems locked": 6, "it seems idle": 70} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 2, reseal.Config{LockAfter: 5 * time.Minute, Sharing: sharedOver(newLine(t))})
			b := loggedIn(t, c, user1)
			b.Get(0, "/", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				s, err := c.Node(0).Session(r.Context())
				require.NoError(t, err)
				w.WriteHeader(http.StatusOK)
				for range minutes {
					c.Advance(time.Minute)
					accepted(t, b, 1)
				}
				assert.ErrorIs(t, s.Lock(), reseal.ErrHeadersSent)
			}))
			refused(t, b, 0, reseal.ErrLocked)
			soonLocked(t, b, 1)
			require.NoError(t, b.Do(1, unlock))
		})
	}
}
