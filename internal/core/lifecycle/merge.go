package lifecycle

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/reseal-go/reseal/recovery"
)

// Merge returns a state with the writes of two copies of one ID's session: of each
// field the later version. That is own itself if other has nothing new, other's
// revision if that has all, and otherwise a new revision above both.
func (r *Rules) Merge(own, other *State) *State {
	if own != other {
		own, _ = r.TryMerge(own, other)
	}
	return own
}

// TryMerge is Merge, but tells if the two pass 128 KiB together. It then returns the higher revision.
func (r *Rules) TryMerge(own, other *State) (*State, error) {
	if !other.SameSession(own) || other.Flags.Has(recovery.Partial) {
		return own, nil
	}
	base, rest := own, other
	if other.Revision > own.Revision {
		base, rest = other, own
	}
	next, err := r.take(base, rest, true)
	row := laterRow(own.Row, other.Row)
	if err != nil {
		row = base.Row
	}
	if next == own && row == own.Row {
		return own, err
	}
	if next == base {
		next = base.Clone()
	}
	if next.ID, next.Slot, next.Row = own.ID, own.Slot, row; !r.Stored {
		next.Local = own.Local // which never leave their node
	}
	return next, err
}

// Inherit is Merge for what was stored under another ID of own's session, up to the
// time of own's renewal.
func (r *Rules) Inherit(own, earlier *State) *State {
	written := earlier.Written
	if earlier.Generation < own.Generation {
		written = r.LastWrite(earlier, own)
	}
	if _, at := own.renewal(); earlier.Handle != own.Handle || earlier.Created != own.Created || earlier.Flags.Has(recovery.Partial) ||
		written > at && !r.overlapsRenewal(own, written) {
		return own
	}
	next, _ := r.take(own, earlier, false)
	return next
}

// take returns base with what other has beyond it, or base itself if that is nothing.
func (r *Rules) take(base, other *State, sameID bool) (*State, error) {
	have, offered := r.versionsOf(base), r.versionsOf(other)
	later := offered.unlisted.Order > have.unlisted.Order ||
		slices.ContainsFunc(offered.listed, func(v Version) bool { return v.Order > have.of(v.Key, false).Order })
	stricter := base.restrictedBy(other)
	if !sameID {
		stricter.pause = base.Pause // a step-up starts it anew
	}
	restricts := stricter != base.restrictions()
	if _, awaits := have.awaited(); !later && !awaits && !restricts {
		return base, nil
	}

	e := r.edit(base, 0)
	for _, v := range r.differences(base, other) {
		key := v.Field.Key()
		mine, theirs := have.of(key, v.Local), offered.of(key, v.Local)
		// A value that is awaited keeps an earlier one in its place meanwhile.
		if !theirs.Awaited && (theirs.Order > mine.Order || mine.Awaited) || mine.Awaited && theirs.Awaited && !v.Deleted && !base.has(v.Field) {
			e.put(v)
		}
	}
	e.versions.raiseUnlisted(offered.unlisted)
	for _, v := range offered.listed {
		e.versions.raise(v)
	}
	if e.restrict(stricter); later || restricts {
		e.outrank(other.Revision, other.Written)
	}
	next, err := e.finish()
	if err != nil || next.Revision == base.Revision && next.Local == base.Local && next.sealsLike(base) && !base.FromCookie {
		return base, err
	}
	return next, nil
}

// differences returns other's value of each field in which the two differ.
func (r *Rules) differences(base, other *State) (values []Value) {
	own := map[Field]Value{}
	r.fields(base, func(v Value) { own[v.Field] = v })
	r.fields(other, func(v Value) {
		if mine, ok := own[v.Field]; !ok || !slices.Equal(mine.Values, v.Values) {
			values = append(values, v)
		}
		delete(own, v.Field)
	})
	for _, v := range own {
		v.Values, v.Deleted = nil, true
		values = append(values, v)
	}
	return values
}

func (st *State) has(f Field) bool {
	_, ok := st.Local.First(f.Name)
	return ok || f.Kind != Attribute
}

// outrank gives a merged state a revision above its own and another. Nodes that
// merge the same two arrive at the same one, and so have no more to tell each other.
func (st *State) outrank(revision uint64, written int64) {
	high, low := bits.Mul64(st.Revision+revision, 0x9e3779b97f4a7c15)
	st.setRevision(max(writesIn(st.Revision), writesIn(revision))+1, uint32(high^low>>32))
	st.Written = max(st.Written, written)
	st.Spilled = true // for all that is known until it is sealed
	st.Digest.Store(0)
}

// restrictions are what a write can change besides fields. None is ever taken
// back under one ID, so two copies merge to the stricter.
type restrictions struct {
	ipv4, ipv6         netip.Addr
	idleTimeout, pause int64
	device             [16]byte
}

func (st *State) restrictions() restrictions {
	return restrictions{st.IPv4, st.IPv6, st.IdleTimeout, st.Pause, st.Device}
}

func (st *State) restrictedBy(other *State) restrictions {
	return restrictions{
		cmp.Or(st.IPv4, other.IPv4), cmp.Or(st.IPv6, other.IPv6), Shorter(st.IdleTimeout, other.IdleTimeout), max(st.Pause, other.Pause),
		cmp.Or(st.Device, other.Device),
	}
}

func (st *State) restrict(r restrictions) {
	st.IPv4, st.IPv6, st.IdleTimeout, st.Pause, st.Device = r.ipv4, r.ipv6, r.idleTimeout, r.pause, r.device
}
