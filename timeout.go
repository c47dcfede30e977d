package reseal

import (
	"cmp"
	"math"

	"github.com/reseal-go/reseal/recovery"
)

const defaultRefresh = 60_000

// limits returns the lifetime and idle timeout that this node gives a session.
func (s *settings) limits(st *state) (lifetime, idle int64) {
	if st.Flags.Has(recovery.Remembered) && s.rememberLifetime > 0 {
		return s.rememberLifetime, shorter(s.rememberIdle, st.IdleTimeout)
	}
	return s.lifetime, shorter(s.idle, st.IdleTimeout)
}

// shorter returns the shorter of two durations, where 0 is for ever.
func shorter(a, b int64) int64 {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// expiry honours this node's lifetime too, so that lowering it applies to the
// sessions that exist.
func (s *settings) expiry(st *state) int64 {
	lifetime, _ := s.limits(st)
	return min(st.Expires, st.Created+lifetime)
}

// idleAt returns when a session will have been idle for too long.
func (s *settings) idleAt(st *state, lastUse int64) int64 {
	if _, idle := s.limits(st); idle > 0 {
		return lastUse + idle
	}
	return math.MaxInt64
}

// deadline returns when e times out, unless it is used before.
func (m *Manager) deadline(e *entry) int64 {
	st := e.state.Load()
	return min(m.expiry(st), m.idleAt(st, e.lastUse.Load()))
}

// refreshInterval returns how often a session's activity cookie is written, or
// 0 if nothing depends on its time of last use.
func (m *Manager) refreshInterval(st *state) int64 {
	_, idle := m.limits(st)
	finest := shorter(idle, shorter(m.lockAfter, m.routeTimeout.Load()))
	switch {
	case finest == 0:
		return 0
	case finest == m.idle && m.refresh > 0:
		return m.refresh
	default:
		return min(cmp.Or(m.refresh, defaultRefresh), max(finest/10, 1))
	}
}

// refreshDue reports whether cookies that tell of a use so long ago need a
// newer activity cookie.
func (m *Manager) refreshDue(st *state, age int64) bool {
	interval := m.refreshInterval(st)
	return interval > 0 && age >= interval && (m.portable() || m.hasRow(st))
}
