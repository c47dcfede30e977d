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

// Seal returns the recovery cookie of a new revision, and gives a new ID its slot.
// Previous is the state whose cookies the browser has, or nil. A session that is
// over the budget, which may have been lowered, can still shrink.
func (k *Codec) Seal(x *Exchange, kind lifecycle.Kind, next, previous *lifecycle.State) (chunks Chunks, err error) {
	if k.Rules.Recovery {
		if chunks, err = k.sealWithinBudget(x, kind, next, previous); err != nil {
			return nil, err
		}
	}
	// A late response may still write to the old ID's slot. Nodes that take a
	// session over apart must agree on its slot, so that stays the first.
	if previous != nil && (kind == lifecycle.Started || kind == lifecycle.Renewed) {
		x.rarities().previousSize = previous.Size
		if next.Slot = previous.Slot; x.owed&owesID == 0 && k.fitTogether(previous, next) {
			next.Slot = 1 - previous.Slot
		}
	}
	return chunks, nil
}

// sealWithinBudget refuses only a change that adds text. A session that parallel
// writes have made too large can always shrink, be locked, and get a new ID.
func (k *Codec) sealWithinBudget(x *Exchange, kind lifecycle.Kind, next, previous *lifecycle.State) (chunks Chunks, err error) {
	next.Attributes = next.Attributes.Pack() // once, for this seal and the later ones
	for {
		if chunks, next.Spilled, err = k.seal(next, next.Revision); err != nil {
			return nil, err
		}
		next.Size = chunks.SealedSize()
		need := k.Jar.Size(next.Size+headroom) + k.Neighbour.Used(x.Header)
		if need <= k.Jar.budget {
			return chunks, nil
		}
		stuck := kind == lifecycle.Renewed && !k.maySend(x, next.Size)
		switch {
		case k.Rules.ForgetVersions(next):
		case stuck && k.Rules.KeepOnNode(next):
			k.Log.Log(slog.LevelWarn, "reseal: parallel writes have passed the budget, so a renewal kept an attribute on this node alone; raise Cookie.Budget or add Storage")
		case stuck, kind == lifecycle.Started, kind == lifecycle.TakenOver, next.Size > previous.Size && next.Outgrows(previous):
			return nil, lifecycle.TooLarge(next, fmt.Sprintf("its cookies need %d bytes of a budget of %d", need, k.Jar.budget))
		default:
			return chunks, nil
		}
	}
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
	return k.Jar.Size(a.Size)+k.Jar.Size(b.Size) <= k.Jar.budget
}

// seal always uses the session's own key: moving to a newer one would let a
// forged session outlive a leaked key. If a stored session is too large, its
// cookie spills the attributes and notes, and names the revision that is stored.
func (k *Codec) seal(st *lifecycle.State, stored uint64) (chunks Chunks, spilled bool, err error) {
	buf := wire.Borrow()
	defer buf.Release()
	sealed, err := k.Recovery.Seal(buf.B, &st.Session)
	if spilled = err == nil && k.Rules.Stored && k.Jar.Size(len(sealed)+headroom) > k.Jar.budget; spilled {
		outline := st.Outline()
		outline.Revision = stored
		sealed, err = k.Recovery.Seal(buf.B, &outline)
	}
	if err != nil {
		return nil, false, lifecycle.SealingError(st, err)
	}
	buf.B = sealed
	chunks = k.Jar.Split(sealed)
	st.Digest.Store(k.Jar.Digest(chunks))
	return chunks, spilled, nil
}
