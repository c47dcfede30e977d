package virtual

import (
	"context"
	"crypto/rand"

	"github.com/reseal-go/reseal"
)

// standalone is the keeper of sessions without a parent. They never leave the
// process, so their key is its own, and the ring plays no part.
type standalone struct {
	*Manager
	key   [32]byte
	table *table
}

func newStandalone(v *Manager) *standalone {
	k := &standalone{Manager: v, table: newTable(v.total)}
	_, _ = rand.Read(k.key[:]) // it never fails
	return k
}

func (k *standalone) room(context.Context) error {
	k.table.Lock()
	defer k.table.Unlock()
	if !k.table.admits(k.now()) {
		return errTotal
	}
	return nil
}

func (k *standalone) open(_ context.Context, frame []byte, draft *record) (place, record, error) {
	id, now, t := keyedID(k.key[:], frame), k.now(), k.table
	t.Lock()
	defer t.Unlock()
	s := t.get(id, now)
	switch {
	case s == nil && !t.admits(now):
		return nil, record{}, errTotal
	case s == nil:
		s = &slot{key: id, record: begin(draft, id, now)}
		t.add(s)
		t.trim()
	case draft != nil:
		if err := s.record.apply(draft.own.decode(), false); err != nil {
			return nil, record{}, err
		}
	}
	s.record.lastUse = max(s.record.lastUse, now)
	t.extend(s, s.record.deadline(k.timeout(nil)))
	return inTable{k, s}, s.record, nil
}

// inTable is the place of a stand-alone session.
type inTable struct {
	k *standalone
	s *slot
}

// live runs f under the table's lock, unless the session has ended.
func (p inTable) live(f func(*table) error) error {
	now, t := p.k.now(), p.k.table
	t.Lock()
	defer t.Unlock()
	if p.s.ended == nil && p.s.deadline <= now {
		t.remove(p.s, reseal.ErrIdle)
	}
	if p.s.ended != nil {
		return p.s.ended
	}
	return f(t)
}

func (p inTable) parent() *reseal.Session { return nil }

func (p inTable) load() (r record, err error) {
	err = p.live(func(*table) error {
		r = p.s.record
		return nil
	})
	return r, err
}

func (p inTable) apply(c changes) error {
	return p.live(func(*table) error { return p.s.record.apply(c, false) })
}

func (p inTable) move(frame []byte) error {
	id := keyedID(p.k.key[:], frame)
	return p.live(func(t *table) error {
		delete(t.slots, p.s.key)
		t.remove(t.slots[id], reseal.ErrRevoked)
		p.s.key, p.s.record.id, t.slots[id] = id, id, p.s
		return nil
	})
}

func (p inTable) end() error {
	return p.live(func(t *table) error {
		t.remove(p.s, reseal.ErrRevoked)
		return nil
	})
}
