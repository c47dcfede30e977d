package persist

import (
	"cmp"
	"context"
	"errors"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/store"
)

const (
	// retryRead is how soon a node reads again what the store could not tell it.
	retryRead = 1000

	// A request may cause 64 decryptions, and a read counts for 8 of them.
	maxEffort, readEffort = 64, 8
)

// Effort bounds the work that the cookies of one request can cause.
type Effort int8

// Spend reports whether the request may cause n more decryptions.
func (e *Effort) Spend(n Effort) bool {
	*e = min(*e, maxEffort) + n
	return *e <= maxEffort
}

// A Lookup is the search for the session of one ID.
type Lookup struct {
	ID     [16]byte
	Now    int64
	Effort *Effort

	Cached *lifecycle.State // the node's copy, or nil
	ReadAt int64            // from when the next read of that is counted; 0 asks for one

	State *lifecycle.State // the best copy so far, or nil
	// Spilled is the revision of a cookie that lacks the session's text, or 0.
	Spilled uint64
	Err     error // the refusal so far

	LastUse int64 // by the database's word
	Loaded  bool  // the database had all that State has
}

// Complete implements [Store].
func (w *Whole) Complete(ctx context.Context, l Lookup) Lookup {
	if !w.needsRead(&l) {
		return l
	}
	stored, err := w.read(ctx, &l)
	l.LastUse = stored.LastUse
	switch {
	case errors.Is(err, refusal.ErrRevoked):
		l.State, l.Err = cmp.Or(l.State, stored.State), err // a logout needs the state
		return l                                            // it stays due for a read, until the record is here
	case l.State == nil && stored.State == nil:
		l.Err = cmp.Or(err, l.Err)
		return l
	case stored.State == nil && err == nil && l.Spilled != 0:
		l.Err = refusal.ErrLostRow
	case l.Spilled != 0 && (stored.State == nil || stored.Revision < l.Spilled):
		l.Err = refusal.ErrStoreDown
	case l.State == nil || l.State.Flags.Has(recovery.Partial):
		if l.State != nil {
			stored.Slot, stored.Spilled, stored.Size = l.State.Slot, true, l.State.Size
		}
		l.State, l.Spilled, l.Err, l.Loaded = stored.State, 0, nil, true
	case stored.State != nil:
		l.State, l.Spilled, l.Loaded = w.Rules.Merge(l.State, stored.State), 0, stored.Revision >= l.State.Revision
	}
	if l.ReadAt = l.Now; err != nil || l.Now <= w.Rules.Awaits(l.State) {
		l.ReadAt -= max(0, w.Reread-retryRead)
	}
	return l
}

func (w *Whole) needsRead(l *Lookup) bool {
	if l.Err != nil { // a damaged cookie is refused on every node
		return l.State == nil && (!w.Rules.Recovery || l.Err == refusal.ErrUnknownID || l.Err == refusal.ErrOtherID) //nolint:errorlint // never wrapped here
	}
	return l.State != l.Cached || l.Spilled != 0 || w.Reread == 0 || l.Now-l.ReadAt >= w.Reread
}

// read returns the stored session with what this node has queued for it, which is
// zero if there is none. While the store is down, the queued one comes with the error.
func (w *Whole) read(ctx context.Context, l *Lookup) (Session, error) {
	id := recovery.HashID(l.ID)
	queued := w.DB.Queued(id) // first, since it may be written and forgotten meanwhile
	var row store.Row
	var err error
	switch guess := l.State == nil; {
	case l.Cached != nil:
		row, err = w.DB.Reload(ctx, id)
	case !l.Effort.Spend(readEffort):
		return Session{}, refusal.ErrTooManyTries
	case w.Reread == 0:
		row, err = w.DB.LoadFresh(ctx, id, guess)
	default:
		row, err = w.DB.Load(ctx, id, guess)
	}
	if errors.Is(err, store.ErrNotFound) {
		err = nil
	} else if err != nil {
		err = refusal.ErrStoreDown
	}
	if row.Ended || queued.Ended {
		return Session{}, refusal.ErrRevoked
	}

	s, fault := w.openFor(l, row)
	switch {
	case isRetired(row) && fault == nil:
		return s, refusal.ErrRenewed
	case s.State != nil && s.Flags.Has(recovery.Partial):
		s = Session{}
	case len(s.Successors) > 0:
		s.Row = nil // a write must not replace this row, but follow it to the successor
	}
	if own, _ := w.openFor(l, queued); own.State != nil {
		own.Row = nil // the store may not have it yet
		if s.State != nil {
			own.State, own.LastUse = w.Rules.Merge(s.State, own.State), max(s.LastUse, own.LastUse)
		}
		return own, err
	}
	return s, cmp.Or(err, fault)
}

// openFor returns the session of a row, unless it is another than the lookup's.
func (w *Whole) openFor(l *Lookup, row store.Row) (Session, error) {
	if row.Sealed == nil {
		return Session{}, nil
	}
	s, err := w.open(row)
	if err != nil || l.State != nil && !s.SameSession(l.State) {
		return Session{}, err
	}
	return s, nil
}
