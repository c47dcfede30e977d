package persist

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/store"
)

// Whole is the Store of a database that keeps whole sessions.
type Whole struct {
	Listing
	// Reread is how long a node trusts its cached copy; 0 for not at all.
	Reread int64
	// Counted means that a new ID must be stored before its request goes on,
	// since other nodes count it against a limit.
	Counted bool
}

// Save implements [Store].
func (w *Whole) Save(ctx context.Context, r Revision) (*lifecycle.State, error) {
	needed, spilled := w.isNeeded(r), r.Spilled
	if queued, err := w.open(w.DB.Queued(r.IDHash)); err == nil { // by an entry that was evicted
		queued.Row = nil
		r.State = w.Rules.Merge(r.State, queued.State)
	}
	row, err := w.rowOf(r.Session)
	if err != nil {
		return nil, err
	}
	saved := r.State
	later := Write{Row: row, First: r.Kind.IssuesID(), Then: func(ctx context.Context) error {
		_, _, err := w.complete(ctx, r, row)
		return err
	}}
	if w.Rules.WriteBehind && !spilled && (!r.Kind.IssuesID() || w.Rules.Recovery && !w.Counted) {
		err = w.DB.Enqueue(later)
	} else {
		var verdict error
		err = w.DB.Call(ctx, func(ctx context.Context) (err error) {
			if err = w.DB.Store.Save(ctx, []store.Row{row}); err == nil {
				needed = needed && r.Kind != lifecycle.Renewed // the old row may name it by now, so it must hold
				saved, verdict, err = w.completeNow(ctx, r, row)
			}
			return err
		})
		if verdict != nil {
			return nil, verdict
		}
	}
	if err != nil && needed {
		return nil, fmt.Errorf("%w: %w", refusal.ErrStoreDown, err)
	} else if err != nil {
		w.DB.Offer(later)
		saved = r.State
	}
	return saved, nil
}

// completeNow spares a login the reading back: no other node knows its ID yet.
func (w *Whole) completeNow(ctx context.Context, r Revision, row store.Row) (st *lifecycle.State, verdict, err error) {
	if r.Kind != lifecycle.Started {
		return w.complete(ctx, r, row)
	}
	st = r.Clone()
	st.Row = knowledgeOf(row, st)
	return st, nil, nil
}

// complete follows the saving of a revision's row. The verdict is a refusal or
// [lifecycle.ErrTooLarge]: no fault of the store, and no use to try again.
func (w *Whole) complete(ctx context.Context, r Revision, row store.Row) (st *lifecycle.State, verdict, err error) {
	if r.State, err = w.settle(ctx, r.Session, row); err == nil && r.Kind == lifecycle.Renewed {
		r.State, err = w.handOver(ctx, r.Old, r.Session, r.OldReadsOn)
	}
	if errors.Is(err, refusal.ErrNoSession) || errors.Is(err, lifecycle.ErrTooLarge) {
		return nil, err, nil
	}
	return r.State, nil, err
}

// isNeeded reports whether the recovery cookie cannot carry a change by itself.
func (w *Whole) isNeeded(r Revision) bool {
	if r.Kind.IssuesID() {
		return !w.Rules.Recovery || r.Spilled || r.Local.Size() > 0 || w.Rules.Awaits(r.State) != 0
	}
	return !w.Rules.Recovery || r.Spilled || r.WritesLocal
}

// Touch implements [Store]. Its row replaces none, but its times count.
func (w *Whole) Touch(s Session) {
	if row, err := w.seal(s); err == nil {
		row.Revision = firstRevision
		w.DB.Offer(Write{Row: row})
	}
}

// End implements [Store]. The row of a renewed ID is its renewal's to empty.
func (w *Whole) End(st *lifecycle.State, refused error) {
	if !errors.Is(refused, refusal.ErrRenewed) {
		w.DB.Offer(Write{Row: w.ended(st)})
	}
}

// All implements [Store].
func (w *Whole) All(ctx context.Context) iter.Seq2[Session, error] {
	return func(yield func(Session, error) bool) {
		for row, err := range w.DB.Store.All(ctx) {
			if err != nil {
				yield(Session{}, err)
				return
			}
			if s, err := w.open(row); err == nil && !s.Flags.Has(recovery.Partial) && len(s.Successors) == 0 && !yield(s, nil) {
				return
			}
		}
	}
}
