package revocation

import (
	"encoding/binary"
	"slices"
)

// A logout races with the logins that its identity provider has sent just
// before and just after it. The provider's dates tell them apart, whatever its
// clock says, so a provider's logout keeps its date in its records.

const (
	// leastDate tells a date from a nonce in a cutoff's Grace.
	leastDate = 1 << 32
	// maxDelay is how long a login may be on its way.
	maxDelay = 5 * 60_000
)

// Dated returns a cutoff that also keeps out the logins which a provider issued
// before the given time.
func (r Record) Dated(date int64) Record {
	r.Grace = max(date, leastDate)
	return r
}

// Admit reports whether a new session may start, and if so lists in it the
// logouts that came before it. Issued is when its provider issued the login.
// That and session.AuthnTime are 0 if they are not known.
func (s *Set) Admit(session *Session, issued int64) bool {
	overflow := session.Subject.Overflow()
	session.SubjectLogouts = append(s.Known(session.Subject, session.Created), s.Known(overflow, session.Created)...)
	session.EveryoneLogouts = s.Known(s.everyone, session.Created)
	late := s.overtook(session.Subject, session, issued) || s.overtook(overflow, session, issued) || s.overtook(s.everyone, session, issued)
	if session.Index == (Key{}) {
		key := session.Subject.Unindexed()
		session.EveryoneLogouts = append(session.EveryoneLogouts, s.Known(key, session.Created)...)
		late = late || s.overtook(key, session, issued)
	}
	for _, tag := range session.Tags {
		late = late || s.overtook(tag.Key, session, issued)
	}
	s.ExemptFromIndex(session)
	return !late && s.Check(session).Kind == 0
}

// ExemptFromIndex lists in a session the logouts of its index that came before its
// authentication. It is then spared whatever becomes of its AuthnTime.
func (s *Set) ExemptFromIndex(session *Session) {
	if session.Index == (Key{}) {
		return
	}
	for _, key := range [...]Key{session.SubjectIndex, session.Index} {
		st, ok := s.state(key)
		if mark := indexExemption(key, st); ok && s.authenticatedAfter(session, st) && !slices.Contains(session.EveryoneLogouts, mark) {
			session.EveryoneLogouts = append(slices.Clip(session.EveryoneLogouts), mark)
		}
	}
}

// Repeats reports whether a dated cutoff is a provider's second try at one that
// the set has had for a while. One that follows closely may be another logout,
// since providers date by the second.
func (s *Set) Repeats(cutoff Record) bool {
	sh := s.shard(cutoff.Key)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return slices.ContainsFunc(sh.cutoffs[cutoff.Key], func(c state) bool { return c.grace == cutoff.Grace && c.mark < cutoff.Mark-2000 })
}

// overtook reports whether a login was on its way during a cutoff of key.
func (s *Set) overtook(key Key, session *Session, issued int64) bool {
	if issued == 0 && session.AuthnTime < leastDate {
		return false
	}
	sh := s.shard(key)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return slices.ContainsFunc(sh.cutoffs[key], func(c state) bool {
		switch {
		case c.grace < leastDate: // not the provider's, whose clock may be behind and round down
			return issued != 0 && issued < c.mark-2*s.skew-1000
		case issued != 0:
			return issued < c.grace
		default: // single sign-on may repeat that time for hours
			return session.AuthnTime < c.grace && session.Created < c.mark+maxDelay
		}
	})
}

func (s *Set) authenticatedAfter(session *Session, index state) bool {
	return session.AuthnTime > index.mark-s.skew
}

// indexExemption differs from a cutoff's that has the same mark.
func indexExemption(key Key, index state) int64 {
	return index.mark + int64(binary.BigEndian.Uint32(key[:]))
}
