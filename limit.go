package reseal

import (
	"errors"
	"slices"
	"sync"

	"github.com/reseal-go/reseal/revocation"
)

// logins makes the logins of one subject take turns on this node.
type logins [64]sync.Mutex

// enter saves a new session if its subject's limit has room, and caches it. Two
// nodes may count at the same moment, so with a database it counts again after
// saving: both logins may then be refused, but the limit is never passed.
func (q *request) enter(e *entry, st *state, now int64) error {
	m := q.m
	if m.limit.Sessions == 0 || !m.listed(st) {
		err := q.save(e, st, nil)
		if err == nil {
			m.keep(e)
		}
		return err
	}
	turn := &m.logins[int(e.keys.Subject[0])%len(m.logins)]
	turn.Lock()
	defer turn.Unlock()

	surplus, err := q.surplus(st, now)
	if err == nil {
		err = q.save(e, st, nil)
	}
	if err != nil {
		return err
	}
	if m.db != nil {
		if surplus, err = q.surplus(st, now); err != nil {
			m.endRowNow(q.Context, st)
			return err
		}
	}
	for _, oldest := range surplus {
		if cached := m.cache.Get(oldest.item.Key()); cached != nil {
			oldest = cached
		}
		m.end(oldest, revocation.Displaced, now)
	}
	m.keep(e)
	return nil
}

// surplus returns the sessions that must end to make room for st, or ErrLimit.
func (q *request) surplus(st *state, now int64) ([]*entry, error) {
	m := q.m
	others, err := m.list(q.Context, st.Issuer, st.Subject, now)
	if err != nil {
		return nil, err
	}
	var replaced [16]byte
	if q.session != nil && q.checkClient(q.session.state()) == nil {
		replaced = q.session.state().Handle
	}
	others = slices.DeleteFunc(others, func(e *entry) bool {
		other, err := e.state.Load(), m.checkEntry(e, now)
		return other.IDHash == st.IDHash || other.Handle == replaced || err != nil && !errors.Is(err, ErrLocked)
	})
	excess := len(others) + 1 - m.limit.Sessions
	if excess > 0 && !m.limit.EndOldest {
		return nil, ErrLimit
	}
	return others[:max(excess, 0)], nil
}
