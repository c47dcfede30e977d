// Package shibboleth lets a Go node join a cluster of Shibboleth SP 3 nodes that
// use session recovery, on the same keys and with nobody logged out.
//
// [Load] builds a [reseal.Config] from a shibboleth2.xml. [Join] adds the same
// bridge to a Config of your own.
//
// # Their sessions
//
// A request with their cookies gets a session of ours, which passes every check
// that any other does. Its subject is the NameID, whose NameQualifier,
// SPNameQualifier and SPProvidedID are the note "saml.nameid" unless all are
// empty. It ends when the browser comes without their cookies, or with those of
// another login. A logout here deletes their cookies and refuses them from then on.
//
// # Limits
//
// Their nodes know nothing of ours: they accept a copy of their cookies after a
// logout here, and neither side sees use on the other. docs/shibboleth.md has the rest.
package shibboleth
