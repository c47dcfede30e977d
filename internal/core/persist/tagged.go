package persist

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	// parallelLoads is how many rows one listing reads at once.
	parallelLoads = 8
	// maxPointers bounds the rows that one change writes.
	maxPointers = 256
)

// Tagged adds to a Store a pointer for each tag of a session: a row that has the tag
// for its subject, and holds the hash of the session's ID.
type Tagged struct {
	Store
	Rows *Listing
}

// Save implements [Store]. A failure only delays the pointers.
func (t Tagged) Save(ctx context.Context, r Revision) (*lifecycle.State, error) {
	saved, err := t.Store.Save(ctx, r)
	if err != nil {
		return nil, err
	}
	var tags []revocation.Tag
	if r.Kind.IssuesID() {
		tags = t.Rows.Rules.Tags(saved)
	} else {
		tags = t.Rows.Rules.NewTags(saved, r.Old)
	}
	db, pointers := t.Rows.DB, t.Rows.pointers(saved, tags[:min(len(tags), maxPointers)])
	if len(pointers) > 0 && (t.Rows.Rules.WriteBehind || !t.Rows.Awaited(r.Kind) || db.Call(ctx, func(ctx context.Context) error { return db.Store.Save(ctx, pointers) }) != nil) {
		t.Rows.offerPointers(pointers)
	}
	return saved, nil
}

// offerPointers leaves half of the queue to other writes, and a quarter more to sessions
// with few tags. A touch makes up for a pointer that it leaves out.
func (r *Rows) offerPointers(pointers []store.Row) {
	for i, pointer := range pointers {
		if queued := r.DB.Len(); queued >= r.DB.QueueSize/2 || i >= 4 && queued >= r.DB.QueueSize/4 {
			return
		}
		r.DB.Offer(Write{Row: pointer})
	}
}

// Touch implements [Store]. It also writes one of the pointers, in turn, which the
// database may have lost, or never had if the session is older than the index.
func (t Tagged) Touch(s Session) {
	t.Store.Touch(s)
	if tags := t.Rows.Rules.Tags(s.State); len(tags) > 0 {
		turn := s.LastUse / max(t.Rows.Rules.RefreshInterval(s.State), 1) % int64(len(tags))
		t.Rows.offerPointers(t.Rows.pointers(s.State, tags[turn:turn+1]))
	}
}

func (r *Rows) pointers(st *lifecycle.State, tags []revocation.Tag) (rows []store.Row) {
	if !r.Rules.Listed(st) {
		return nil
	}
	for _, tag := range tags {
		id := sha256.Sum256(slices.Concat(tag.Key[:], st.IDHash[:]))
		rows = append(rows, store.Row{
			ID: [16]byte(id[:]), Subject: tag.Key, Revision: firstRevision, Sealed: st.IDHash[:],
			Expires: st.Expires + r.Rules.Skew + r.Rules.Allowance,
		})
	}
	return rows
}

// ListTagged implements [Store]. It empties the pointers to sessions that have ended.
func (l *Listing) ListTagged(ctx context.Context, tag revocation.Key, limit int) ([]Session, error) {
	pointers, err := l.DB.List(ctx, tag, limit)
	sessions := make([]Session, len(pointers))
	loads, ctx := errgroup.WithContext(ctx)
	loads.SetLimit(parallelLoads)
	for i, pointer := range pointers {
		loads.Go(func() error {
			if ctx.Err() != nil || len(pointer.Sealed) != len(pointer.ID) {
				return ctx.Err()
			}
			switch row, err := l.DB.Reload(ctx, [16]byte(pointer.Sealed)); {
			case errors.Is(err, store.ErrNotFound):
			case err != nil:
				return err
			case row.Ended:
				l.offerPointers([]store.Row{{ID: pointer.ID, Ended: true, Expires: row.Expires}})
			default:
				sessions[i], _ = l.Open(row)
			}
			return nil
		})
	}
	if err = errors.Join(err, loads.Wait()); err != nil {
		return nil, fmt.Errorf("%w: %w", refusal.ErrStoreDown, err)
	}
	return slices.DeleteFunc(sessions, func(s Session) bool {
		return s.State == nil || len(s.Successors) > 0 || !l.Rules.HasTag(s.State, tag)
	}), nil
}
