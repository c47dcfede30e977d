package persist

import (
	"context"
	"fmt"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// Listing is the Store of a database that only lists and counts the sessions of
// all nodes. Its rows serve no request.
type Listing struct {
	None
	Rows
	// Counted means that a new ID must be stored before its request goes on,
	// since other nodes count it against a limit.
	Counted bool
}

// Keeps implements [Store].
func (l *Listing) Keeps(st *lifecycle.State) bool { return l.Rules.Stored || l.Rules.Listed(st) }

// Save implements [Store]. A failure only delays the row.
func (l *Listing) Save(ctx context.Context, r Revision) (*lifecycle.State, error) {
	if !l.Keeps(r.State) {
		return r.State, nil
	}
	if !r.Kind.IssuesID() && r.SameOutline(r.Old) && len(l.Rules.NewTags(r.State, r.Old)) == 0 {
		// A listing has no attributes. But a write stands in for the activity
		// cookie, and so must tell of the use as often as that would.
		if every := l.Rules.RefreshInterval(r.State); every > 0 && r.Written/every != r.Old.Written/every {
			l.Touch(r.Session)
		}
		return r.State, nil
	}
	row, err := l.seal(r.Session)
	if err != nil {
		return nil, err
	}
	if !l.Awaited(r.Kind) || l.DB.Save(ctx, row) != nil {
		l.DB.Offer(Write{Row: row})
	}
	return r.State, nil
}

// Awaited reports whether a change waits for the rows that only list its session. A renewal
// does not, since it may be what shuts out a thief, unless a limit counts those rows.
func (l *Listing) Awaited(kind lifecycle.Kind) bool {
	return kind != lifecycle.Renewed || l.Counted || l.Rules.Stored
}

// Touch implements [Store].
func (l *Listing) Touch(s Session) {
	if l.Keeps(s.State) {
		if row, err := l.seal(s); err == nil {
			l.DB.Offer(Write{Row: row})
		}
	}
}

// End implements [Store]. It leaves a whole row to the nodes that store sessions,
// which have yet to report its end.
func (l *Listing) End(st *lifecycle.State, _ error) {
	if l.Keeps(st) && (st.Row == nil || st.Flags.Has(recovery.Partial)) {
		l.DB.Offer(Write{Row: l.ended(st)})
	}
}

// EndNow implements [Store].
func (l *Listing) EndNow(ctx context.Context, st *lifecycle.State) {
	if l.Keeps(st) && l.DB.Save(ctx, l.ended(st)) != nil {
		l.DB.Offer(Write{Row: l.ended(st)})
	}
}

// List implements [Store]. It leaves out the rows that this node could not serve.
func (l *Listing) List(ctx context.Context, subject revocation.Key, limit int) (sessions []Session, err error) {
	rows, err := l.DB.List(ctx, subject, limit)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", refusal.ErrStoreDown, err)
	}
	for _, row := range rows {
		if s, err := l.Open(row); err == nil {
			sessions = append(sessions, s)
		}
	}
	return sessions, nil
}

// Status implements [Store].
func (l *Listing) Status() Status { return Status{l.DB.Err(), l.DB.Len(), l.DB.Dropped()} }

// Close implements [Store].
func (l *Listing) Close() error { return l.DB.Close() }
