package lifecycle

import (
	"cmp"
	"math"
	"sync/atomic"

	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

const defaultRefresh = 60_000

// Settings are what a node's configuration adds to the rules, for one kind of
// session: logins, or anonymous ones.
type Settings struct {
	Anonymous bool

	Lifetime, Idle                 int64
	RememberLifetime, RememberIdle int64
	LockAfter, StepUpGrace         int64
	Refresh                        int64 // 0 for the default
	Skew                           int64
	Allowance                      int64 // how long a session that timed out is still listed

	AnyAddress, OneFamily bool
	Matcher               cidr.Matcher
	// MAC authenticates a message under a key of the ring.
	MAC func(key keys.ID, message []byte) [32]byte

	BindsChannel bool

	BindsDevices, Roaming bool
	BindBy                int64 // after login; see reseal.Device.Deadline

	Persisted map[string]bool // "*" stands for all
	Indexed   bool
	Unindexed map[string]bool // subjects
	// IndexedAttributes give a session its tags, which Names derives.
	IndexedAttributes []string
	Names             revocation.Scope
	Scope             string // of the cookies; see [State.Scope]

	// Where a session exists besides the cache.
	Recovery, Stored, WriteBehind bool
	// ReportsEnds means that a hook listens, so a session is followed until its end is certain.
	ReportsEnds bool
	// StoreLag is how long after a write a node may still be trying to store it.
	StoreLag int64
}

// Rules are the settings, and what the routes have added to them.
type Rules struct {
	Settings
	Notes        NoteFormats
	routeTimeout atomic.Int64
}

// Shorter returns the shorter of two durations.
func Shorter(a, b int64) int64 {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// Portable reports whether a session can exist outside this node's cache.
func (s *Settings) Portable() bool { return s.Recovery || s.Stored }

// Listed reports whether a session shows among its subject's.
func (s *Settings) Listed(st *State) bool { return s.Indexed && !s.Unindexed[st.Subject] }

// LongestLifetime returns how long any session can live.
func (s *Settings) LongestLifetime() int64 { return cmp.Or(s.RememberLifetime, s.Lifetime) }

// Timeouts returns the lifetime and idle timeout that this node gives a session.
func (s *Settings) Timeouts(st *State) (lifetime, idle int64) {
	if st.Flags.Has(recovery.Remembered) && s.RememberLifetime > 0 {
		return s.RememberLifetime, Shorter(s.RememberIdle, st.IdleTimeout)
	}
	return s.Lifetime, Shorter(s.Idle, st.IdleTimeout)
}

// Expiry honours this node's lifetime too, so that lowering it applies to the
// sessions that exist.
func (s *Settings) Expiry(st *State) int64 {
	lifetime, _ := s.Timeouts(st)
	return min(st.Expires, st.Created+lifetime)
}

// Deadline returns when a session times out, unless it is used before.
func (s *Settings) Deadline(st *State, lastUse int64) int64 {
	idleAt := int64(math.MaxInt64)
	if _, idle := s.Timeouts(st); idle > 0 {
		idleAt = lastUse + idle
	}
	return min(s.Expiry(st), idleAt)
}

// RefreshInterval returns how often other nodes must learn of a session's use,
// or 0 if nothing depends on that.
func (r *Rules) RefreshInterval(st *State) int64 {
	_, idle := r.Timeouts(st)
	finest := Shorter(idle, Shorter(r.LockAfter, r.routeTimeout.Load()))
	switch {
	case finest == 0:
		return 0
	case finest == r.Idle && r.Refresh > 0:
		return r.Refresh
	default:
		return min(cmp.Or(r.Refresh, defaultRefresh), max(finest/10, 1))
	}
}

// AddRoute makes the refresh interval fine enough for a route's idle timeout.
func (r *Rules) AddRoute(timeout int64) {
	for {
		old := r.routeTimeout.Load()
		if r.routeTimeout.CompareAndSwap(old, Shorter(old, timeout)) {
			return
		}
	}
}

// matters reports whether some route would refuse a session after a pause.
func (r *Rules) matters(pause int64) bool {
	timeout := r.routeTimeout.Load()
	return timeout > 0 && pause >= timeout
}

// HidesPause reports whether some route would refuse a pause that st does not show.
func (r *Rules) HidesPause(st *State, pause int64) bool { return r.matters(pause) && pause > st.Pause }
