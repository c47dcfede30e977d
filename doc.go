// Package reseal is net/http session middleware for clusters without a session
// database.
//
// Each node keeps a cache of sessions. What must survive a move to another
// node is sealed into a cookie, under a ring of keys that all nodes share. A
// node that lacks a session rebuilds it from that cookie, and applies the same
// checks as to a cached one: key, lifetime, idle time, address and logout.
//
// # Using it
//
// Make a [Manager] with [New] and wrap your handlers in [Manager.Middleware].
// When you have authenticated a user, call [Manager.Login]. Read the session
// with [Manager.Session], or guard a route with [Manager.Require]. End it with
// [Manager.Logout].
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
// [Sharing] takes the records to every node, by gossip or through a database.
// [Storage] keeps whole sessions in a database too, for those who want that.
//
// # Limits
//
// Whoever holds a key can forge any session. Without [Sharing], a copied cookie
// outlives logout on nodes that did not see the logout, until it idles out or
// expires. A node that has not seen a write cannot know that a cookie is an old
// revision, so call [Session.Renew] when privileges drop.
package reseal
