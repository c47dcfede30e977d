// Package lifecycle decides what becomes of a session. [Rules.Join] makes one state of its
// copies, [Rules.CheckRequest] says whether that is good, and an [Operation] turns it into a
// [Change] or a refusal. Package node acts on those decisions.
//
// The package does no I/O, reads no clock and no random source, and changes none of its
// arguments. Times are Unix milliseconds, and a duration of 0 is for ever.
package lifecycle

import (
	"cmp"
	"errors"

	"github.com/reseal-go/reseal/revocation"
)

// Why an operation fails, besides a refusal. Package reseal exports and documents them.
var (
	ErrTooLarge           = errors.New("reseal: the session is too large")
	ErrTooManySessions    = errors.New("reseal: the subject has too many sessions")
	ErrTooManyRevocations = errors.New("reseal: too many revocations; try again later, or see Config.MaxRevocations")
)

// An Operation is one way to change sessions: [Login], [TakeOver], [Write], [BindAddress],
// [BindDevice], [Lock], [Renew], [Witness], [End], [EndSubject], [EndHandle], [EndTag],
// [EndAll] or [Restate].
type Operation interface {
	Decide(in Input) (Change, error)
}

// Input is all that a decision depends on.
type Input struct {
	*Rules
	Session Session // zero for an operation that needs none
	Client  Client
	Now     int64
	Dice    Dice

	// Final is for a request that issues an ID. Its writes count even if they change
	// nothing, and no parallel request brings back a privilege that they take away.
	Final bool

	// Revoked is only read.
	Revoked *revocation.Set
	Quota   Quota
	Stale   error // not nil if Revoked may lack a logout

	// Lost is why the node no longer has a session that existed only in its cache.
	Lost error
}

// Dice are the random bits that one decision may use.
type Dice struct {
	ID                     [16]byte
	Revision, Order, Nonce uint32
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
	// Event is one that the change causes besides those of its Kind, or "".
	Event string
	// ChecksRow means that the decision rests on what another node may have just stored. If
	// the row has news, the node decides again.
	ChecksRow bool
	// RecordsSuffice means that they hold even if Next cannot be sealed or stored.
	RecordsSuffice bool
	// Incomplete tells the caller why a part of the change is missing. The rest holds.
	Incomplete error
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
	return []revocation.Record{in.uniqueCutoff(subject)}
}

// cutoff returns a record that ends the sessions of a key which exist now.
func (in *Input) cutoff(kind revocation.Kind, key revocation.Key) revocation.Record {
	r := in.Revoked.Cutoff(kind, key, in.Now)
	if r.Grace != 0 {
		r.Grace = int64(in.Dice.Nonce)
	}
	return r
}

// uniqueCutoff has a nonce, so that no session is exempt from it by way of another.
func (in *Input) uniqueCutoff(subject revocation.Key) revocation.Record {
	r := in.cutoff(revocation.Subject, subject)
	r.Grace = int64(in.Dice.Nonce)
	return r
}

// endRecord returns a record that ends the input's session, and lasts as long as that.
func (in *Input) endRecord(kind revocation.Kind) revocation.Record {
	return revocation.Record{Kind: kind, Key: in.Session.Keys.Session, Expires: in.Session.Expires + in.Skew}
}

// checkChangeable has the checks for a change that a read does not need.
func (in *Input) checkChangeable() error {
	return cmp.Or(in.Lost, in.Session.CheckCurrent(), in.CheckLostRace(&in.Session, in.Client.Address))
}
