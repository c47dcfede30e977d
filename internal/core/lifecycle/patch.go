package lifecycle

import (
	"slices"

	"github.com/reseal-go/reseal/recovery"
)

// maxPatched bounds the fields of a patch, and so the work of adding many.
const maxPatched = 1024

// A Patch is what one response has written. It reaches the nodes even if a
// parallel response's recovery cookie takes the place of this one's.
type Patch struct {
	Values []Value
	// LockedAt is 1 + the generation that was locked, or 0.
	LockedAt uint32
	// IdleTimeout is the one that the session was given, or 0.
	IdleTimeout int64

	// Where and when it was made; set for sending.
	Generation uint32
	IDHash     [8]byte
	Written    int64

	// Unchanged are fields that were set to what they were. They have no order, unless
	// another request has just set them so.
	Unchanged []Value
	// Sifted means that it has lost writes, which a store may have all the same.
	Sifted bool
}

// Empty reports whether there is nothing to send.
func (p *Patch) Empty() bool { return len(p.Values) == 0 && p.LockedAt == 0 && p.IdleTimeout == 0 }

// Add adds another patch. Of two writes to one field, p keeps the later.
func (p *Patch) Add(other Patch) {
	p.LockedAt, p.IdleTimeout = max(p.LockedAt, other.LockedAt), Shorter(p.IdleTimeout, other.IdleTimeout)
	p.Sifted = p.Sifted || other.Sifted
	p.Values, p.Unchanged = withLater(p.Values, other.Values), withLater(p.Unchanged, other.Unchanged)
}

func withLater(values, more []Value) []Value {
	for _, v := range more {
		i := slices.IndexFunc(values, func(old Value) bool {
			return old.Version.Key == v.Version.Key
		})
		if i < 0 && len(values) < maxPatched {
			values = append(values, v)
		} else if i >= 0 && v.after(values[i].Version) {
			values[i] = v
		}
	}
	return values
}

// Sift removes from a patch of st's session the writes that st must not take: all
// under another ID, unless they were parallel to the renewal of that ID.
func (r *Rules) Sift(st *State, p *Patch) {
	if p.IDHash != [8]byte(st.IDHash[:]) && (p.Generation+1 != st.Generation || !r.overlapsRenewal(st, p.Written)) {
		p.Values, p.Sifted = nil, len(p.Values) > 0
	}
}

// ConfirmsAttribute reports whether p has set an attribute to what it was.
func (p *Patch) ConfirmsAttribute() bool {
	return slices.ContainsFunc(p.Unchanged, func(v Value) bool { return v.Kind == Attribute })
}

// WritesLocal reports whether p changes an attribute that is in no cookie.
func (p *Patch) WritesLocal() bool {
	return slices.ContainsFunc(p.Values, func(v Value) bool { return v.Local })
}

// Outdates reports whether p has a later write to each of other's fields.
func (p *Patch) Outdates(other *Patch) bool {
	return other.IdleTimeout == 0 && !slices.ContainsFunc(other.Values, func(old Value) bool {
		return !slices.ContainsFunc(p.Values, func(v Value) bool { return v.Version.Key == old.Version.Key && v.Order > old.Order })
	})
}

// Apply returns st with a patch of its session, under any ID, or st itself if it
// has all of that. Either may be nil.
func (r *Rules) Apply(st *State, p *Patch) *State {
	if p == nil || st == nil {
		return st
	}
	return r.apply(st, p)
}

func (r *Rules) apply(st *State, p *Patch) *State {
	have := r.versionsOf(st)
	renewals, _ := st.renewal()
	locks := p.LockedAt > st.Generation-renewals && !st.Flags.Has(recovery.Locked)
	idle := Shorter(st.IdleTimeout, p.IdleTimeout)
	isNew := func(v Value) bool {
		_, known := r.Notes.of(v.Name) // a node that cannot take a note apart leaves its patches to others
		return v.after(have.of(v.Version.Key, false)) && (known || v.Kind != NotePart)
	}
	if st.Flags.Has(recovery.Partial) || !locks && idle == st.IdleTimeout && !slices.ContainsFunc(p.Values, isNew) {
		return st
	}
	e, sum := r.edit(st, 0), uint64(0)
	for _, v := range p.Values {
		if !isNew(v) {
			continue
		}
		if !v.Awaited {
			e.put(v)
		}
		e.versions.raise(v.Version)
		sum += v.Order
	}
	if e.IdleTimeout = idle; locks {
		e.Flags |= recovery.Locked
	}
	if next, err := e.finish(); err != nil || next.sealsLike(st) {
		return st
	}
	e.outrank(sum&(1<<32-1), st.Written)
	next, _ := e.finish() // only the revision has changed
	return next
}
