// Package revocation holds what has been logged out: records, which nodes can
// share, and the in-memory set that every request is checked against.
// Applications do not need this package; a back end for package store does.
//
// A record holds hashes and times, never an ID or a subject. All times are
// Unix milliseconds.
//
// A session's generation counts how often its ID was renewed. A cutoff is a
// record of kind [Subject] or [Everyone]: it ends the sessions created up to a
// time, except those whose login already knew of it. docs/format.md has the
// exact rules.
package revocation

import (
	"errors"
	"math"

	"github.com/reseal-go/reseal/internal/core/wire"
)

// A Kind says what a record covers, and why.
type Kind uint8

// The values are part of the format.
const (
	Logout    Kind = 1 // one session was logged out
	Replaced  Kind = 2 // one session made way for a login in the same browser
	Displaced Kind = 3 // one session made way under a limit per subject
	Renewed   Kind = 4 // a session's generations up to Mark gave way to a new ID
	Locked    Kind = 5 // a session's generation Mark is locked, and earlier ones are revoked
	Index     Kind = 6 // the sessions of a session index were logged out, but for later authentications
	Subject   Kind = 7 // a subject's sessions, created up to Mark, were logged out
	Everyone  Kind = 8 // all sessions, or all with a [Tag], created up to Mark were logged out
)

func (k Kind) valid() bool { return k >= Logout && k <= Everyone }

// isCutoff reports whether records of this kind cover sessions by their age.
func (k Kind) isCutoff() bool { return k == Subject || k == Everyone }

// A Record is one revocation. Records commute: sets that were given the same
// records agree, whatever the order and however often each came.
type Record struct {
	Kind Kind
	Key  Key
	// Mark is a generation for Renewed and Locked, a time for Index, Subject
	// and Everyone, and otherwise 0. Under a key that is derived from a session's, a
	// Renewed record is a restriction, whose Mark and Grace docs/format.md describes.
	Mark int64
	// Grace is the time until which a Renewed generation may still read, or 0.
	// In a cutoff it is 0, or tells two with one mark apart: a random number, or
	// the date that a provider gave the logout.
	Grace int64
	// Expires is when every session that the record covers has expired.
	Expires int64
}

// RecordSize is the length of an encoded record.
const RecordSize = 2 + len(Key{}) + 3*wire.TimeSize

const version = 1

var errMalformed = errors.New("revocation: the record is malformed, or from a later release")

// Append appends the record's RecordSize bytes to b.
func (r Record) Append(b []byte) []byte {
	b = append(append(b, version, byte(r.Kind)), r.Key[:]...)
	return wire.AppendTime(wire.AppendTime(wire.AppendTime(b, r.Mark), r.Grace), r.Expires)
}

// Parse reads what [Record.Append] wrote.
func Parse(b []byte) (Record, error) {
	if len(b) != RecordSize || b[0] != version || !Kind(b[1]).valid() {
		return Record{}, errMalformed
	}
	times := b[2+len(Key{}):]
	return Record{
		Kind:    Kind(b[1]),
		Key:     Key(b[2:]),
		Mark:    wire.ReadTime(times),
		Grace:   wire.ReadTime(times[wire.TimeSize:]),
		Expires: wire.ReadTime(times[2*wire.TimeSize:]),
	}, nil
}

// rank orders what can happen to one session: locked, renewed, locked again
// and so on, and last of all ended.
func rank(kind Kind, generation int64) int64 {
	switch kind {
	case Locked:
		return 2 * generation
	case Renewed:
		return 2*generation + 1
	default:
		return math.MaxInt64
	}
}
