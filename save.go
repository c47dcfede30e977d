package reseal

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/reseal-go/reseal/internal/lifecycle"
	"github.com/reseal-go/reseal/store"
)

// save writes a new revision to the database. Old is nil under a new ID. A
// change that the recovery cookie carries in full succeeds without the store.
func (q *request) save(e *entry, next, old *state) error {
	m := q.m
	if !m.hasRow(next) {
		return nil
	}
	if !m.whole && old != nil && !next.SameText(old) {
		// A listing has no attributes. But a write stands in for the activity
		// cookie, and so must tell of the use as often as that would.
		if every := m.rules.RefreshInterval(next); every > 0 && next.Written/every != old.Written/every {
			m.touch(e, next)
		}
		return nil
	}
	needed := m.whole && (!m.recovery || next.Spilled || !m.localKept(next, old))
	if next.Source == lifecycle.CookieOnly || m.lacksStored(next) && !needed {
		// The store's attributes are unknown, and this write would erase them.
		if needed {
			return errStoreDown
		}
		return nil
	}
	next.Source = lifecycle.Complete
	row, err := m.row(e, next)
	if err != nil {
		return err
	}
	if m.writeBehind && !next.Spilled && (old != nil || m.recovery && m.limit.Sessions == 0) {
		err = m.db.Enqueue(q.Context, row)
	} else {
		err = m.db.Save(q.Context, row)
	}
	switch {
	case err != nil && needed:
		e.Spent = next.Revision // the write may have been stored all the same
		return fmt.Errorf("%w: %w", errStoreDown, err)
	case err != nil:
		m.db.Offer(row)
	}
	e.ReadAt.Store(next.Written)
	return nil
}

// lacksStored reports whether the store, or another node's queue, may have
// unpersisted attributes that st lacks.
func (m *Manager) lacksStored(st *state) bool {
	return st.Source == lifecycle.CookieOnly || st.Source == lifecycle.StoreBehind && m.writeBehind
}

// localKept reports whether the store has next's unpersisted attributes already.
func (m *Manager) localKept(next, old *state) bool {
	if old != nil {
		return next.Local == old.Local
	}
	return next.Local.Size() == 0 && (next.Source == lifecycle.Complete || m.persistAll)
}

func (m *Manager) hasRow(st *state) bool { return m.db != nil && (m.whole || m.listed(st)) }

// touch tells the database of a use, and restores a row that it has lost.
func (m *Manager) touch(e *entry, st *state) {
	if m.hasRow(st) && st.Source == lifecycle.Complete {
		if row, err := m.row(e, st); err == nil {
			m.db.Offer(row)
		}
	}
}

// savePause seals a pause that some route would refuse. The row is about to
// tell of the use that ended the pause, and would otherwise hide it.
func (q *request) savePause(e *entry, now int64) {
	timeout, pause, st := q.m.rules.RouteTimeout(), e.Pause.Load(), e.State()
	if timeout == 0 || pause < timeout || pause <= st.Pause || !q.m.hasRow(st) {
		return
	}
	_ = q.write(e, now, func(st *state) error { // if it fails, the node and the activity cookie still know
		st.Pause = max(st.Pause, pause)
		return nil
	})
}

// endRow empties the row of a session that was revoked. It need not be waited
// for, since the revocation record refuses the session.
func (m *Manager) endRow(st *state) {
	if m.hasRow(st) {
		m.db.Offer(m.endedRow(st))
	}
}

// renewedRevision marks the row of an ID that was renewed. No write outranks it.
const renewedRevision = math.MaxUint64

// retireRow is endRow, but without recovery it leaves the row of a renewed ID
// enough to name its session: no cookie can, and a logout may come with that ID.
func (m *Manager) retireRow(st *state, why error) {
	if m.whole && !m.recovery && errors.Is(why, lifecycle.ErrRenewed) {
		rest, row := partial(st.Session), m.endedRow(st)
		if sealed, err := m.rowCodec.Seal(nil, &rest); err == nil {
			m.db.Offer(store.Row{ID: row.ID, Revision: renewedRevision, Sealed: sealed, Expires: row.Expires})
			return
		}
	}
	m.endRow(st)
}

// endRowNow is endRow for when the next request, on any node, may count or list
// the subject's sessions.
func (m *Manager) endRowNow(ctx context.Context, st *state) {
	if m.hasRow(st) && m.db.Save(ctx, m.endedRow(st)) != nil {
		m.endRow(st)
	}
}

func (m *Manager) endedRow(st *state) store.Row {
	return store.Row{ID: st.IDHash, Ended: true, Expires: min(m.now()+m.lag, st.Expires) + m.rules.Skew}
}
