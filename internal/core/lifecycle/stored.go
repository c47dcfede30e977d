package lifecycle

// This file says how a copy stands to the store's.

// Lacks reports whether the store has more than st, going by a cookie that is only an outline.
// Either may be nil.
func (s *Settings) Lacks(st, cookie *State) bool {
	switch {
	case !cookie.IsOutline():
		return false
	case st == nil || st.IsOutline() || cookie.Revision > st.Revision:
		return true
	}
	return s.Stored && cookie.Revision != st.Revision && (st.Row == nil || cookie.Revision > st.Row.Revision)
}

// Awaits returns until when the store may yet get a value that st lacks, or 0 if
// st is complete.
func (r *Rules) Awaits(st *State) int64 {
	h := r.historyOf(st)
	latest, awaits := h.awaited()
	if !awaits || st.IsOutline() {
		return 0
	}
	return st.Created + latest.age() + r.StoreLag
}

// ForStore returns st as a row may hold it. A row counts as complete unless its
// history says otherwise, so that of a copy from a cookie must.
func (r *Rules) ForStore(st *State) (*State, error) {
	if !st.FromCookie {
		return st, nil
	}
	return r.edit(st, r.historyOf(st)).finish()
}

// LastWrite returns when st was last written, counting only what known, which may be
// nil, lacks. State.Written leaves out a passive request, since nodes read it as a use.
func (r *Rules) LastWrite(st, known *State) int64 {
	var have history
	if known != nil {
		have = r.historyOf(known)
	}
	written := st.Written
	for _, v := range r.historyOf(st).listed {
		if v.latest.after(have.of(v.id, v.class, v.absent).latest) {
			written = max(written, st.Created+v.latest.age())
		}
	}
	return written
}
