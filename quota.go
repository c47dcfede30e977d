package reseal

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/reseal-go/reseal/revocation"
)

// A quota bounds the revocation set without dropping a record: when the set is
// full, no session starts. So that one user who logs in and out in a loop
// cannot bring that about, a set that is half full admits only subjects that
// have since added less than a thousandth of its size.
type quota struct {
	// counts is by hash of the subject; the few that collide share a count.
	counts  [1 << 14]atomic.Int32
	resetAt int64 // belongs to the reaper
}

func (q *quota) count(subject revocation.Key) *atomic.Int32 {
	return &q.counts[int(binary.BigEndian.Uint16(subject[:]))%len(q.counts)]
}

func (m *Manager) crowded() bool { return m.revoked.Len() >= m.maxRevocations/2 }

// hasRoom reports whether a subject may cause another record.
func (m *Manager) hasRoom(subject revocation.Key) bool {
	return !m.crowded() ||
		m.revoked.Len() < m.maxRevocations && int(m.quota.count(subject).Load()) <= m.maxRevocations/1000
}

func (m *Manager) charge(subject revocation.Key) {
	if m.crowded() {
		m.quota.count(subject).Add(1)
	}
}

// renewQuota forgets the counts once per lifetime, as the records expire.
func (m *Manager) renewQuota(now int64) {
	if now < m.quota.resetAt {
		return
	}
	m.quota.resetAt = now + m.lifetime
	for i := range m.quota.counts {
		m.quota.counts[i].Store(0)
	}
}
