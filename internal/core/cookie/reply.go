package cookie

import (
	"net/http"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/recovery"
)

// OweBlindDeletion is [Exchange.OweDeletion] for a browser that has kept its cookies back.
func (k *Codec) OweBlindDeletion(x *Exchange) {
	x.had |= k.Jar.allPossible()
	x.OweDeletion()
}

// Owes reports whether the response may owe cookies for a session.
func (k *Codec) Owes(x *Exchange, st *lifecycle.State) bool {
	return x.pending.has(owesID|owesActivity|owesTidying|owesMask) || k.outdated(x, st) || x.hasStrays()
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

// Write adds to h the cookies that are owed for a session. The stamp's time is the response's,
// not the request's, or a slow response would set back what faster ones have left in the browser.
func (k *Codec) Write(x *Exchange, r *http.Request, h http.Header, st *lifecycle.State, use Stamp, now int64) {
	u := Update{Slot: st.Cookie.Slot, Had: x.had, Alone: !k.fitTogether(st, st), MaxAge: k.maxAge(st, now), NewID: x.IssuesID()}
	if k.outdated(x, st) {
		u.Recovery = k.recoveryCookie(x, st, now)
	}
	switch {
	case u.Recovery != nil:
		x.pending |= upToDate
		x.detail().sealed = u.Recovery
		x.detail().sealedRevision = st.Revision
		k.Sizes.add(k.Jar.Size(u.Recovery.SealedSize()))
	case !k.outdated(x, st):
		x.pending |= upToDate
	case u.NewID:
		return // The key has just left the ring.
	default:
		x.pending |= overBudget
	}
	if x.TellsOfUse() {
		u.Activity, _ = k.activity.Sign(st.Key, st.ID, use)
	}
	u.ID = k.idCookie(x, st, now)

	kept := st
	if u.NewID {
		kept = nil
	}
	if u.NewID && k.Rules.Recovery && x.had == 0 && CrossSite(r) {
		u.Had = k.Jar.possible() // The browser may hold cookies that it did not send.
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
func (k *Codec) recoveryCookie(x *Exchange, st *lifecycle.State, now int64) Chunks {
	var chunks Chunks
	if x.details != nil && x.details.sealedRevision == st.Revision {
		chunks = x.details.sealed
	} else {
		chunks = k.sealAgain(x, st, now)
	}
	if chunks == nil || !k.maySend(x, chunks.SealedSize()) {
		return nil
	}
	if len(chunks) > 1 && !x.IssuesID() { // After an ID cookie, the first chunk never arrives alone.
		return k.sent.keepChunks(st, chunks, k.Jar.Digest(chunks[:1]))
	}
	return chunks
}

// sealAgain is for a revision that this request has not made.
func (k *Codec) sealAgain(x *Exchange, st *lifecycle.State, now int64) Chunks {
	stored := k.Rules.StoredRevision(st, x.held, now)
	chunks, spilled, err := k.seal(st, stored)
	if err != nil || spilled && stored == 0 {
		return nil
	}
	return chunks
}
