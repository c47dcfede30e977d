// Package lifecycle decides what becomes of a session. Its [Rules] say whether
// one is good, and an [Operation] turns what a node knows of it into a [Change]
// or a refusal. It does no I/O, reads no clock and changes nothing that is
// shared; package node acts on its decisions.
//
// Times are Unix milliseconds, and a duration of 0 is for ever.
package lifecycle

import (
	"errors"
	"fmt"

	"github.com/reseal-go/reseal/revocation"
)

// Why an operation fails, besides a refusal. Package reseal exports and documents them.
var (
	ErrTooLarge           = errors.New("reseal: the session is too large")
	ErrTooManySessions    = errors.New("reseal: the subject has too many sessions")
	ErrTooManyRevocations = errors.New("reseal: too many revocations; try again later, or see Config.MaxRevocations")

	errTooOften = fmt.Errorf("%w: the subject's sessions were ended four times just now", ErrTooManyRevocations)
)

// An Operation is one way to change sessions: [Login], [TakeOver], [Write],
// [Bind], [Lock], [Renew], [End], [EndSubject], [EndHandle], [EndTag], [EndAll] or [Restate].
type Operation interface {
	Decide(in Input) (Change, error)
}

// Input is all that a decision depends on.
type Input struct {
	*Rules
	Session Session // zero for an operation that needs none
	Client  Client
	Now     int64

	// Revoked is only read.
	Revoked *revocation.Set
	Quota   Quota
	Stale   error // not nil if Revoked may lack a logout

	// Lost is why the node no longer has a session that existed only in its cache.
	Lost error
}

// A Quota says what room the revocation set has.
type Quota interface {
	// Crowded reports whether only the records that matter most should be made.
	Crowded() bool
	// MayStart reports whether a subject may do what will later need a record.
	MayStart(subject revocation.Key, now int64) bool
	// Fits reports whether a subject's share has room for the records.
	Fits(subject revocation.Key, records ...revocation.Record) bool
}

// A Change is what an operation has decided.
type Change struct {
	Kind  Kind
	Next  *State // nil if the state stays
	Patch Patch
	Keys  revocation.Keys

	// Records count against the share of Keys.Subject, unless that is zero.
	Records []revocation.Record
	// Ending is that of the ID that the session had, if that stops working now.
	Ending Ending
	// Binds means that the session is bound to a device for the first time, as far as the node knows.
	Binds bool
	// Regardless means that the rest holds even if Next cannot be sealed or stored.
	Regardless bool
	// Shortfall is why there is no Next, for the caller. The rest holds.
	Shortfall error
}

// A Kind says what a change means for the client's cookies.
type Kind uint8

// The kinds of change. The last three issue an ID.
const (
	Unsealed Kind = iota // nothing: only this node's copy changes, if that
	Revised              // a new recovery cookie
	Locked               // the same, though the session is now refused
	Started
	Renewed
	TakenOver
)

// IssuesID reports whether the client needs an ID cookie.
func (k Kind) IssuesID() bool { return k >= Started }

func (in *Input) hasRoomForOne(subject revocation.Key) bool {
	return in.Quota.Fits(subject, revocation.Record{Kind: revocation.Logout})
}

// withinShare returns records for some of a subject's sessions, or, if those
// would pass its share, one cutoff for all of them.
func (in *Input) withinShare(subject revocation.Key, records ...revocation.Record) []revocation.Record {
	if in.Quota.Fits(subject, records...) {
		return records
	}
	return []revocation.Record{in.Revoked.Cutoff(revocation.Subject, subject, in.Now).Unique()}
}

// record returns a record about the input's session, which lasts as long as that.
func (in *Input) record(kind revocation.Kind) revocation.Record {
	s := in.Session
	r := revocation.Record{Kind: kind, Key: s.Keys.Session, Expires: s.Expires + in.Skew}
	if kind == revocation.Renewed || kind == revocation.Locked {
		r.Mark = int64(s.Generation)
	}
	return r
}
