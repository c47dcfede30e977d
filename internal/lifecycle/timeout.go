package lifecycle

import (
	"cmp"
	"math"

	"github.com/reseal-go/reseal/recovery"
)

const defaultRefresh = 60_000

// Shorter returns the shorter of two durations.
func Shorter(a, b int64) int64 {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// LongestLifetime returns how long any session can live.
func (s *Settings) LongestLifetime() int64 { return cmp.Or(s.RememberLifetime, s.Lifetime) }

// Limits returns the lifetime and idle timeout that this node gives a session.
func (s *Settings) Limits(st *State) (lifetime, idle int64) {
	if st.Flags.Has(recovery.Remembered) && s.RememberLifetime > 0 {
		return s.RememberLifetime, Shorter(s.RememberIdle, st.IdleTimeout)
	}
	return s.Lifetime, Shorter(s.Idle, st.IdleTimeout)
}

// Expiry honours this node's lifetime too, so that lowering it applies to the
// sessions that exist.
func (s *Settings) Expiry(st *State) int64 {
	lifetime, _ := s.Limits(st)
	return min(st.Expires, st.Created+lifetime)
}

// IdleAt returns when a session will have been idle for too long.
func (s *Settings) IdleAt(st *State, lastUse int64) int64 {
	if _, idle := s.Limits(st); idle > 0 {
		return lastUse + idle
	}
	return math.MaxInt64
}

// Deadline returns when e times out, unless it is used before.
func (s *Settings) Deadline(e *Entry) int64 {
	st := e.State()
	return min(s.Expiry(st), s.IdleAt(st, e.LastUse.Load()))
}

// RefreshInterval returns how often a session's activity cookie is written, or
// 0 if nothing depends on its time of last use.
func (r *Rules) RefreshInterval(st *State) int64 {
	_, idle := r.Limits(st)
	finest := Shorter(idle, Shorter(r.LockAfter, r.RouteTimeout()))
	switch {
	case finest == 0:
		return 0
	case finest == r.Idle && r.Refresh > 0:
		return r.Refresh
	default:
		return min(cmp.Or(r.Refresh, defaultRefresh), max(finest/10, 1))
	}
}

// RouteTimeout returns the shortest idle timeout of any route.
func (r *Rules) RouteTimeout() int64 { return r.routeTimeout.Load() }

// AddRoute makes activity cookies fine enough for a route's idle timeout.
func (r *Rules) AddRoute(timeout int64) {
	for {
		old := r.routeTimeout.Load()
		if r.routeTimeout.CompareAndSwap(old, Shorter(old, timeout)) {
			return
		}
	}
}
