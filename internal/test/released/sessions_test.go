package released

import (
	"crypto/rand"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// randomGroups returns n values of 26 bytes, which compress to about 17.
func randomGroups(n int) []string {
	groups := make([]string, n)
	for i := range groups {
		groups[i] = rand.Text()
	}
	return groups
}

func identity(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	id.SubjectFormat, id.SessionIndex, id.AuthnContext, id.Level = "persistent", "index-"+id.Subject, "password", 2
	id.AuthnTime, id.NotOnOrAfter, id.Remember = c.now.Add(-time.Minute), c.now.Add(10*time.Minute), true
	id.Attributes = map[string][]string{
		"mail":   {"zoë@example.org", ""},
		"groups": slices.Repeat([]string{"cn=staff,ou=groups,dc=example,dc=org"}, 400), // fits only if compressed
	}
	user := login(t, a, id)
	require.Equal(t, api.Session{
		Handle: user.session.Handle, Issuer: id.Issuer, Subject: id.Subject, SubjectFormat: id.SubjectFormat,
		SessionIndex: id.SessionIndex, AuthnContext: id.AuthnContext, Level: id.Level, Remembered: true,
		Created: c.now, Expires: id.NotOnOrAfter, AuthnTime: id.AuthnTime, Attributes: id.Attributes,
	}, user.session)
	user.requireServed(b)
	user.set(b, "team", "blue")
	user.requireServed(a)
	c.advance(t, 11*time.Minute)
	user.requireRefused("expired", a, b)
}

func writes(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.requireServed(b)
	user.set(a, "team", "blue")
	user.requireServed(b)
	stale := user.copy()
	user.set(b, "team", "green", "red")
	user.set(a, "mail", "user@example.org")
	user.requireServed(b)
	require.Equal(t, map[string][]string{"team": {"green", "red"}, "mail": {"user@example.org"}}, user.session.Attributes)

	user.do(b, "delete", api.Request{Name: "team"})
	require.NotContains(t, user.session.Attributes, "team")
	user.requireServed(a)
	stale.session = user.session
	stale.copy().requireServed(a)
	stale.requireServed(b)
}

func flashesAndNotes(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	id.Notes = map[string][]string{"trail": {"login"}}
	user := login(t, a, id)
	for _, n := range []*node{b, a} {
		user.do(n, "add-flash", api.Request{Values: []string{n.build.String()}})
		user.do(n, "add-note", api.Request{Name: "trail", Values: []string{n.build.String()}})
	}
	assert.Equal(t, []string{b.build.String(), a.build.String()}, user.do(b, "flashes", api.Request{}).Values)
	assert.Empty(t, user.do(a, "flashes", api.Request{}).Values)
	assert.Equal(t, []string{"login", b.build.String(), a.build.String()}, user.do(b, "note", api.Request{Name: "trail"}).Values)
}

func chunks(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.set(a, "groups", randomGroups(200)...)
	require.Len(t, user.cookies(recoveryChunk), 2)
	user.requireServed(b)
	user.do(b, "renew", api.Request{})
	require.Len(t, user.cookies(recoveryChunk), 2)
	user.requireServed(a)

	assert.Equal(t, api.TooLarge, user.try(b, "set", api.Request{Name: "team", Values: randomGroups(200)}).Failure)
	user.do(a, "delete", api.Request{Name: "groups"})
	assert.Len(t, user.cookies(recoveryChunk), 1)
	user.requireServed(b)
}

// activity relies on the default idle timeout of an hour.
func activity(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	atLogin := user.copy()
	c.advance(t, 40*time.Minute)
	user.requireServed(a)
	require.Len(t, user.cookies(activityCookie), 1)
	c.advance(t, 40*time.Minute)
	atLogin.requireRefused("idle", b)
	user.requireServed(b)
	c.advance(t, 40*time.Minute)
	user.requireServed(a)
	c.advance(t, 61*time.Minute)
	user.requireRefused("idle", a, b)
}

func anonymous(t *testing.T, c *cluster, a, b *node) {
	visitor := newBrowser(t)
	visitor.do(a, "start-anonymous", api.Request{})
	require.True(t, visitor.session.Anonymous)
	visitor.set(a, "cart", "tea")
	visitor.requireServed(b)
	assert.Equal(t, "none", visitor.try(b, "read", api.Request{}).Failure, "it is not a login")
	visitor.set(b, "cart", "tea", "milk")
	visitor.requireServed(a)

	before, id := visitor.copy(), c.newUser()
	id.Carry = []string{"cart"}
	visitor.do(b, "login", api.Request{Identity: id})
	assert.Equal(t, before.session.Handle, visitor.session.Handle)
	assert.Equal(t, []string{"tea", "milk"}, visitor.session.Attributes["cart"])
	before.awaitRefused("revoked", a, b)
	visitor.requireServed(a, b)
}

// scopeNoteSurvives widens Cookie.Path after b has resealed the session. Only the
// note tells the new node where the cookies are to be deleted.
func scopeNoteSurvives(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.set(b, "team", "blue")
	user.do(b, "renew", api.Request{})
	wider := c.start(t, today, api.Settings{})
	user.requireServed(wider)
	user.do(wider, "logout", api.Request{})
	assert.Empty(t, user.cookies(anyCookie))
}

func renewal(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.set(a, "team", "blue")
	want := user.session
	for _, n := range []*node{a, b} {
		before := user.copy()
		user.requireServed(a, b)
		user.do(n, "renew", api.Request{})
		require.Equal(t, want, user.session)
		before.awaitRefused("revoked", a, b)
	}
	user.requireServed(a, b)
}

func stepUp(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.requireServed(b)
	c.advance(t, time.Second)
	before := user.copy()
	user.do(a, "step-up", api.Request{Authentication: reseal.Authentication{Level: 3, AuthnContext: "mfa"}})
	want := before.session
	want.Level, want.AuthnContext, want.AuthnTime = 3, "mfa", c.now
	require.Equal(t, want, user.session)
	user.requireServed(b)

	c.awaitRecords(t, a, b)
	before.requireServed(a, b)
	c.advance(t, 2*clockSkew) // past StepUpGrace
	before.awaitRefused("revoked", a, b)
	user.requireServed(a, b)
}

func lock(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	user.requireServed(b)
	before := user.copy()
	user.do(a, "lock", api.Request{})
	before.awaitRefused("locked", a, b)
	user.requireRefused("locked", a, b)

	locked := user.copy()
	user.do(b, "unlock", api.Request{})
	require.Equal(t, before.session, user.session)
	user.requireServed(a, b)
	locked.awaitRefused("revoked", a, b)
	before.requireRefused("revoked", a, b)
}
