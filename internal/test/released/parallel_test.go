package released

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// A tab is a copy of a browser, whose request runs in parallel with the original's.
// When the browser takes the tab's cookies, its response has arrived last.

// requireAttributes shows each node the same cookies, so that each must merge them by itself.
func (b *browser) requireAttributes(want map[string][]string, nodes ...*node) {
	b.t.Helper()
	b.session.Attributes = want
	for _, n := range nodes {
		b.copy().requireServed(n)
	}
}

func parallelWrites(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, withAttribute(c.newUser(), "cart", "tea"))
	tab := user.copy()
	user.set(a, "team", "blue")
	user.do(a, "delete", api.Request{Name: "cart"})
	tab.set(b, "mail", "user@example.org")
	user.take(tab.cookies(anyCookie))
	user.requireAttributes(map[string][]string{"team": {"blue"}, "mail": {"user@example.org"}}, b, a)
}

// oneFieldTwice gives the earlier write the higher revision, and the last response.
func oneFieldTwice(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	tab := user.copy()
	tab.set(b, "team", "earliest")
	tab.set(b, "team", "earlier")
	c.advance(t, time.Second)
	user.set(a, "team", "later")
	user.take(tab.cookies(anyCookie))
	user.requireAttributes(map[string][]string{"team": {"later"}}, b, a)
}

func parallelFlashes(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	tab := user.copy()
	user.do(a, "add-flash", api.Request{Values: []string{"saved"}})
	tab.do(b, "add-flash", api.Request{Values: []string{"sent"}})
	user.take(tab.cookies(anyCookie))
	require.ElementsMatch(t, []string{"saved", "sent"}, user.do(b, "flashes", api.Request{}).Values)
	require.Empty(t, user.do(a, "flashes", api.Request{}).Values)
}

// writeBesideRenewal leaves b's write in a patch of the previous ID.
func writeBesideRenewal(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	tab := user.copy()
	tab.set(b, "team", "blue")
	user.do(a, "renew", api.Request{})
	user.take(tab.cookies(patchCookie))
	user.requireAttributes(map[string][]string{"team": {"blue"}}, a, b)
}

// lateResponseAfterLock overwrites the locked recovery cookie, which leaves the lock in a's patch.
func lateResponseAfterLock(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	late := user.cookies(recoveryChunk)
	user.do(a, "lock", api.Request{})
	user.take(late)
	user.requireRefused("locked", b, a)
}

// spareStandsIn overwrites the recovery cookie with that of another session in the same slot.
func spareStandsIn(t *testing.T, c *cluster, a, b *node) {
	previous, user := login(t, a, c.newUser()), login(t, a, withAttribute(c.newUser(), "team", "blue"))
	user.take(previous.cookies(recoveryChunk))
	require.Equal(t, previous.cookies(recoveryChunk), user.cookies(recoveryChunk))
	user.requireServed(b, a)
}

// parallelRows writes attributes that no cookie has, so the nodes merge them in the row.
func parallelRows(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.awaitRow(b)
	tab := user.copy()
	user.set(a, "token", "first")
	tab.set(b, "draft", "second")
	user.take(tab.cookies(anyCookie))
	user.session.Attributes = map[string][]string{"token": {"first"}, "draft": {"second"}}
	user.awaitServed(b)
	user.awaitServed(a)
}
