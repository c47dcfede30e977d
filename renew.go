package reseal

import (
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// Renew gives the session a new ID and revokes the old one. All else stays,
// the lifetime too. Call it when the user's privileges change, above all when
// they drop: a node cannot always tell that a cookie is an old revision, but
// every node that has the revocation refuses the old ID.
//
// Parallel requests with the old ID are refused from then on. Renew fails as
// [Session.Set] does, or with [ErrBusy].
func (s *Session) Renew() error {
	return s.change(func(q *request, old *entry, now int64) error { return q.renew(old, now) })
}

func (q *request) renew(old *entry, now int64) error {
	m := q.m
	old.mu.Lock()
	defer old.mu.Unlock()
	was := old.state.Load()
	if err := m.checkRevocation(old, was); err != nil {
		return err
	}
	if !m.hasRoom(old.keys.Subject) {
		return ErrBusy
	}
	id, st := newID(), was.clone()
	st.IDHash, st.Pause = recovery.HashID(id), max(st.Pause, old.pause.Load())
	st.Generation++
	if err := q.stage(st, was, now); err != nil {
		return err
	}
	e := m.newEntry(id, st, q.nextSlot(st))
	e.recovered = old.recovered
	if err := q.save(e, st, nil); err != nil {
		return err
	}

	m.record(old.keys.Subject, revocation.Record{
		Kind: revocation.Renewed, Key: old.keys.Session, Mark: int64(was.Generation), Expires: was.Expires + m.skew,
	}, now)
	m.bury(old, ending{err: errRenewed})
	q.session.entry.Store(m.keep(e))
	q.issueID()
	m.emit(Event{Kind: Renewed}, e)
	return nil
}
