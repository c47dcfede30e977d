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
}

// Save implements [Store].
func (w *Whole) Save(ctx context.Context, r Revision) (*lifecycle.State, error) {
	needed := w.isNeeded(r)
	mayWait := w.Rules.WriteBehind && !r.Cookie.Spilled && (!r.Kind.IssuesID() || w.Rules.Recovery && !w.Counted)
	queued, err := w.Open(w.DB.Queued(r.IDHash)) // by an entry that was evicted
	if err == nil {
		joined, err := w.Rules.Join(&lifecycle.Copies{Own: r.State, Row: queued.WithRow(nil)})
		if err != nil {
			return nil, err
		}
		r.State = joined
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
	if mayWait {
		err = w.DB.Enqueue(later)
	} else {
		var verdict error
		err = w.DB.Call(ctx, func(ctx context.Context) error {
			err := w.DB.Store.Save(ctx, []store.Row{row})
			if err != nil {
				return err
			}
			needed = needed && r.Kind != lifecycle.Renewed // The old row may name it by now, so it must hold.
			saved, verdict, err = w.completeNow(ctx, r, row)
			return err
		})
		if verdict != nil {
			return nil, verdict
		}
	}
	switch {
	case err == nil:
		return saved, nil
	case needed:
		return nil, fmt.Errorf("%w: %w", refusal.ErrStoreDown, err)
	}
	w.DB.Offer(later)
	return r.State, nil
}

// completeNow spares a login the reading back: no other node knows its ID yet.
func (w *Whole) completeNow(ctx context.Context, r Revision, row store.Row) (st *lifecycle.State, verdict, err error) {
	if r.Kind != lifecycle.Started {
		return w.complete(ctx, r, row)
	}
	return r.WithRow(knowledgeOf(row, r.Revision)), nil, nil
}

// complete follows the saving of a revision's row. The verdict is a refusal or
// [lifecycle.ErrTooLarge]: no fault of the store, and no use to try again.
func (w *Whole) complete(ctx context.Context, r Revision, row store.Row) (st *lifecycle.State, verdict, err error) {
	r.State, err = w.settle(ctx, r.Session, row)
	if err == nil && r.Kind == lifecycle.Renewed {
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
		return !w.Rules.Recovery || r.Cookie.Spilled || r.Local.Size() > 0 || w.Rules.Awaits(r.State) != 0
	}
	return !w.Rules.Recovery || r.Cookie.Spilled || r.WritesLocal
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
			if s, err := w.Open(row); err == nil && !s.Flags.Has(recovery.Partial) && len(s.Successors) == 0 && !yield(s, nil) {
				return
			}
		}
	}
}
