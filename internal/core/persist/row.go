package persist

import (
	"cmp"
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
	var session recovery.Session
	var errID, errAttributes, errSuccessor error
	if r.Rules.Stored && !s.Flags.Has(recovery.Partial) {
		session = r.Rules.ForStore(s.State).Session
		session.Notes, errID = session.Notes.With(idNote, []string{string(s.ID[:]) + string([]byte{s.Slot})})
		for name, values := range s.Local.All() {
			if session.Attributes, errAttributes = session.Attributes.With(name, values); errAttributes != nil {
				break
			}
		}
	} else {
		session, errAttributes = r.Rules.TaggedOutline(s.State)
	}
	if len(s.Successors) > 0 {
		hashes := []string{string(s.IDHash[:])} // or the first release would hand the note on to a new ID
		for _, hash := range s.Successors {
			hashes = append(hashes, string(hash[:]))
		}
		session.Notes, errSuccessor = session.Notes.With(successorNote, hashes)
	}
	if cmp.Or(errID, errAttributes, errSuccessor) != nil {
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

// open returns the session of a row. If the row only lists it, it is partial and has no ID.
func (r *Rows) open(row store.Row) (Session, error) {
	session, err := r.Codec.Open(row.Sealed)
	if errors.Is(err, sealer.ErrUnknownKey) {
		return Session{}, refusal.ErrUnknownKey
	}
	if err != nil || session.IDHash != row.ID {
		return Session{}, refusal.ErrBadRow
	}
	st := &lifecycle.State{Session: session, Size: len(row.Sealed)}
	s := Session{State: st, LastUse: st.Written}
	hashes, _ := st.Notes.Values(successorNote)
	for i, hash := range hashes {
		if i > 0 && len(hash) == 16 && hashes[0] == string(row.ID[:]) {
			s.Successors = append(s.Successors, [16]byte([]byte(hash)))
		}
	}
	st.Notes = st.Notes.Without(successorNote)
	st.Row = knowledgeOf(row, st)
	st.CopyIdentity()
	if !st.Flags.Has(recovery.Partial) {
		note, _ := st.Notes.First(idNote)
		if copy(st.ID[:], note); len(note) != len(st.ID)+1 || recovery.HashID(st.ID) != row.ID {
			return Session{}, refusal.ErrBadRow
		}
		st.Slot, st.Notes = note[len(st.ID)]&1, st.Notes.Without(idNote)
		if err := r.Rules.SetAttributes(st, st.AllAttributes()); err != nil {
			return Session{}, fmt.Errorf("%w: %w", refusal.ErrBadRow, err)
		}
	}
	if row.LastUse <= r.Now()+r.Rules.Skew {
		s.LastUse = max(s.LastUse, row.LastUse)
	}
	return s, nil
}

// knowledgeOf returns what a state that has all of a row knows of it. The next row
// outranks this one's state too, as a node of the first release may store that again.
func knowledgeOf(row store.Row, st *lifecycle.State) *lifecycle.Row {
	return &lifecycle.Row{Revision: st.Revision, Next: max(row.Revision, st.Revision) + 1}
}

// ended returns the row that keeps a late write from bringing st back.
func (r *Rows) ended(st *lifecycle.State) store.Row {
	return store.Row{ID: st.IDHash, Ended: true, Expires: min(r.Now()+r.Rules.StoreLag, st.Expires) + r.Rules.Skew}
}
