package reseal

import "time"

// Stats is a node's state, and what it has counted since it started. Anonymous
// sessions count only in Anonymous.
type Stats struct {
	Application string `json:"application"`

	Hits       uint64 `json:"hits"`       // requests accepted from the cache
	Recoveries uint64 `json:"recoveries"` // sessions rebuilt from cookies
	Loads      uint64 `json:"loads"`      // sessions read from the store
	Logins     uint64 `json:"logins"`
	Renewals   uint64 `json:"renewals"`

	// Refusals is by [Reason]; it leaves out the requests without a session. One
	// that a [Policy] refuses was a hit or a recovery too. Ends counts as [Ended]
	// events do: on every node that had the session cached, and also when it is
	// idle only here. Both always have all their keys.
	Refusals map[string]uint64 `json:"refusals"`
	Ends     map[Ending]uint64 `json:"ends"`

	Cached    int    `json:"cached"`
	CacheSize int    `json:"cache_size"`
	Anonymous int    `json:"anonymous"` // cached apart
	Evictions uint64 `json:"evictions"`

	// CookieSizes counts the recovery cookies written by what the session's
	// cookies then add to a request: each key is a number of bytes, and its value
	// how many were no larger. The last takes in all. CookieBytes is their sum.
	CookieSizes map[int]uint64 `json:"cookie_sizes"`
	CookieBytes uint64         `json:"cookie_bytes"`

	Ring             string `json:"ring"` // the fingerprint, equal on nodes with the same keys
	Keys             int    `json:"keys"`
	RingReloadErrors uint64 `json:"ring_reload_errors"`

	Revocations    int `json:"revocations"`
	MaxRevocations int `json:"max_revocations"`
	BackEnds       int `json:"back_ends"` // without one, a logout holds only on this node
	// Staleness is how long ago every back end was last in step, or the node
	// started. It is 0 without a back end.
	Staleness time.Duration `json:"staleness_ns"`
	Unsent    int           `json:"unsent"` // records that a back end has yet to take

	QueuedWrites  int    `json:"queued_writes"`
	DroppedWrites uint64 `json:"dropped_writes"`
	DroppedEvents uint64 `json:"dropped_events"`
}

// Stats returns the node's figures. It does no I/O.
func (m *Manager) Stats() Stats {
	c, ring := &m.counters, m.ring.Snapshot()
	s := Stats{
		Application: m.application,
		Hits:        c.hits.sum(), Recoveries: c.kinds[Recovered].Load(), Loads: c.kinds[Loaded].Load(),
		Logins: c.kinds[Created].Load(), Renewals: c.kinds[Renewed].Load(),
		Refusals: c.refusals.read(), Ends: c.ends.read(),
		Cached: m.cache.Len(), CacheSize: m.cacheSize, Anonymous: m.guests.cache.Len(), Evictions: c.evictions.Load(),
		CookieSizes: map[int]uint64{}, CookieBytes: c.cookieBytes.Load(),
		Ring: ring.Fingerprint(), Keys: len(ring.Keys()), RingReloadErrors: m.ring.ReloadErrors(),
		Revocations: m.revoked.Len(), MaxRevocations: m.maxRevocations, BackEnds: len(m.stores), Unsent: m.shared.Unsent(),
	}
	var smaller uint64
	for i, bound := range cookieBounds {
		smaller += c.cookies[i].Load()
		s.CookieSizes[bound] = smaller
	}
	if m.shared != nil {
		s.Staleness = duration(max(m.now()-max(m.shared.SyncedAt(), m.started), 0))
	}
	if m.db != nil {
		s.QueuedWrites, s.DroppedWrites = m.db.Queued(), m.db.Dropped()
	}
	if m.events != nil {
		s.DroppedEvents = m.events.dropped.Load()
	}
	return s
}
