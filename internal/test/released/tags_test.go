package released

import (
	"crypto/rand"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// The attributes "team", which is persisted, and "token", which is not, are tags here.

func withAttribute(id reseal.Identity, name, value string) reseal.Identity {
	id.Attributes = map[string][]string{name: {value}}
	return id
}

// logoutByAttribute returns once b has a's record.
func (c *cluster) logoutByAttribute(t *testing.T, a, b *node, name, value string) {
	t.Helper()
	newBrowser(t).do(a, "logout-by-attribute", api.Request{Name: name, Values: []string{value}})
	c.awaitRecords(t, a, b)
}

func logoutByAttribute(t *testing.T, c *cluster, a, b *node) {
	team := rand.Text()
	onA, onB := login(t, a, withAttribute(c.newUser(), "team", team)), login(t, b, withAttribute(c.newUser(), "team", team))
	bystander := login(t, b, withAttribute(c.newUser(), "team", "another"))
	c.logoutByAttribute(t, a, b, "team", team)
	onA.requireRefused("revoked", b, a)
	onB.requireRefused("revoked", b, a)
	bystander.requireServed(a, b)

	// The cutoff lies ahead, so only their known marks spare these.
	requireLogins(t, withAttribute(c.newUser(), "team", team), a, b)
	bystander.set(b, "team", team)
	bystander.requireServed(a, b)
}

// logoutByFormerValue leaves b's note as a's only word of the tag.
func logoutByFormerValue(t *testing.T, c *cluster, a, b *node) {
	team := rand.Text()
	user := login(t, b, withAttribute(c.newUser(), "team", team))
	user.set(b, "team", "another")
	c.logoutByAttribute(t, a, b, "team", team)
	user.requireRefused("revoked", a, b)
}

func logoutByUnpersistedValue(t *testing.T, c *cluster, a, b *node) {
	token := rand.Text()
	atLogin, later, bystander := login(t, b, withAttribute(c.newUser(), "token", token)), login(t, b, c.newUser()), login(t, b, c.newUser())
	later.set(b, "token", token)
	c.logoutByAttribute(t, a, b, "token", token)
	atLogin.requireRefused("revoked", a, b)
	later.requireRefused("revoked", a, b)
	bystander.requireServed(a, b)
}

func logoutByAlias(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	id.Alias = rand.Text()
	ended, other := withIndex(id, "ended"), withIndex(id, "other")
	byIndex, byAlias := login(t, b, ended), login(t, b, other)
	request := api.Request{Identity: reseal.Identity{Issuer: id.Issuer, Subject: id.Alias}, ByAlias: true, Time: c.now}

	request.SessionIndexes = []string{ended.SessionIndex}
	newBrowser(t).do(a, "logout-by-provider", request)
	byIndex.awaitRefused("revoked", a, b)
	byAlias.copy().requireServed(b)

	request.SessionIndexes = nil
	newBrowser(t).do(a, "logout-by-provider", request)
	byAlias.awaitRefused("revoked", a, b)
	c.advance(t, time.Second)
	requireLogins(t, c.authenticated(withIndex(id, "new")), a, b)
}

// listByAttribute lists a session that b knows only by a's pointer and row.
func listByAttribute(t *testing.T, c *cluster, a, b *node) {
	token := rand.Text()
	user, request := login(t, a, withAttribute(c.newUser(), "token", token)), api.Request{Name: "token", Values: []string{token}}
	login(t, a, withAttribute(c.newUser(), "token", "another"))
	listed := newBrowser(t).do(b, "list-by-attribute", request).Sessions
	require.Len(t, listed, 1)
	require.Equal(t, user.session.Handle, listed[0].Handle)

	user.do(a, "logout", api.Request{})
	require.Empty(t, newBrowser(t).do(b, "list-by-attribute", request).Sessions)
}
