package persist

import (
	"errors"
	"fmt"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/sealer"
	"github.com/reseal-go/reseal/store"
)

// These notes exist only inside a row.
const (
	// idNote holds the ID and the slot, which a node that preloads the session has
	// no request to learn from.
	idNote        = "id"
	successorNote = "successor"
)

// reportLag is how long a row outlasts its session, so that its end is reported.
const reportLag = 5 * 60_000

// Rows turns sessions into the rows of a DB, and back.
type Rows struct {
	DB    *DB
	Codec *recovery.Codec
	Rules *lifecycle.Rules
	Now   func() int64
}

// seal returns the row of s: all of the session if it is stored, and otherwise
// enough to list it.
func (r *Rows) seal(s Session) (store.Row, error) {
	session, err := r.contentOf(s)
	if err != nil {
		return store.Row{}, lifecycle.TooLargeInAll(s.AllAttributes())
	}
	sealed, err := r.Codec.Seal(nil, &session)
	if errors.Is(err, recovery.ErrTooLarge) {
		return store.Row{}, lifecycle.TooLargeInAll(s.AllAttributes())
	} else if err != nil {
		return store.Row{}, lifecycle.SealingError(s.State, err)
	}
	rules, lastUse := r.Rules, max(s.LastUse, s.Written)
	row := store.Row{
		ID: s.IDHash, Revision: s.Revision, Sealed: sealed, LastUse: lastUse,
		// The row learns of a use only once per refresh interval, and perhaps late.
		Expires: rules.Deadline(s.State, lastUse+rules.RefreshInterval(s.State)+rules.StoreLag) + rules.Skew + rules.Allowance,
	}
	if rules.Stored && rules.ReportsEnds && len(s.Successors) == 0 {
		row.Expires = s.Expires + rules.Skew + max(rules.Allowance, reportLag)
	}
	if !rules.Stored && session.Notes.Size() > 0 {
		row.Revision++ // its tags must replace a row from before the index
	}
	if rules.Listed(s.State) && len(s.Successors) == 0 {
		row.Subject = s.Subject
	}
	return row, nil
}

// contentOf returns what a row seals. It fails only if that is too large.
func (r *Rows) contentOf(s Session) (session recovery.Session, err error) {
	if r.Rules.Stored && !s.IsOutline() {
		session, err = r.wholeSession(s.State)
	} else {
		session, err = r.Rules.TaggedOutline(s.State)
	}
	if err != nil || len(s.Successors) == 0 {
		return session, err
	}
	hashes := []string{string(s.IDHash[:])} // or the first release would hand the note on to a new ID
	for _, hash := range s.Successors {
		hashes = append(hashes, string(hash[:]))
	}
	session.Notes, err = session.Notes.With(successorNote, hashes)
	return session, err
}

func (r *Rows) wholeSession(st *lifecycle.State) (session recovery.Session, err error) {
	st, err = r.Rules.ForStore(st)
	if err != nil {
		return session, err
	}
	session = st.Session
	for name, values := range st.Local.All() {
		session.Attributes, err = session.Attributes.With(name, values)
		if err != nil {
			return session, err
		}
	}
	session.Notes, err = session.Notes.With(idNote, []string{string(st.ID[:]) + string([]byte{st.Cookie.Slot})})
	return session, err
}

// Open returns the session of a row. If the row only lists it, it is an outline and has no ID.
func (r *Rows) Open(row store.Row) (Session, error) {
	session, err := r.Codec.Open(row.Sealed)
	if errors.Is(err, sealer.ErrUnknownKey) {
		return Session{}, refusal.ErrUnknownKey
	}
	if err != nil || session.IDHash != row.ID {
		return Session{}, refusal.ErrBadRow
	}
	s := Session{LastUse: session.Written, Successors: successorsIn(&session)}
	if row.LastUse <= r.Now()+r.Rules.Skew {
		s.LastUse = max(s.LastUse, row.LastUse)
	}
	note, _ := session.Notes.First(idNote)
	session.Notes = session.Notes.Without(successorNote).Without(idNote)
	session.CopyIdentity()
	st := lifecycle.State{Session: session, Row: knowledgeOf(row, session.Revision), Cookie: lifecycle.Cookie{Size: int32(len(row.Sealed))}}
	s.State = &st
	if st.IsOutline() {
		return s, nil
	}

	copy(st.ID[:], note)
	if len(note) != len(st.ID)+1 || recovery.HashID(st.ID) != row.ID {
		return Session{}, refusal.ErrBadRow
	}
	st.Cookie.Slot = note[len(st.ID)] & 1
	st.Attributes, st.Local, err = r.Rules.SortAttributes(st.AllAttributes())
	if err != nil {
		return Session{}, fmt.Errorf("%w: %w", refusal.ErrBadRow, err)
	}
	return s, nil
}

func successorsIn(session *recovery.Session) (ids [][16]byte) {
	hashes, _ := session.Notes.Values(successorNote)
	if len(hashes) == 0 || hashes[0] != string(session.IDHash[:]) {
		return nil
	}
	for _, hash := range hashes[1:] {
		if len(hash) == 16 {
			ids = append(ids, [16]byte([]byte(hash)))
		}
	}
	return ids
}

// knowledgeOf returns what a state that has all of a row knows of it. The next row
// outranks this one's state too, as a node of the first release may store that again.
func knowledgeOf(row store.Row, revision uint64) *lifecycle.Row {
	return &lifecycle.Row{Revision: revision, Next: max(row.Revision, revision) + 1}
}

// ended returns the row that keeps a late write from bringing st back.
func (r *Rows) ended(st *lifecycle.State) store.Row {
	return store.Row{ID: st.IDHash, Ended: true, Expires: min(r.Now()+r.Rules.StoreLag, st.Expires) + r.Rules.Skew}
}
