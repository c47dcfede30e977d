package node

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/revocation"
)

// A Quota bounds what one table adds to the revocation set, without dropping a
// record: when the set is full, no session starts.
type Quota interface {
	lifecycle.Quota
	// wants reports whether a record is to be made at all.
	wants(r revocation.Record) bool
	// charge counts a record that was made.
	charge(subject revocation.Key, r revocation.Record, now int64)
	reap(now int64)
}

// maxShare lets 10,000 subjects hold their shares, and their cutoffs, in half of
// the default MaxRevocations.
const maxShare = 64

// shares keeps users who log in and out in a loop from filling the set. From when
// it is half full, each subject has a share of it. One that holds its share gets
// cutoffs, which end all its sessions and take no more room. One that uses up a
// share within a lifetime cannot log in or renew for the rest of it, since a
// database keeps every cutoff.
type shares struct {
	set        *revocation.Set
	rules      *lifecycle.Rules
	max, share int

	// issued counts this node's records. One that supersedes another takes no
	// room in the set, but a database keeps both.
	issued atomic.Int64

	mu        sync.Mutex
	subjects  map[revocation.Key]*usage // no larger than the set
	reissueAt int64
}

type usage struct {
	held  []revocation.Record
	made  int
	until int64 // when made starts anew
}

func (u *usage) needsRoom(r revocation.Record) bool {
	return r.Kind != revocation.Subject && !slices.ContainsFunc(u.held, func(h revocation.Record) bool { return h.Key == r.Key })
}

// Shares returns the Quota for logins.
func (n *Node) Shares(rules *lifecycle.Rules) Quota {
	return &shares{
		set: n.Revoked, rules: rules, max: n.MaxRevocations, share: min(n.MaxRevocations/1000, maxShare),
		reissueAt: n.started + rules.LongestLifetime(),
	}
}

func (s *shares) Crowded() bool { return max(s.set.Len(), int(s.issued.Load())) >= s.max/2 }

// MayStart does not count the records of session indexes and tags. Any user can have a
// provider send those without end, and they may name nobody to charge them to.
func (s *shares) MayStart(subject revocation.Key, now int64) bool {
	return s.set.Len()-s.set.Indexes() < s.max && s.allows(subject, func(u *usage) bool { return u.made <= s.share || now >= u.until })
}

func (s *shares) Fits(subject revocation.Key, records ...revocation.Record) bool {
	return s.allows(subject, func(u *usage) bool {
		needed := slices.DeleteFunc(slices.Clone(records), func(r revocation.Record) bool { return !u.needsRoom(r) })
		return len(needed) == 0 || len(u.held)+len(needed) <= s.share+1
	})
}

func (s *shares) allows(subject revocation.Key, test func(*usage) bool) bool {
	if !s.Crowded() {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if u := s.subjects[subject]; u != nil {
		return test(u)
	}
	return test(new(usage))
}

func (*shares) wants(revocation.Record) bool { return true }

func (s *shares) charge(subject revocation.Key, r revocation.Record, now int64) {
	if subject == (revocation.Key{}) {
		return
	}
	if s.issued.Add(1); !s.Crowded() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.subjects == nil {
		s.subjects = map[revocation.Key]*usage{}
	}
	u := s.subjects[subject]
	if u == nil {
		u = new(usage)
		s.subjects[subject] = u
	}
	if now >= u.until {
		u.made, u.until = 0, now+s.rules.Lifetime
	}
	if u.made++; u.needsRoom(r) {
		u.held = append(u.held, r)
	}
}

func (s *shares) reap(now int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.subjects, func(_ revocation.Key, u *usage) bool {
		u.held = slices.DeleteFunc(u.held, func(r revocation.Record) bool { return r.Expires <= now })
		return len(u.held) == 0 && now >= u.until
	})
	if len(s.subjects) == 0 {
		s.subjects = nil // a Go map never shrinks
	}
	if now >= s.reissueAt {
		s.reissueAt = now + s.rules.LongestLifetime()
		s.issued.Store(0)
	}
}

// spareRoom is for sessions that anyone can start and end without limit. They get
// a record only while the set has room to spare, and more of it after a login.
type spareRoom struct {
	set *revocation.Set
	max int
}

// SpareRoom returns the Quota for anonymous sessions.
func (n *Node) SpareRoom() Quota { return spareRoom{n.Revoked, n.MaxRevocations} }

func (s spareRoom) Crowded() bool { return s.set.Len() >= s.max/4 }

func (s spareRoom) wants(r revocation.Record) bool {
	return !s.Crowded() || r.Kind == revocation.Replaced && s.set.Len() < s.max/2
}

func (spareRoom) MayStart(revocation.Key, int64) bool             { return true }
func (spareRoom) Fits(revocation.Key, ...revocation.Record) bool  { return true }
func (spareRoom) charge(revocation.Key, revocation.Record, int64) {}
func (spareRoom) reap(int64)                                      {}
