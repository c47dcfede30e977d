package reseal

import (
	"errors"
	"fmt"

	"github.com/reseal-go/reseal/internal/cookie"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/sealer"
	"github.com/reseal-go/reseal/store"
)

// idNote exists only inside a stored session. It holds the ID and the slot,
// which a node that preloads the session has no request to learn from.
const idNote = "id"

// row returns what the database keeps of a session: all of it, or enough to list it.
func (m *Manager) row(e *entry, st *state) (store.Row, error) {
	session := partial(st.Session)
	if m.whole {
		id := e.ID()
		session = st.Session
		err := put(&session.Notes, idNote, []string{string(append(id[:], byte(e.Slot)))})
		if err == nil {
			session.Attributes, err = recovery.NewAttributes(st.AllAttributes(), func(string) bool { return true })
		}
		if err != nil {
			return store.Row{}, tooLargeInAll(st.AllAttributes())
		}
	}
	sealed, err := m.rowCodec.Seal(nil, &session)
	if errors.Is(err, recovery.ErrTooLarge) {
		return store.Row{}, tooLargeInAll(st.AllAttributes())
	} else if err != nil {
		return store.Row{}, sealingError(st, err)
	}
	lastUse := max(e.LastUse.Load(), st.Written)
	row := store.Row{
		ID: st.IDHash, Revision: st.Revision, Sealed: sealed, LastUse: lastUse,
		// The row hears of a use only once per refresh interval, and perhaps late.
		Expires: min(m.rules.Expiry(st), m.rules.IdleAt(st, lastUse+m.rules.RefreshInterval(st)+m.lag)) + m.rules.Skew + m.allowance,
	}
	if m.index != nil && m.listed(st) {
		row.Subject = e.Keys.Subject
	}
	return row, nil
}

func partial(s recovery.Session) recovery.Session {
	s.Flags |= recovery.Partial
	s.Attributes, s.Notes = recovery.Attributes{}, recovery.Attributes{}
	return s
}

// openRow returns a stored session as an entry that is not yet cached. That of
// a row which only lists a session is partial, and has no ID.
func (m *Manager) openRow(row store.Row, now int64) (*entry, error) {
	session, err := m.rowCodec.Open(row.Sealed)
	if errors.Is(err, sealer.ErrUnknownKey) {
		return nil, ErrUnknownKey
	}
	if err != nil || session.IDHash != row.ID {
		return nil, errBadRow
	}
	st := &state{Session: session, Size: len(row.Sealed)}
	var id [16]byte
	var slot cookie.Slot
	if !st.Flags.Has(recovery.Partial) {
		note, _ := st.Notes.First(idNote)
		if copy(id[:], note); len(note) != len(id)+1 || recovery.HashID(id) != row.ID {
			return nil, errBadRow
		}
		slot, st.Notes = cookie.Slot(note[len(id)]&1), st.Notes.Without(idNote)
		if err := m.setAttributes(st, st.AllAttributes()); err != nil {
			return nil, fmt.Errorf("%w: %w", errBadRow, err)
		}
	}
	e := m.rules.NewEntry(id, st, slot)
	e.ReadAt.Store(now)
	if row.LastUse <= now+m.rules.Skew {
		e.LastUse.Raise(row.LastUse)
	}
	return e, nil
}
