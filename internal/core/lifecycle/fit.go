package lifecycle

import (
	"cmp"
	"slices"

	"github.com/reseal-go/reseal/recovery"
)

// This file says what gives way when a session is too large for its cookies.

// pack has the large attributes of a state that is not yet shared compressed once, for all its cookies.
func (s *Settings) pack(st *State) {
	if s.Recovery {
		st.Attributes = st.Attributes.Pack()
	}
}

// Spill returns the outline that stands in for st in a cookie, if the store has the rest.
// The outline names the revision that a reader must find there.
func (s *Settings) Spill(st *State, stored uint64) (recovery.Session, bool) {
	outline := st.Outline()
	outline.Revision = stored
	return outline, s.Stored
}

// StoredRevision returns the revision that an outline of st can name, for a browser that
// holds another. It is 0 if the store lacks st, or may yet lack what the browser has.
func (r *Rules) StoredRevision(st *State, held uint64, now int64) uint64 {
	if st.Row == nil || st.Row.Revision < held && r.WriteBehind && now-r.LastWrite(st, nil) < Overlap {
		return 0
	}
	return st.Row.Revision
}

// WithFewerDeletions returns st with half of its listed deletions forgotten, or nil.
func (r *Rules) WithFewerDeletions(st *State) *State {
	e := r.edit(st, r.historyOf(st))
	listed := len(e.history.listed)
	for _, c := range [...]class{partClass, localClass, plainClass} {
		e.history.forget(c, max(len(e.history.deletions(c))/2, fewestDeletions), anyAge)
		if len(e.history.listed) < listed {
			smaller, _ := e.finish()
			return smaller
		}
	}
	return nil
}

// WithLargestWriteOnNode returns st with the largest attribute that was written taken out of
// the cookie, or nil.
func (r *Rules) WithLargestWriteOnNode(st *State) *State {
	h := r.historyOf(st)
	costs := slices.DeleteFunc(st.Costs(), func(c recovery.Cost) bool {
		_, written := h.lookUp(field{kind: attributeField, name: c.Name}.id())
		return c.Note || !written
	})
	if len(costs) == 0 {
		return nil
	}
	name := slices.MaxFunc(costs, func(a, b recovery.Cost) int { return cmp.Compare(a.Bytes, b.Bytes) }).Name
	e := r.edit(st, h)
	e.put(value{field: field{kind: attributeField, name: name}, local: true, source: st})
	smaller, _ := e.finish()
	return smaller
}

// Outgrows reports whether the application has given st more text than old.
func (st *State) Outgrows(old *State) bool {
	size := func(st *State) int {
		return st.Notes.Without(historyNote).Without(renewalsNote).Without(claimsNote).Size() + len(st.AuthnContext) + len(st.SubjectLogouts)
	}
	attributes, before := st.Attributes.Unpack(), old.Attributes.Unpack()
	growth := size(st) + attributes.Size() - size(old) - before.Size()
	return growth > 0 || growth == 0 && attributes != before
}

// textSize is about the size that [recovery.MaxSize] limits.
func (s *Settings) textSize(st *State) int {
	size := st.Attributes.Unpack().Size() + st.Notes.Size() + st.identitySize()
	if s.Stored {
		size += st.Local.Size()
	}
	return size
}
