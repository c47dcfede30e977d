package revocation

import "slices"

// A Session is what the set needs to know of a session.
type Session struct {
	Keys
	Generation uint32
	// Renewals is how many generations have followed the login or the latest unlock.
	Renewals uint32
	Created  int64
	// AuthnTime is the provider's date of the latest authentication, or 0.
	AuthnTime int64
	// SubjectLogouts and EveryoneLogouts are what [Set.Admit] listed at login.
	SubjectLogouts, EveryoneLogouts []int64
	Tags                            []Tag
}

// A Verdict says which record covers a session. The zero value means none.
type Verdict struct {
	Kind   Kind
	Grace  int64 // for Renewed: until when the session may still read
	Remote bool  // another node made the record
	ByTag  bool  // for Subject: the cutoff is that of one of the session's tags
}

// Check returns the strongest record that covers a session.
func (s *Set) Check(session *Session) Verdict {
	if s.count.Load() == 0 {
		return Verdict{}
	}
	own := s.checkGeneration(session.Session, int64(session.Generation))
	if own.Kind != 0 && own.Kind != Renewed && own.Kind != Locked {
		return own
	}
	v := s.checkShared(session)
	switch {
	case v.Kind == 0:
		return s.withLock(session, own)
	case own.Kind == Renewed:
		// This ID's successor may be exempt, so the session need not have ended.
		return Verdict{Kind: Renewed, Remote: own.Remote}
	default:
		return v
	}
}

// withLock adds to a session's own verdict a lock that a renewal has overtaken.
func (s *Set) withLock(session *Session, own Verdict) Verdict {
	if own.Kind == 0 && session.Renewals == 0 {
		return own
	}
	lock, ok := s.state(session.Session.Lock())
	switch {
	case !ok || lock.mark < int64(session.Generation)-int64(session.Renewals):
		return own
	case own.Kind == 0:
		return Verdict{Kind: Locked, Remote: lock.remote}
	default:
		own.Grace = 0
		return own
	}
}

// checkShared looks for the records that cover several sessions.
func (s *Set) checkShared(session *Session) Verdict {
	if session.Index != (Key{}) {
		for _, key := range [...]Key{session.SubjectIndex, session.Index} {
			if st, ok := s.state(key); ok && !s.followsIndex(session, key, st) {
				return Verdict{Kind: st.kind, Remote: st.remote}
			}
		}
	} else if v := s.checkCutoffs(session.Subject.Unindexed(), session.Created, session.AuthnTime, session.EveryoneLogouts); v.Kind != 0 {
		return v
	}
	for _, key := range [...]Key{session.Subject, session.Subject.Overflow()} {
		if v := s.checkCutoffs(key, session.Created, 0, session.SubjectLogouts); v.Kind != 0 {
			return v
		}
	}
	if v := s.checkCutoffs(s.everyone, session.Created, 0, session.EveryoneLogouts); v.Kind != 0 {
		return v
	}
	return s.checkTags(session)
}

// followsIndex reports whether a session is from after the logout of its index:
// by its login's word, or by every clock.
func (s *Set) followsIndex(session *Session, key Key, index state) bool {
	return session.Created > index.mark && s.authenticatedAfter(session, index) ||
		slices.Contains(session.EveryoneLogouts, indexExemption(key, index))
}

func (s *Set) checkGeneration(key Key, generation int64) Verdict {
	st, ok := s.state(key)
	switch {
	case !ok || rank(st.kind, st.mark) < rank(Locked, generation):
		return Verdict{}
	case (st.kind == Locked || st.kind == Renewed) && generation < st.mark:
		return Verdict{Kind: Renewed, Remote: st.remote} // two steps behind: no grace
	default:
		return Verdict{Kind: st.kind, Grace: st.grace, Remote: st.remote}
	}
}

func (s *Set) state(key Key) (state, bool) {
	sh := s.shard(key)
	sh.mu.RLock()
	st, ok := sh.states[key]
	sh.mu.RUnlock()
	return st, ok
}

// Find returns the record of a key, unless that has none or only cutoffs.
func (s *Set) Find(key Key) (Record, bool) {
	st, ok := s.state(key)
	return Record{Kind: st.kind, Key: key, Mark: st.mark, Grace: st.grace, Expires: st.expires}, ok
}

// Binding returns the record that a session's binding to a device has left, if any.
// It is of kind [Renewed], with a part of the device's digest as its mark.
// A Manager reads this record, like every restriction, with [Set.Find].
func (s *Set) Binding(session Key) (mark, grace int64, ok bool) {
	st, ok := s.state(session.Binding())
	return st.mark, st.grace, ok
}

// HasBindings reports whether the set has had a record of a binding to a device.
func (s *Set) HasBindings() bool { return s.bindings.Load() }
