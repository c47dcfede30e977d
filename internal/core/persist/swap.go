package persist

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/store"
)

// A store keeps the row with the higher revision, and of two equal ones the first.
// That makes a compare-and-swap: all who have read one row give their own the same
// revision, so one of them wins, and the others learn of it by reading it back.

const (
	// firstRevision is that of a row whose writer knows of none. It replaces nothing.
	firstRevision = 1
	// renewedRevision is the highest that the row of a renewed ID can have.
	renewedRevision = math.MaxUint64
	maxSuccessors   = 8
	// maxSwaps bounds the tries of one write. In each round some node's succeeds.
	maxSwaps = 64
)

var errContended = errors.New("too many nodes write one session at once")

// rowOf returns the row that takes the place of the one that s knows.
func (w *Whole) rowOf(s Session) (store.Row, error) {
	row, err := w.seal(s)
	row.Revision = firstRevision
	if s.Row != nil {
		row.Revision = s.Row.Next
	}
	return row, err
}

// settle follows the saving of a row for s. It returns s with all that the store
// has, once the store has all of s. If the ID was renewed meanwhile, the write goes
// to the new one's row.
func (w *Whole) settle(ctx context.Context, s Session, saved store.Row) (*lifecycle.State, error) {
	for range maxSwaps {
		row, stored, err := w.load(ctx, s.IDHash)
		switch {
		case errors.Is(err, store.ErrNotFound):
			return s.State, nil // it has expired already
		case err != nil:
			return nil, err
		case len(stored.Successors) > 0:
			return s.State, w.forward(ctx, s, stored.Successors)
		case stored.State == nil || stored.Flags.Has(recovery.Partial):
			return nil, refusal.ErrRevoked // ended, or renewed by a node that names no successor
		}
		joined, err := w.Rules.Join(&lifecycle.Copies{Own: s.State, Row: stored.State})
		if err != nil || bytes.Equal(row.Sealed, saved.Sealed) || w.hasAll(stored.State, s.State) {
			return joined, err
		}
		s.State = joined.WithRow(stored.Row)
		saved, err = w.save(ctx, s)
		if err != nil {
			return nil, err
		}
	}
	return nil, errContended
}

// hasAll reports whether a stored state needs nothing of another.
func (w *Whole) hasAll(stored, other *lifecycle.State) bool {
	joined, err := w.Rules.Join(&lifecycle.Copies{Own: stored, Row: other})
	return err == nil && joined.SameContent(stored)
}

// withRelative returns st with what carries over from a row of another ID, or st itself.
func (w *Whole) withRelative(st, relative *lifecycle.State) *lifecycle.State {
	joined, _ := w.Rules.Join(&lifecycle.Copies{Own: st, Relative: relative})
	return cmp.Or(joined, st)
}

// forward adds what was written under an earlier ID to the rows of later ones.
func (w *Whole) forward(ctx context.Context, earlier Session, ids [][16]byte) error {
	for tries := 0; len(ids) > 0; tries++ {
		_, s, err := w.load(ctx, ids[0])
		switch {
		case tries == maxSwaps:
			return errContended
		case err != nil && !errors.Is(err, store.ErrNotFound):
			return err
		case s.State == nil || len(s.Successors) > 0: // if the session has ended, so has its write
			ids = slices.Concat(ids[1:], s.Successors)
			continue
		}
		merged := w.withRelative(s.State, earlier.State)
		if merged == s.State {
			ids = ids[1:]
			continue
		}
		s.State, s.Subject = merged, earlier.Subject
		if _, err := w.save(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

// handOver makes the row of a renewed ID name its successor, so that no write is
// left behind in it. Unless the ID reads on through a grace, it then retires the
// row. It returns next with what that row had beyond it.
func (w *Whole) handOver(ctx context.Context, old *lifecycle.State, next Session, readsOn bool) (*lifecycle.State, error) {
	for range maxSwaps {
		row, stored, err := w.load(ctx, old.IDHash)
		if errors.Is(err, store.ErrNotFound) {
			stored.State = &lifecycle.State{Session: old.Outline()}
		} else if err != nil || stored.State == nil {
			return next.State, err
		}
		// The new row comes first: it must have the old one's content before that is dropped.
		next.State, err = w.inherit(ctx, next, stored)
		if err != nil {
			return nil, err
		}
		named, full := slices.Contains(stored.Successors, next.IDHash), len(stored.Successors) >= maxSuccessors
		if row.Revision == renewedRevision || named && (readsOn || isRetired(row)) || !named && full {
			return next.State, nil
		}
		if !named {
			stored.Successors = append(stored.Successors, next.IDHash)
		}
		if named || isRetired(row) {
			stored.State = &lifecycle.State{Session: stored.Outline(), Row: &lifecycle.Row{Next: w.retiredRevision(len(stored.Successors))}}
		}
		if _, err := w.save(ctx, stored); err != nil {
			return nil, err
		}
	}
	return nil, errContended
}

// inherit stores next with what an old ID's row has, or has passed on to other successors.
func (w *Whole) inherit(ctx context.Context, next, old Session) (*lifecycle.State, error) {
	merged := w.withRelative(next.State, old.State)
	for _, id := range old.Successors {
		if id == next.IDHash {
			continue
		}
		if _, sibling, err := w.load(ctx, id); sibling.State != nil {
			merged = w.withRelative(merged, sibling.State)
		} else if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
	}
	if merged == next.State {
		return merged, nil
	}
	next.State = merged
	saved, err := w.save(ctx, next)
	if err != nil {
		return nil, err
	}
	return w.settle(ctx, next, saved)
}

// A retired row has no text. It refuses its ID, and names the session for a logout
// that comes with that. No write outranks it, but one with more successors does.
func isRetired(row store.Row) bool { return row.Revision > renewedRevision-maxSuccessors }

func (w *Whole) retiredRevision(successors int) uint64 {
	if !w.Rules.Recovery {
		return renewedRevision // the only one that the first release knows
	}
	return renewedRevision - maxSuccessors + uint64(successors)
}

func (w *Whole) save(ctx context.Context, s Session) (store.Row, error) {
	row, err := w.rowOf(s)
	if err != nil {
		return row, err
	}
	return row, w.DB.Store.Save(ctx, []store.Row{row})
}

// load returns a row, and its session unless it has ended.
func (w *Whole) load(ctx context.Context, id [16]byte) (row store.Row, s Session, err error) {
	row, err = w.DB.Store.Load(ctx, id)
	if err == nil && !row.Ended {
		s, err = w.Open(row)
	}
	return row, s, err
}
