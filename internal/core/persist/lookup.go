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

// retryRead is how soon a node reads again what the store could not tell it.
const retryRead = 1000

// A Lookup is what a node has of one ID when it asks for the row.
type Lookup struct {
	ID     [16]byte
	Copies lifecycle.Copies
	Fault  error // why the browser's cookies gave no copy
	Effort *refusal.Effort
	Now    int64

	// Of the cached copy: its latest use, and from when its next read is counted. 0 asks for one.
	LastUse, ReadAt int64
}

// Found is the database's answer. It is zero if no read was due.
type Found struct {
	State   *lifecycle.State // nil if there is no row
	LastUse int64
	// ReadAt is for the next Lookup, if the node accepts this copy.
	ReadAt int64
	// Err refuses the request.
	Err error
}

// Load implements [Store].
func (w *Whole) Load(ctx context.Context, l Lookup) Found {
	if !w.mayRead(&l) {
		return Found{}
	}
	known, _ := w.Rules.Join(&l.Copies)
	if !w.isDue(&l, known) {
		return Found{}
	}
	stored, err := w.read(ctx, &l, known)
	found := Found{State: stored.State, LastUse: stored.LastUse, Err: w.refusalFor(&l, known, stored.State, err)}
	if found.Err != nil {
		return found
	}
	found.ReadAt = l.Now
	l.Copies.Row = stored.State
	joined, _ := w.Rules.Join(&l.Copies)
	if err != nil || joined != nil && l.Now <= w.Rules.Awaits(joined) {
		found.ReadAt -= max(0, w.Reread-retryRead)
	}
	return found
}

// mayRead is false for a damaged cookie, which is refused on every node.
func (w *Whole) mayRead(l *Lookup) bool {
	return l.Fault == nil || l.Copies.Own == nil && (l.Fault == refusal.ErrUnknownID || l.Fault == refusal.ErrOtherID) //nolint:errorlint // never wrapped here
}

// isDue reports whether the row may have more than the cached copy, going by the time and
// by what the cookies add to that.
func (w *Whole) isDue(l *Lookup, known *lifecycle.State) bool {
	cached, sinceRead := l.Copies.Own, l.Now-l.ReadAt
	switch {
	case cached == nil || known == nil || w.Reread == 0 || sinceRead >= w.Reread:
		return true
	case known.Revision != cached.Revision || w.Rules.Lacks(cached, l.Copies.Cookie) || w.Rules.LeavesOut(l.Copies.Patches, cached):
		return true
	}
	return sinceRead >= retryRead && w.Rules.SeemsUnused(cached, l.LastUse, l.Now) // It may have had a Touch elsewhere.
}

// refusalFor returns why a read refuses the request, if it does. A store that is down
// refuses none whose other copies suffice.
func (w *Whole) refusalFor(l *Lookup, known, stored *lifecycle.State, failure error) error {
	switch {
	case errors.Is(failure, refusal.ErrRevoked), known == nil && stored == nil:
		return failure
	case !w.Rules.Lacks(l.Copies.Own, l.Copies.Cookie):
		return nil
	case stored == nil && failure == nil:
		return refusal.ErrLostRow
	case stored == nil || stored.Revision < l.Copies.Cookie.Revision:
		return refusal.ErrStoreDown
	}
	return nil
}

// read returns the stored session with what this node has queued for it, which is
// zero if there is none. While the store is down, the queued one comes with the error.
func (w *Whole) read(ctx context.Context, l *Lookup, known *lifecycle.State) (Session, error) {
	id := recovery.HashID(l.ID)
	queued := w.DB.Queued(id) // first, since it may be written and forgotten meanwhile
	row, err := w.fetch(ctx, l, id, known == nil)
	if row.Ended || queued.Ended {
		return Session{}, refusal.ErrRevoked
	}

	s, fault := w.openFor(known, row)
	switch {
	case isRetired(row) && fault == nil:
		return s, refusal.ErrRenewed
	case s.State != nil && s.Flags.Has(recovery.Partial):
		s = Session{}
	case len(s.Successors) > 0:
		s.State = s.WithRow(nil) // A write must not replace this row, but follow it to the successor.
	}
	own, _ := w.openFor(known, queued)
	if own.State == nil {
		return s, cmp.Or(err, fault)
	}
	own.State, _ = w.Rules.Join(&lifecycle.Copies{Own: own.WithRow(nil), Row: s.State}) // The store may not have it yet.
	own.LastUse = max(own.LastUse, s.LastUse)
	return own, err
}

// fetch returns the zero row if there is none. A guess is an ID that nothing vouches for.
func (w *Whole) fetch(ctx context.Context, l *Lookup, id [16]byte, guess bool) (row store.Row, err error) {
	switch {
	case l.Copies.Own != nil:
		row, err = w.DB.Reload(ctx, id)
	case l.Effort.Spend(refusal.StoreRead) != nil:
		return store.Row{}, refusal.ErrTooManyTries
	case w.Reread == 0:
		row, err = w.DB.LoadFresh(ctx, id, guess)
	default:
		row, err = w.DB.Load(ctx, id, guess)
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return store.Row{}, refusal.ErrStoreDown
	}
	return row, nil
}

// openFor returns the session of a row, unless it is another than known, which may be nil.
func (w *Whole) openFor(known *lifecycle.State, row store.Row) (Session, error) {
	if row.Sealed == nil {
		return Session{}, nil
	}
	s, err := w.Open(row)
	if err != nil || known != nil && !s.SameSession(known) {
		return Session{}, err
	}
	return s, nil
}
