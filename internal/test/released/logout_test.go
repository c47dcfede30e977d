package released

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
)

// withIndex returns id with a session index that no other subject has.
func withIndex(id reseal.Identity, name string) reseal.Identity {
	id.SessionIndex = id.Subject + "-" + name
	return id
}

// requireLogins requires that a login on each node is served by both.
func requireLogins(t *testing.T, id reseal.Identity, a, b *node) {
	t.Helper()
	for _, n := range []*node{a, b} {
		login(t, n, id).requireServed(a, b)
	}
}

func logout(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	user, other := login(t, b, id), login(t, b, id)
	user.requireServed(a)
	copied := user.copy()
	user.do(a, "logout", api.Request{})
	if a.build == firstRelease { // which does not know the spare
		user.requireRefused("none", a, b)
		assert.Equal(t, user.cookies(spareCookie), user.cookies(anyCookie))
	} else {
		assert.Empty(t, user.cookies(anyCookie))
	}
	copied.awaitRefused("revoked", a, b)
	other.requireServed(a, b)
	requireLogins(t, id, a, b)
}

func replacingLogin(t *testing.T, c *cluster, a, b *node) {
	user := login(t, b, c.newUser())
	copied := user.copy()
	user.do(a, "login", api.Request{Identity: c.newUser()})
	copied.awaitRefused("revoked", a, b)
	user.requireServed(a, b)
}

func logoutByHandle(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	user, other := login(t, b, id), login(t, b, id)
	newBrowser(t).do(a, "logout-session", api.Request{Identity: id, Handle: user.session.Handle})
	user.awaitRefused("revoked", a, b)
	other.requireServed(a, b)
	requireLogins(t, id, a, b)
}

// logoutOfSubject has two rounds within one ClockSkew, so that the second cutoff has a nonce.
func logoutOfSubject(t *testing.T, c *cluster, a, b *node) {
	id, bystander := c.newUser(), login(t, b, c.newUser())
	for range 2 {
		onA, onB := login(t, a, id), login(t, b, id)
		onA.requireServed(b)
		newBrowser(t).do(a, "logout-subject", api.Request{Identity: id})
		onA.awaitRefused("revoked", a, b)
		onB.awaitRefused("revoked", a, b)
		c.awaitRecords(t, a, b)
		requireLogins(t, id, a, b)
	}
	bystander.requireServed(a, b)
}

func logoutOfIndex(t *testing.T, c *cluster, a, b *node) {
	for _, namesSubject := range []bool{true, false} {
		id := c.newUser()
		ended := withIndex(id, "ended")
		user, other, unindexed := login(t, b, ended), login(t, b, withIndex(id, "other")), login(t, b, id)
		request := api.Request{Identity: id, SessionIndexes: []string{ended.SessionIndex}}
		if !namesSubject {
			request.Identity.Subject = ""
		}
		newBrowser(t).do(a, "logout-subject", request)
		user.awaitRefused("revoked", a, b)
		other.requireServed(a, b)
		unindexed.requireServed(a, b)
		for _, n := range []*node{a, b} {
			assert.Equal(t, "revoked", newBrowser(t).try(n, "login", api.Request{Identity: ended}).Failure, "a late login on the %s node", n.build)
		}
		requireLogins(t, withIndex(id, "new"), a, b)
	}
}

func logoutOfOthers(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	user, other := login(t, b, id), login(t, b, id)
	copied := user.copy()
	user.do(a, "logout-others", api.Request{})
	other.awaitRefused("revoked", a, b)
	copied.awaitRefused("revoked", a, b)
	c.awaitRecords(t, a, b)
	user.requireServed(a, b)
	requireLogins(t, id, a, b)
}

func logoutOfAll(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	onA, onB := login(t, a, id), login(t, b, c.newUser())
	newBrowser(t).do(a, "logout-all", api.Request{})
	onA.awaitRefused("revoked", a, b)
	onB.awaitRefused("revoked", a, b)
	requireLogins(t, id, a, b)
}

// joiningNodeLoadsRecords is an upgrade or a rollback: the second node starts
// after the records were made, and must enforce them from its first request.
func joiningNodeLoadsRecords(t *testing.T, c *cluster, first, second build) {
	a := c.start(t, first, api.Settings{})
	operator := newBrowser(t)
	byAll := login(t, a, c.newUser())
	operator.do(a, "logout-all", api.Request{})

	renewed, locked, loggedOut := login(t, a, c.newUser()), login(t, a, c.newUser()), login(t, a, c.newUser())
	beforeRenewal := renewed.copy()
	renewed.do(a, "renew", api.Request{})
	locked.copy().do(a, "lock", api.Request{})
	loggedOut.copy().do(a, "logout", api.Request{})

	// A logout returns once the back end has the node's records, also the earlier ones.
	subject, indexed := c.newUser(), withIndex(c.newUser(), "ended")
	bySubject, byIndex := login(t, a, subject), login(t, a, indexed)
	operator.do(a, "logout-subject", api.Request{Identity: subject})
	operator.do(a, "logout-subject", api.Request{Identity: indexed, SessionIndexes: []string{indexed.SessionIndex}})

	b := c.start(t, second, api.Settings{})
	for _, ended := range []*browser{byAll, beforeRenewal, loggedOut, bySubject, byIndex} {
		ended.requireRefused("revoked", b)
	}
	locked.requireRefused("locked", b)
	renewed.requireServed(b)
	requireLogins(t, subject, a, b)
}

// logoutByProvider sends a provider's logout to n, and lets a second pass.
func (c *cluster) logoutByProvider(t *testing.T, n *node, id reseal.Identity, sessionIndexes ...string) {
	t.Helper()
	newBrowser(t).do(n, "logout-by-provider", api.Request{Identity: id, SessionIndexes: sessionIndexes, Time: c.now})
	c.advance(t, time.Second)
}

// authenticated returns id as a provider would send it now.
func (c *cluster) authenticated(id reseal.Identity) reseal.Identity {
	id.AuthnTime, id.IssuedAt = c.now, c.now
	return id
}

func providerNamesSubject(t *testing.T, c *cluster, a, b *node) {
	id, bystander := c.newUser(), login(t, b, c.newUser())
	ended := []*browser{login(t, a, id), login(t, b, id), login(t, b, withIndex(id, "ended"))}
	c.logoutByProvider(t, a, id)
	for _, user := range ended {
		user.awaitRefused("revoked", b, a)
	}
	bystander.requireServed(b, a)
	requireLogins(t, c.authenticated(id), b, a)
	requireLogins(t, c.authenticated(withIndex(id, "new")), b, a)
}

func providerNamesIndex(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	ended := withIndex(id, "ended")
	onA, onB, other := login(t, a, ended), login(t, b, ended), login(t, b, withIndex(id, "other"))
	c.logoutByProvider(t, a, reseal.Identity{Issuer: id.Issuer}, ended.SessionIndex)
	onA.awaitRefused("revoked", b, a)
	onB.awaitRefused("revoked", b, a)
	other.requireServed(b, a)
	requireLogins(t, c.authenticated(id), b, a)
	requireLogins(t, c.authenticated(withIndex(id, "new")), b, a)
	requireReusedIndex(t, c.authenticated(ended), a, b)
}

func providerNamesBoth(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	ended := withIndex(id, "ended")
	indexed, other := login(t, b, ended), login(t, b, withIndex(id, "other"))
	unindexed, unindexedFromB := login(t, a, id), login(t, b, id)
	unindexedFromB.requireServed(a) // which now has it cached
	c.logoutByProvider(t, a, id, ended.SessionIndex)
	for _, user := range []*browser{indexed, unindexed, unindexedFromB} {
		user.awaitRefused("revoked", b, a)
	}
	other.requireServed(b, a)
	requireLogins(t, c.authenticated(withIndex(id, "new")), b, a)
	requireReusedIndex(t, c.authenticated(ended), a, b)
	login(t, a, c.authenticated(id)).requireServed(b, a)
	c.advance(t, clockSkew)
	requireLogins(t, c.authenticated(id), b, a)
}

// unindexedLoginAfterProvider logs in within ClockSkew of the cutoff for unindexed
// sessions, on b. The first release does not list that cutoff in the session.
func unindexedLoginAfterProvider(t *testing.T, c *cluster, a, b *node) {
	id := c.newUser()
	c.logoutByProvider(t, a, id, withIndex(id, "ended").SessionIndex)
	c.awaitRecords(t, a, b)
	c.advance(t, time.Second)
	id = c.authenticated(id)
	c.advance(t, time.Second) // the way from the provider
	login(t, b, id).requireServed(b, a)
}

// requireReusedIndex logs in with a logged-out session index, in a later authentication.
// It pins a known exception to rule 28: the first release refuses that.
func requireReusedIndex(t *testing.T, id reseal.Identity, a, b *node) {
	t.Helper()
	if b.build != firstRelease {
		requireLogins(t, id, a, b)
		return
	}
	require.Equal(t, "revoked", newBrowser(t).try(b, "login", api.Request{Identity: id}).Failure)
	user := login(t, a, id)
	user.requireRefused("revoked", b)
	user.requireServed(a)
}
