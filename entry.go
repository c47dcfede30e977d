package reseal

import (
	"github.com/reseal-go/reseal/internal/lifecycle"
)

// The state machine is in package lifecycle; these are its names here.
type (
	entry = lifecycle.Entry
	state = lifecycle.State
)

// keep puts e in the cache, and returns the entry that the cache has for its
// ID, which is another if a parallel request was faster.
func (m *Manager) keep(e *entry) *entry {
	current, evicted := m.cache.Add(&e.Item)
	if evicted != nil {
		if m.counters.evictions.Add(1); !m.portable() {
			m.bury(evicted, ending{how: Evicted, err: errEvicted})
		}
	}
	if current != e {
		current.Advance(e.State(), m.whole)
		current.LastUse.Raise(e.LastUse.Load())
		current.Pause.Raise(e.Pause.Load())
	}
	return current
}

// keepAgain is keep for a request's entry, which may have been evicted since the
// request began. If the cache had the only copy, that was the session's end.
func (m *Manager) keepAgain(e *entry) (*entry, error) {
	if id := e.ID(); !m.portable() && m.cache.Get(id) != e {
		return nil, m.causeOfDeath(id)
	}
	return m.keep(e), nil
}

// reindex keeps the reverse index in step with the cache.
func (m *Manager) reindex(e *entry, cached bool) {
	switch {
	case m.index == nil:
	case !cached:
		m.index.Remove(e.Keys.Subject, &e.Link)
	case m.listed(e.State()):
		m.index.Add(e.Keys.Subject, &e.Link, e)
	}
}
