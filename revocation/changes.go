package revocation

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
)

// changes lets a cache hit skip the look-ups, and their locks, while logouts
// of other sessions keep arriving.
type changes struct {
	version atomic.Uint64
	mu      sync.Mutex
	// stripes holds, by a few bits of the key, the version of the latest change.
	stripes [1 << 14]atomic.Uint64
}

func (c *changes) stripe(key *Key) *atomic.Uint64 {
	return &c.stripes[int(binary.LittleEndian.Uint16(key[1:]))%len(c.stripes)]
}

// note marks the stripe first, so that whoever reads the new version sees it.
func (c *changes) note(key Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	version := c.version.Load() + 1
	c.stripe(&key).Store(version)
	c.version.Store(version)
}

// Version changes whenever a record is added. Read it before [Set.Check]: a
// session that no record covered stays so while the version stays.
func (s *Set) Version() uint64 { return s.changes.version.Load() }

// Changed reports whether a record that covers keys may have been added since
// [Set.Version] returned the given version. It takes no lock.
func (s *Set) Changed(keys *Keys, since uint64) bool {
	for _, key := range [...]*Key{&keys.Session, &keys.Subject, &keys.SubjectIndex, &keys.Index, &s.everyone} {
		if s.changes.stripe(key).Load() > since {
			return true
		}
	}
	return false
}
