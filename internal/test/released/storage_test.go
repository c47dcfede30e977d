package released

import (
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// The node does not persist the attribute "token", so only a row can carry it.

func unpersisted(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	id.Attributes = map[string][]string{"token": {"first"}, "mail": {"user@example.org"}}
	user := login(t, a, id)
	require.Equal(t, id.Attributes, user.session.Attributes)
	requireListed(t, b, id, user)
	user.requireServed(b)
	user.set(b, "token", "second")
	user.requireServed(a)
	user.do(a, "renew", api.Request{})
	require.Equal(t, []string{"second"}, user.session.Attributes["token"])
	user.requireServed(b)
	user.do(b, "delete", api.Request{Name: "token"})
	require.NotContains(t, user.session.Attributes, "token")
	user.requireServed(a)
}

func spilled(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	id.Attributes = map[string][]string{"groups": randomGroups(1000)}
	user := login(t, a, id)
	require.Len(t, user.cookies(recoveryChunk), 1, "the cookie is partial")
	user.requireServed(b)
	user.set(b, "team", "blue")
	user.requireServed(a)
	user.do(a, "renew", api.Request{})
	require.Equal(t, id.Attributes["groups"], user.session.Attributes["groups"])
	user.requireServed(b)
	user.set(b, "groups", "staff")
	user.requireServed(a)
}

func idAlone(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.set(a, "token", "first")
	user.copyOnly(idCookie).requireServed(b)
	user.copyOnly(idCookie).do(b, "logout", api.Request{})
	user.awaitRefused("revoked", a, b)
}

func storedAnonymous(t *testing.T, _ *cluster, a, b *node) {
	visitor := newBrowser(t)
	visitor.do(a, "start-anonymous", api.Request{})
	visitor.set(a, "token", "first")
	visitor.requireServed(b)
	visitor.set(b, "token", "second")
	visitor.requireServed(a)
}

// storedActivity leaves the row as b's only word of the last use.
func storedActivity(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	c.advance(t, 40*time.Minute)
	user.requireServed(a)
	c.advance(t, 40*time.Minute)
	user.copyOnly(idCookie).awaitServed(b)
}

func queuedRows(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	id.Attributes = map[string][]string{"token": {"first"}}
	user := login(t, a, id)
	user.awaitServed(b)
	user.set(b, "token", "second")
	user.awaitServed(a)
	user.set(a, "groups", randomGroups(1000)...)
	user.requireServed(b) // A write that outgrows the cookies is not queued.
}

// awaitServed waits for a queued write to reach the store.
func (b *browser) awaitServed(n *node) {
	b.t.Helper()
	await(b.t, "the "+n.build.String()+" node has the latest write", func() bool {
		return reflect.DeepEqual(b.session, b.copy().read(n).Session)
	})
}
