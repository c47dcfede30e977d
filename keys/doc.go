// Package keys holds the secrets that sessions are sealed under, and keeps them
// in step with a key file.
//
// # The file
//
// The format is that of Shibboleth SP: one label:base64 per line, the last line
// newest. [Init], [Rotate] and [Revoke] edit a file, and [Check] reports on it.
//
// # The ring
//
// [Watch] returns a [Ring] that follows a file; [NewRing] one that lives in
// memory. Every key in a ring opens, and one seals. A new key seals only after an
// activation delay, so that every node can open what it sealed. A key that leaves
// the file leaves the ring within 3 seconds.
//
// Keys are told apart by their material, not their label. No error, log line or
// printed value shows material.
package keys
