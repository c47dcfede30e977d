package reseal

import (
	"time"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/node"
)

// Stats is a node's state, and what it has counted since it started. Anonymous
// sessions count only in Anonymous.
type Stats struct {
	Application string `json:"application"`

	Hits       uint64 `json:"hits"`       // requests accepted from the cache
	Recoveries uint64 `json:"recoveries"` // sessions rebuilt from cookies
	Loads      uint64 `json:"loads"`      // sessions read from the store
	Logins     uint64 `json:"logins"`
	Renewals   uint64 `json:"renewals"`
	Bindings   uint64 `json:"bindings"` // to devices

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

	// The memory that the two caches take, by estimate, and their limits.
	CachedBytes         int `json:"cached_bytes"`
	CacheBytes          int `json:"cache_bytes"`
	AnonymousBytes      int `json:"anonymous_bytes"`
	AnonymousCacheBytes int `json:"anonymous_cache_bytes"`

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
	n, counts, sizes := m.node, &m.logins.Counts, &m.logins.cookies.Sizes
	ring, database := n.Ring.Snapshot(), m.logins.Store.Status()
	staleness, unsent := n.Backlog()
	s := Stats{
		Application: m.application,
		Hits:        counts.Hits.Load(), Recoveries: counts.Events[node.Recovered].Load(), Loads: counts.Events[node.Loaded].Load(),
		Logins: counts.Events[node.Created].Load(), Renewals: counts.Events[node.Renewed].Load(), Bindings: counts.Events[node.Bound].Load(),
		Refusals: map[string]uint64{}, Ends: map[Ending]uint64{},
		Cached: m.logins.Len(), CacheSize: m.logins.CacheSize, Anonymous: m.visitors.Len(), Evictions: counts.Evictions.Load(),
		CachedBytes: m.logins.Bytes(), CacheBytes: m.logins.CacheBytes, AnonymousBytes: m.visitors.Bytes(), AnonymousCacheBytes: m.visitors.CacheBytes,
		CookieSizes: map[int]uint64{}, CookieBytes: sizes.Sum.Load(),
		Ring: ring.Fingerprint(), Keys: len(ring.Keys()), RingReloadErrors: n.Ring.ReloadErrors(),
		Revocations: n.Revoked.Len(), MaxRevocations: n.MaxRevocations, BackEnds: len(n.Stores), Staleness: duration(staleness), Unsent: unsent,
		QueuedWrites: database.Queued, DroppedWrites: database.Dropped, DroppedEvents: n.DroppedEvents(),
	}
	for reason, count := range counts.Refusals {
		s.Refusals[reason] = count.Load()
	}
	for ending, count := range counts.Ends {
		s.Ends[Ending(ending)] = count.Load()
	}
	var smaller uint64
	for i, bound := range cookie.SizeBounds {
		smaller += sizes.Buckets[i].Load()
		s.CookieSizes[bound] = smaller
	}
	return s
}
