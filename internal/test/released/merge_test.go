package released

import (
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// The first release keeps no versions, and neither reads nor deletes the patches
// and the spare that a later node leaves in the browser.

// alternatingWrites has the nodes take random turns to change one session.
func alternatingWrites(t *testing.T, c *cluster, a, b *node) {
	names := []string{"mail", "team", "cart"}
	if a.settings.Storage {
		names = append(names, "token")
	}
	dice := rand.New(rand.NewPCG(1, 2))
	user, want := login(t, a, c.newUser()), map[string][]string{}
	user.awaitRow(b)
	for step := range 60 {
		c.advance(t, []time.Duration{0, 0, time.Millisecond, time.Second, 45 * time.Second}[dice.IntN(5)])
		turn, name := dice.IntN(2), names[dice.IntN(len(names))]
		n, other := []*node{a, b}[turn], []*node{b, a}[turn]
		switch dice.IntN(8) {
		case 0:
			user.do(n, "renew", api.Request{})
		case 1, 2:
			if want[name] == nil && n.settings.WriteBehind {
				continue // awaitRow could not tell when this write is stored
			}
			delete(want, name)
			user.do(n, "delete", api.Request{Name: name})
		default:
			want[name] = []string{strconv.Itoa(step)}
			user.set(n, name, want[name]...)
		}
		require.Equal(t, want, user.attributes(), "step %d, on the %s node", step, n.build)
		user.awaitRow(other)
	}
	user.requireServedEverywhere(c, a, b)
}

// patchUndoesNothing leaves a patch in the browser, and changes its field on b.
func patchUndoesNothing(t *testing.T, c *cluster, a, b *node) {
	names := []string{"team"}
	if a.settings.Storage {
		names = append(names, "token")
	}
	var users []*browser
	for _, name := range names {
		for _, routes := range [][]string{{"set"}, {"delete"}, {"set", "renew"}, {"renew", "delete"}} {
			user := login(t, a, c.newUser())
			c.advance(t, time.Second)
			user.set(a, name, "earlier")
			patches := user.cookies(patchCookie)
			user.awaitRow(b)
			for _, route := range routes {
				user.do(b, route, api.Request{Name: name, Values: []string{"later"}})
			}
			require.NotContains(t, user.session.Attributes[name], "earlier")
			if b.build != firstRelease { // A later one may have deleted them.
				user.take(patches)
			}
			require.NotEmpty(t, user.cookies(patchCookie))
			user.awaitRow(a)
			users = append(users, user)
		}
	}
	fresh := c.start(t, today, a.settings)
	for _, user := range users {
		for _, n := range []*node{fresh, a, b} {
			user.copy().requireServed(n)
		}
	}
}

// patchOfFastClock has a's clock ahead, so that the earlier write has the later time.
func patchOfFastClock(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.do(a, "clock", api.Request{Time: c.now.Add(clockSkew / 2)})
	user.set(a, "team", "blue")
	user.do(b, "delete", api.Request{Name: "team"})
	require.NotEmpty(t, user.cookies(patchCookie))
	user.requireServedEverywhere(c, a, b)
}

// mergedWritesReachB merges on a's build what the first release cannot.
func mergedWritesReachB(t *testing.T, c *cluster, a, b *node) {
	user, second := login(t, a, c.newUser()), c.start(t, a.build, a.settings)
	tab := user.copy()
	user.set(a, "team", "blue")
	tab.set(second, "mail", "user@example.org")
	user.take(tab.cookies(anyCookie))
	user.do(second, "read", api.Request{})
	require.Equal(t, map[string][]string{"team": {"blue"}, "mail": {"user@example.org"}}, user.session.Attributes)
	user.awaitServed(b)
}

// repeatedLocks unlocks on b with a's patches still in the browser, and between renewals.
func repeatedLocks(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.set(a, "team", "blue")
	for _, renewers := range [][]*node{nil, {a}, {b}, {a, b}, {b, a}} {
		user.awaitRow(b)
		user.do(a, "lock", api.Request{})
		user.requireRefused("locked", a, b)
		user.do(b, "unlock", api.Request{})
		user.copy().requireServed(a)
		for _, n := range renewers {
			user.do(n, "renew", api.Request{})
			user.copy().requireServed(a, b)
		}
	}
	user.requireServedEverywhere(c, a, b)
}

// loginAfterReleasedLogout leaves the backups of an ended session in the browser.
func loginAfterReleasedLogout(t *testing.T, c *cluster, current, old *node) {
	for _, n := range []*node{old, current} {
		id := c.newUser()
		user := login(t, current, id)
		user.set(current, "team", "blue")
		user.do(old, "logout", api.Request{})
		require.NotEmpty(t, user.cookies(patchCookie))
		user.requireRefused("none", old, current)

		user.do(n, "login", api.Request{Identity: id})
		require.Empty(t, user.session.Attributes)
		user.requireServedEverywhere(c, current, old)
		c.advance(t, 3*clockSkew)
		user.requireServed(current)
		assert.Empty(t, append(user.cookies(patchCookie), user.cookies(spareCookie)...))
	}
}

// spareUndoesNothing leaves the spare of the login in the browser, while b
// changes the session and renews its ID.
func spareUndoesNothing(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	id.Attributes = map[string][]string{"team": {"admins"}}
	for _, routes := range [][]string{{"delete"}, {"delete", "renew"}, {"delete", "renew", "renew"}} {
		user := login(t, a, id)
		for _, route := range routes {
			user.do(b, route, api.Request{Name: "team"})
		}
		require.Len(t, user.cookies(spareCookie), 1)
		user.requireServedEverywhere(c, a, b)
	}
}

func (b *browser) attributes() map[string][]string {
	if b.session.Attributes == nil {
		return map[string][]string{}
	}
	return b.session.Attributes
}

// awaitRow waits until n has the latest write from the store, if writes are queued.
// The first release drops unpersisted attributes if it writes before that.
func (b *browser) awaitRow(n *node) {
	b.t.Helper()
	if n.settings.WriteBehind {
		b.copyOnly(idCookie).awaitServed(n)
	}
}

// requireServedEverywhere shows the cookies as they are to the nodes, and to one
// of today that has never seen the session.
func (b *browser) requireServedEverywhere(c *cluster, nodes ...*node) {
	b.t.Helper()
	for _, n := range append(nodes, c.start(b.t, today, nodes[0].settings)) {
		b.copy().requireServed(n)
	}
}
