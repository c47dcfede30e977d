package reseal

import (
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/revocation"
)

// A quota bounds the revocation set without dropping a record: when the set is
// full, no session starts. One user who logs in and out in a loop must not bring
// that about. So from when the set is half full, a subject may add only a
// thousandth of its size. After that the subject cannot log in or renew, and
// its next logout or lock ends all of its sessions with a single record.
type quota struct {
	mu                 sync.Mutex
	counts             map[revocation.Key]int // no larger than the set
	resetAt, reissueAt int64
	// issued counts this node's records. One that supersedes another takes no
	// room in the set, but a database keeps both.
	issued atomic.Int64
}

func (m *Manager) crowded() bool {
	return max(m.revoked.Len(), int(m.quota.issued.Load())) >= m.maxRevocations/2
}

// hasRoom reports whether a subject may do what will later need a record.
func (m *Manager) hasRoom(subject revocation.Key) bool {
	return m.rules.Anonymous || m.revoked.Len() < m.maxRevocations && !m.overQuota(subject)
}

func (m *Manager) overQuota(subject revocation.Key) bool {
	if !m.crowded() {
		return false
	}
	m.quota.mu.Lock()
	defer m.quota.mu.Unlock()
	return m.quota.counts[subject] > m.maxRevocations/1000
}

// record adds a revocation of some of a subject's sessions.
func (m *Manager) record(subject revocation.Key, r revocation.Record, now int64) {
	if m.rules.Anonymous {
		// Anyone can end such sessions without limit, so they get a record only
		// while there is room to spare, and more of it after a login.
		if m.revoked.Len() < m.maxRevocations/4 || r.Kind == revocation.Replaced && m.revoked.Len() < m.maxRevocations/2 {
			m.publish(r)
		}
		return
	}
	if m.overQuota(subject) {
		r = m.revoked.Cutoff(revocation.Subject, subject, now)
	}
	m.quota.issued.Add(1)
	if m.publish(r); !m.crowded() {
		return
	}
	m.quota.mu.Lock()
	defer m.quota.mu.Unlock()
	if m.quota.counts == nil {
		m.quota.counts = map[revocation.Key]int{}
	}
	m.quota.counts[subject]++
}

// resetQuota forgets the counts once per lifetime, as the records expire.
func (m *Manager) resetQuota(now int64) {
	m.quota.mu.Lock()
	defer m.quota.mu.Unlock()
	if now >= m.quota.resetAt {
		m.quota.counts, m.quota.resetAt = nil, now+m.rules.Lifetime
	}
	if now >= m.quota.reissueAt {
		m.quota.reissueAt = now + m.rules.LongestLifetime()
		m.quota.issued.Store(0)
	}
}
