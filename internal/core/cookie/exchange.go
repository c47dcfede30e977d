package cookie

import (
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
)

// An Exchange is the cookies of one request and its response, for one Codec. It
// is part of every request, so keep it small.
type Exchange struct {
	Header     []string // the request's Cookie lines
	had        Names
	Effort     refusal.Effort
	severalIDs bool
	pending    pendingCookies
	held       uint64 // the revision that the browser has
	details    *details
}

// pendingCookies are what a response owes, besides a revision that the browser lacks.
type pendingCookies uint8

const (
	owesID pendingCookies = 1 << iota
	owesActivity
	owesLock // the revision of a session that is now refused
	owesDeletion
	owesTidying // backups that have served their time
	owesMask    // the masked ID, in place of the plain one
	// upToDate means that the browser has the node's revision once it has this response.
	upToDate
	// overBudget means that it keeps an earlier one, since that revision is too large.
	overBudget
)

func (p pendingCookies) has(some pendingCookies) bool { return p&some != 0 }

// details is the part of an exchange that a plain cache hit does not need.
type details struct {
	opened map[uint64]Opened // recovery cookies, by digest
	strays []stray

	// The recovery cookie of the latest revision that this request made.
	sealed         Chunks
	sealedRevision uint64
	previousSize   int // of the session that a new ID follows

	provedAt int64 // when the request proved its session's device, or 0

	written    lifecycle.Patch // by this request
	sharesID   bool            // parallel requests take over the same session, under the same ID
	patches    []heldPatch     // that it came with
	patchOpens int
}

func (x *Exchange) detail() *details {
	if x.details == nil {
		x.details = new(details)
	}
	return x.details
}

// Empty reports whether the request came with none of the cookies.
func (x *Exchange) Empty() bool { return x.had == 0 }

// HasID reports whether it came with an ID cookie, plausible or not.
func (x *Exchange) HasID() bool { return x.had.HasID() }

// HasOthers reports whether it may have more than one session.
func (x *Exchange) HasOthers() bool { return x.severalIDs || x.had.hasAlias() }

// Accepted notes that the request gets st. Cookie is the browser's copy of it, or nil.
func (x *Exchange) Accepted(st, cookie *lifecycle.State, activityDue bool) {
	switch {
	case cookie == nil || cookie.Cookie.Digest == 0: // the latter is the spare's
		x.held = 0
	case cookie.Cookie.Digest == st.Cookie.Digest:
		x.held = st.Revision
	default:
		x.held = cookie.Revision
	}
	x.WithholdUse()
	if activityDue {
		x.pending |= owesActivity
	}
}

// Owe notes a change that was committed, and what [Codec.Seal] made for it.
func (x *Exchange) Owe(kind lifecycle.Kind, next *lifecycle.State, p lifecycle.Patch, sealed Chunks) {
	if kind == lifecycle.Locked {
		x.pending |= owesLock
	}
	if kind.IssuesID() {
		x.oweID(kind)
	}
	if !p.Zero() {
		if next != nil && next.Revision != x.held {
			p = p.Repeating()
		}
		x.detail().written = x.detail().written.With(p)
	}
	if sealed != nil {
		x.detail().sealed = sealed
		x.detail().sealedRevision = next.Revision
	}
}

func (x *Exchange) oweID(kind lifecycle.Kind) {
	x.held = 0
	x.pending = owesID
	d := x.detail()
	d.sharesID = kind == lifecycle.TakenOver
	if kind != lifecycle.Renewed { // The rest was another session's.
		d.written = lifecycle.Patch{}
		d.provedAt = 0
	}
}

// Written returns what the request has set, if only to what it was.
func (x *Exchange) Written() lifecycle.Patch {
	if x.details == nil {
		return lifecycle.Patch{}
	}
	return x.details.written
}

// OweDeletion has the response delete the cookies, unless a new ID follows.
func (x *Exchange) OweDeletion() { x.pending |= owesDeletion }

// Deletes reports whether the response is to delete the cookies.
func (x *Exchange) Deletes() bool { return x.pending.has(owesDeletion) }

// IssuesID reports whether it is to set the ID cookie.
func (x *Exchange) IssuesID() bool { return x.pending.has(owesID) }

// Locks reports whether this request has locked its session.
func (x *Exchange) Locks() bool { return x.pending.has(owesLock) }

// TellsOfUse reports whether it is to set the activity cookie.
func (x *Exchange) TellsOfUse() bool { return x.pending.has(owesActivity) }

// WithholdUse has it not set the activity cookie after all.
func (x *Exchange) WithholdUse() { x.pending &^= owesActivity }
