package cookie

import (
	"fmt"
	"log/slog"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/wire"
)

// headroom is kept free of attributes, so that the fields that a session gains
// later, such as a second address, always fit the budget.
const headroom = 96

// Seal returns the recovery cookie of a new revision, and that revision with what it needs
// to know of the cookie. Previous is the state whose cookies the browser has, or nil.
func (k *Codec) Seal(x *Exchange, kind lifecycle.Kind, next, previous *lifecycle.State) (_ *lifecycle.State, chunks Chunks, err error) {
	about := next.Cookie
	if k.Rules.Recovery {
		next, chunks, about.Spilled, err = k.sealWithinBudget(x, kind, next, previous)
		if err != nil {
			return nil, nil, err
		}
		about.Digest = k.Jar.Digest(chunks)
		about.Size = int32(chunks.SealedSize())
	}
	// A late response may still write to the old ID's slot. Nodes that take a
	// session over apart must agree on its slot, so that stays the first.
	if previous != nil && (kind == lifecycle.Started || kind == lifecycle.Renewed) {
		x.detail().previousSize = int(previous.Cookie.Size)
		about.Slot = previous.Cookie.Slot
		if !x.IssuesID() && k.sizeOf(previous)+k.Jar.Size(int(about.Size)) <= k.Jar.budget {
			about.Slot = 1 - about.Slot
		}
	}
	return next.WithCookie(about), chunks, nil
}

// sealWithinBudget refuses only a change that adds to the cookie. A session that is over the
// budget, by parallel writes or because that was lowered, can always shrink, be locked, and
// get a new ID.
func (k *Codec) sealWithinBudget(x *Exchange, kind lifecycle.Kind, next, previous *lifecycle.State) (_ *lifecycle.State, _ Chunks, spilled bool, _ error) {
	for {
		chunks, spilled, err := k.seal(next, next.Revision)
		if err != nil {
			return nil, nil, false, err
		}
		size := chunks.SealedSize()
		need := k.Jar.Size(size+headroom) + k.Neighbour.Used(x.Header)
		if need <= k.Jar.budget {
			return next, chunks, spilled, nil
		}
		smaller := k.shrink(x, kind, next, size)
		if smaller != nil {
			next = smaller
			continue
		}
		if k.mayPassBudget(x, kind, next, previous, size) {
			return next, chunks, spilled, nil
		}
		return nil, nil, false, lifecycle.TooLarge(next, fmt.Sprintf("its cookies need %d bytes of a budget of %d", need, k.Jar.budget))
	}
}

// shrink returns a state that takes less room in the cookie, or nil.
func (k *Codec) shrink(x *Exchange, kind lifecycle.Kind, st *lifecycle.State, size int) *lifecycle.State {
	smaller := k.Rules.WithFewerDeletions(st)
	if smaller != nil || kind != lifecycle.Renewed || k.maySend(x, size) {
		return smaller
	}
	smaller = k.Rules.WithLargestWriteOnNode(st)
	if smaller != nil {
		k.Log.Log(slog.LevelWarn, "reseal: parallel writes have passed the budget, so a renewal kept an attribute on this node alone; raise Cookie.Budget or add Storage")
	}
	return smaller
}

func (k *Codec) mayPassBudget(x *Exchange, kind lifecycle.Kind, next, previous *lifecycle.State, size int) bool {
	switch {
	case kind == lifecycle.Started || kind == lifecycle.TakenOver:
		return false
	case kind == lifecycle.Renewed && !k.maySend(x, size):
		return false
	case size <= int(previous.Cookie.Size):
		return true
	case !k.maySend(x, size) && k.maySend(x, int(previous.Cookie.Size)) && previous.Cookie.Digest != 0:
		return false // The browser would never get this write.
	}
	return !next.Outgrows(previous)
}

// maySend reports whether a recovery cookie fits the budget, which parallel writes
// may pass together. If the budget was lowered, what the browser has counts instead.
func (k *Codec) maySend(x *Exchange, sealedSize int) bool {
	if k.Jar.Size(sealedSize) <= k.Jar.budget {
		return true
	}
	used := k.Jar.usedBy(x.Header, ^(spareName|patchName)) + k.Jar.Size(0)
	return used > k.Jar.budget+k.Jar.Size(0) && k.Jar.Size(sealedSize-headroom) <= used
}

// fitTogether reports whether the budget has room for two sessions' cookies.
func (k *Codec) fitTogether(a, b *lifecycle.State) bool {
	return k.sizeOf(a)+k.sizeOf(b) <= k.Jar.budget
}

// seal always uses the session's own key: moving to a newer one would let a
// forged session outlive a leaked key. A session that is too large may spill, and its
// cookie then names the given revision.
func (k *Codec) seal(st *lifecycle.State, stored uint64) (_ Chunks, spilled bool, _ error) {
	buf := wire.Borrow()
	defer buf.Release()
	sealed, err := k.recovery.Seal(buf.B, &st.Session)
	if err == nil && k.Jar.Size(len(sealed)+headroom) > k.Jar.budget {
		outline, maySpill := k.Rules.Spill(st, stored)
		if maySpill {
			sealed, err = k.recovery.Seal(buf.B, &outline)
			spilled = true
		}
	}
	if err != nil {
		return nil, false, lifecycle.SealingError(st, err)
	}
	buf.B = sealed
	return k.Jar.Split(sealed), spilled, nil
}
