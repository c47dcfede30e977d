package cookie

import (
	"net/http"
	"slices"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/recovery"
)

// Accepted notes what the browser has of the session that its request gets.
func (x *Exchange) Accepted(c *node.Candidate, activityDue bool, now int64) {
	c.Entry.Deliveries.Load().Arrived(c.Held)
	if x.held, x.owed = c.Held, x.owed&^owesActivity; activityDue {
		x.owed |= owesActivity
	}
	if c.Standing == lifecycle.Proven && !c.Masked {
		x.owed, x.rarities().admitted = x.owed|owesMask, now
	}
}

// Owe notes a change that was committed, and what [Codec.Seal] made for it.
func (x *Exchange) Owe(kind lifecycle.Kind, next *lifecycle.State, p lifecycle.Patch, sealed Chunks) {
	if kind.IssuesID() {
		x.held, x.owed = 0, owesID
	} else if kind == lifecycle.Locked {
		x.owed |= owesLock
	}
	if kind == lifecycle.Started {
		x.Standing = lifecycle.NoDevice
	}
	if kind == lifecycle.TakenOver || kind.IssuesID() && x.rare != nil {
		x.rarities().sharesID = kind == lifecycle.TakenOver
	}
	if x.rare != nil && kind.IssuesID() && kind != lifecycle.Renewed {
		x.rare.written = lifecycle.Patch{} // another session's
	}
	for _, v := range p.Unchanged {
		if v.Order != 0 && x.held != next.Revision { // the other request's patch may never arrive
			p.Values = append(p.Values, v)
		}
	}
	if !p.Empty() || len(p.Unchanged) > 0 {
		x.rarities().written.Add(p)
	}
	if sealed != nil {
		x.rarities().sealed, x.rare.sealedRevision = sealed, next.Revision
	}
}

// Confirmed returns the fields that the request has set, if only to what they were.
func (x *Exchange) Confirmed() []lifecycle.Value {
	if x.rare == nil {
		return nil
	}
	return slices.Concat(x.rare.written.Values, x.rare.written.Unchanged)
}

// OweDeletion has the response delete the cookies, unless a new ID follows.
func (x *Exchange) OweDeletion() { x.owed |= owesDeletion }

// OweBlindDeletion is OweDeletion for a browser that has kept its cookies back.
func (k *Codec) OweBlindDeletion(x *Exchange) {
	x.had |= k.Jar.allPossible()
	x.OweDeletion()
}

// Deletes reports whether the response is to delete the cookies.
func (x *Exchange) Deletes() bool { return x.owed&owesDeletion != 0 }

// IssuesID reports whether it is to set the ID cookie.
func (x *Exchange) IssuesID() bool { return x.owed&owesID != 0 }

// Locks reports whether this request has locked its session.
func (x *Exchange) Locks() bool { return x.owed&owesLock != 0 }

// TellsOfUse reports whether it is to set the activity cookie.
func (x *Exchange) TellsOfUse() bool { return x.owed&owesActivity != 0 }

// WithholdUse has it not set the activity cookie after all.
func (x *Exchange) WithholdUse() { x.owed &^= owesActivity }

// Owes reports whether the response may owe cookies for a session.
func (k *Codec) Owes(x *Exchange, st *lifecycle.State) bool {
	return x.owed&(owesID|owesActivity|owesTidying|owesMask) != 0 || k.outdated(x, st) || x.hasStrays()
}

func (k *Codec) outdated(x *Exchange, st *lifecycle.State) bool {
	return k.Rules.Recovery && st.Revision != x.held
}

// Delete adds the deletions of all that the request came with to h.
func (k *Codec) Delete(x *Exchange, r *http.Request, h http.Header) {
	k.deleteStrays(x, r, h, nil, 0)
	k.deletePatches(x, r, h)
	k.Jar.Clear(h, x.had)
}

// Write adds to h the cookies that are owed for a session.
func (k *Codec) Write(x *Exchange, r *http.Request, h http.Header, e *node.Entry, now int64) {
	st := e.State()
	u := Update{Slot: st.Slot, Had: x.had, Alone: !k.fitTogether(st, st), MaxAge: k.maxAge(st, now)}
	if !k.outdated(x, st) {
		x.owed |= settled
	} else if u.Recovery = k.recoveryCookie(x, e, st, now); u.Recovery != nil {
		x.owed |= settled
		x.rarities().sealed, x.rare.sealedRevision = u.Recovery, st.Revision
		k.Sizes.add(k.Jar.Size(u.Recovery.SealedSize()))
	} else if x.IssuesID() {
		return // the key has just left the ring
	} else {
		x.owed |= overdrawn
	}
	if x.TellsOfUse() {
		// The time is the response's, not the request's, or a slow response
		// would set back the time that faster ones have left in the browser.
		stamp := Stamp{Time: min(now, e.LastUse()), Pause: e.LongestPause()}
		if value, signed := k.Activity.Sign(st.Key, st.ID, stamp); signed {
			u.Activity = value
			e.Activity.Raise(stamp.Time)
		}
	}
	kept := st
	if x.IssuesID() || x.owed&owesMask != 0 && mayMask(st, x.rare.admitted, now) {
		u.ID, u.NewID = k.Devices.formatID(st, st.Bound() || x.Standing == lifecycle.Proven), x.IssuesID()
	}
	if x.IssuesID() {
		if kept = nil; k.Rules.Recovery && x.had == 0 && CrossSite(r) {
			u.Had = k.Jar.possible() // the browser may hold cookies that it did not send
		}
	}
	k.deleteStrays(x, r, h, kept, u.replaces())
	k.Jar.Write(h, u)
}

// maxAge returns for how many seconds a session's cookies last, or 0 for until the browser closes.
func (k *Codec) maxAge(st *lifecycle.State, now int64) int64 {
	if !st.Flags.Has(recovery.Remembered) {
		return 0
	}
	return (k.Rules.Expiry(st) - now + 999) / 1000
}

// recoveryCookie returns nil if the browser is better off with the one that it has.
func (k *Codec) recoveryCookie(x *Exchange, e *node.Entry, st *lifecycle.State, now int64) Chunks {
	chunks := Chunks(e.Deliveries.Load().Pending(st.Revision))
	if chunks == nil && x.rare != nil && x.rare.sealedRevision == st.Revision {
		chunks = x.rare.sealed
	}
	if chunks == nil {
		var stored uint64
		if st.Row != nil {
			stored = st.Row.Revision
		}
		// What the browser's cookie has may still be in some node's queue.
		ahead := stored < x.held && k.Rules.WriteBehind && now-k.Rules.LastWrite(st, nil) < keepBackups
		var spilled bool
		if chunks, spilled, _ = k.seal(st, stored); spilled && (stored == 0 || ahead) {
			return nil
		}
	}
	if chunks == nil || !k.maySend(x, chunks.SealedSize()) {
		return nil
	}
	if len(chunks) > 1 && !x.IssuesID() { // after an ID cookie, the first chunk never arrives alone
		e.Deliveries.CompareAndSwap(nil, new(node.Deliveries))
		e.Deliveries.Load().Add(st.Revision, chunks, k.Jar.Digest(chunks[:1]))
	}
	return chunks
}
