package virtual

import (
	"context"
	"crypto/rand"
	"time"
	"weak"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// tidyEvery is how often a node looks for ended sessions that no request has found.
const tidyEvery = time.Second

// standalone is the keeper of sessions without a parent. They never leave the
// process, so their key is its own, and the ring plays no part.
type standalone struct {
	*Manager
	key     [32]byte
	group   group
	table   *table
	tidying bool // under the table's lock
}

func newStandalone(v *Manager) *standalone {
	k := &standalone{Manager: v, table: newTable(v.total), group: newGroup("standalone/" + v.fingerprint())}
	_, _ = rand.Read(k.key[:]) // it never fails
	return k
}

// unlock lets go of the table, and then finishes the sessions that have left it.
func (k *standalone) unlock() {
	removed := k.table.removed
	k.table.removed = nil
	k.table.Unlock()
	for _, s := range removed {
		if s.notes != nil {
			attach.Release(k.m, s.notes, func(owners []string) []string { return owners })
		}
		if s.login != nil {
			k.logOut(s.parent)
		}
	}
}

// keepTidy is for a table with sessions whose end has effects, which must not wait
// for the next request. It needs the table's lock. The timer stops when the table is
// empty, and does not keep the Manager from being collected.
func (k *standalone) keepTidy() {
	if k.tidying {
		return
	}
	k.tidying = true
	ref := weak.Make(k)
	time.AfterFunc(tidyEvery, func() {
		if k := ref.Value(); k != nil {
			k.tidy()
		}
	})
}

func (k *standalone) tidy() {
	now, t := k.now(), k.table
	for more := true; more; {
		t.Lock()
		more = t.expire(now)
		k.unlock()
	}
	t.Lock()
	defer k.unlock()
	t.dropOrphans()
	if k.tidying = false; len(t.slots) > 0 {
		k.keepTidy()
	}
}

func (k *standalone) room(context.Context) error {
	k.table.Lock()
	defer k.unlock()
	if !k.table.admits(k.now()) {
		return errTotal
	}
	return nil
}

func (k *standalone) open(ctx context.Context, frame []byte, draft *record) (place, record, error) {
	id, now, t := keyedID(k.key[:], frame), k.now(), k.table
	t.Lock()
	defer k.unlock()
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
	k.noteUse(ctx, s, now)
	return inTable{ctx, k, s}, s.record, nil
}

// noteUse needs the table's lock.
func (k *standalone) noteUse(ctx context.Context, s *slot, now int64) {
	if !k.m.Passive(ctx) {
		s.record.lastUse = max(s.record.lastUse, now)
	}
	k.table.extend(s, s.record.deadline(k.timeout(nil)))
}

// live runs f under the table's lock, unless the session has ended.
func (k *standalone) live(s *slot, f func(*table) error) error {
	now, t := k.now(), k.table
	t.Lock()
	defer k.unlock()
	if err := t.check(s, now); err != nil {
		return err
	}
	return f(t)
}

// ended is the [attach.Filter] for a login's notes. The sessions of other nodes
// count as ended, as they do for the client.
func (k *standalone) ended(owners []string) []string {
	now, t := k.now(), k.table
	t.Lock()
	defer k.unlock()
	return k.group.ended(owners, func(owner string) bool { return t.byOwner[owner] != nil && t.check(t.byOwner[owner], now) == nil })
}

// inTable is the place of a stand-alone session.
type inTable struct {
	ctx context.Context // the request's
	k   *standalone
	s   *slot
}

func (p inTable) parent() *reseal.Session { return nil }

func (p inTable) load() (r record, err error) {
	err = p.k.live(p.s, func(*table) error {
		r = p.s.record
		return nil
	})
	return r, err
}

func (p inTable) apply(c changes) error {
	return p.k.live(p.s, func(*table) error { return p.s.record.apply(c, false) })
}

func (p inTable) move(frame []byte) error {
	id := keyedID(p.k.key[:], frame)
	return p.k.live(p.s, func(t *table) error {
		delete(t.slots, p.s.key)
		t.remove(t.slots[id], reseal.ErrRevoked)
		p.s.key, p.s.record.id, t.slots[id] = id, id, p.s
		return nil
	})
}

func (p inTable) end() error {
	var owner string
	err := p.k.live(p.s, func(t *table) error {
		owner = p.s.owner
		t.remove(p.s, reseal.ErrRevoked)
		return nil
	})
	if owner != "" {
		if login, err := p.k.m.Session(p.ctx); err == nil {
			attach.Release(p.k.m, login, func(owners []string) []string {
				return p.k.group.ended(owners, func(other string) bool { return other != owner })
			})
		}
	}
	return err
}

// attachments are in the request's login if it has one. Several users may send the
// same identifiers, and none of them may get another's session at a backend.
func (p inTable) attachments() (place attach.Place, err error) {
	place = attach.Place{Notes: p, Ended: p.k.ended}
	if login, err := p.k.m.Session(p.ctx); err == nil {
		place.Notes = login
	}
	err = p.k.live(p.s, func(t *table) error {
		if p.s.owner == "" {
			p.s.owner = p.k.group.owner(p.s.record.handle)
			t.byOwner[p.s.owner] = p.s
		}
		place.Owners, place.Key = []string{p.s.owner}, p.s.owner
		return nil
	})
	return place, err
}

// Note implements [attach.Notes].
func (p inTable) Note(name string) (values []string) {
	_ = p.k.live(p.s, func(*table) error { // a session that has ended has none
		values = p.s.notes.Note(name)
		return nil
	})
	return values
}

// UpdateNote implements [attach.Notes].
func (p inTable) UpdateNote(name string, update func([]string) ([]string, error)) error {
	return p.k.live(p.s, func(*table) error {
		if p.s.notes == nil {
			p.s.notes = notes{}
			p.k.keepTidy()
		}
		return p.s.notes.UpdateNote(name, update)
	})
}
