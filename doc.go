// Package reseal is net/http session middleware for clusters without a session
// database.
//
// Each node keeps a cache of sessions. What must survive a move to another
// node is sealed into a cookie, under a ring of keys that all nodes share. A
// node that lacks a session rebuilds it from that cookie, and applies the same
// checks as to a cached one: key, lifetime, idle time, address and logout. A
// node is one process with a [Manager].
//
// # Using it
//
// Make a [Manager] with [New] and wrap your handlers in [Manager.Middleware].
// When you have authenticated a user, call [Manager.Login]. Read the session
// with [Manager.Session], or guard a route with [Manager.Require]. End it with
// [Manager.Logout].
//
// Only the attributes in [Config.PersistedAttributes] are sealed into the
// cookie. Cookies go out with the response's headers, so change a session
// before the body begins. Behind a proxy, set [Config.TrustedProxies]; without
// TLS, set [Cookie.PlainHTTP].
//
// # Refusals
//
// A refusal matches [ErrNoSession] and its cause, such as [ErrIdle]. It
// changes nothing: no cookie is cleared and no session ends, so a lagging node
// or a stray address costs nobody their login.
//
// # Keys
//
// Package [keys] reads the ring from a file and follows edits to it. Add a
// line to rotate. Remove a line to end the sessions that were created under it.
//
// # Logout on every node
//
// A logout leaves a record that each request is checked against, in memory.
// [Sharing] takes the records to every node through a back end: gossip or a
// database. [Storage] keeps whole sessions in a database too, which is then
// called the store.
//
// # The lifecycle
//
// Each of these is off until you use it:
//
//   - [Manager.StartAnonymous] gives a visitor a session before login.
//   - [Session.Lock] and [Config.LockAfter] suspend a session until
//     [Manager.Unlock].
//   - [Manager.RequirePolicy] demands a stronger or more recent authentication,
//     which [Session.StepUp] records.
//   - [Remember] lets a session outlast the browser.
//   - [Limit] bounds a subject's sessions, and [Manager.Sessions] lists them.
//   - [Config.Channel] binds a session to a client certificate or the like.
//   - [Config.OnEvent] hears of logins, refusals and ends, and [Session.Watch]
//     ends a stream with its session.
//
// # Other packages
//
// A program links these only if it imports them:
//
//   - store/gossip, store/sqlstore and store/redisstore are the back ends.
//   - adapter/saml and adapter/oidc log users in and out through an identity
//     provider.
//   - adapter/shibboleth and adapter/gorilla let in those systems' sessions.
//   - admin and adapter/prometheus serve operators, as does the command reseal.
//   - virtual chooses sessions by a header, a certificate or the like.
//   - upstream puts proxied servers behind sessions.
//   - resealtest has a logged-in request and a cluster for your tests.
//
// Package [sealer] seals values of your own under the ring. The manual is in
// the repository's docs folder.
//
// # Limits
//
// Whoever holds a key can forge any session. Without [Sharing], a copied cookie
// outlives logout on nodes that did not see the logout, until it idles out or
// expires. A node that has not seen a write cannot know that a cookie is an old
// revision, so call [Session.Renew] when privileges drop.
package reseal
