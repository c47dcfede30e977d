package node

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/revocation"
)

// MaxRows bounds the sessions of one subject that are read from a database.
const MaxRows = 10_000

func (t *Table) maxListed() int { return min(cmp.Or(t.MaxPerSubject, MaxRows), MaxRows) }

// CachedOf returns a subject's entries in the cache.
func (t *Table) CachedOf(issuer, subject string) []*Entry {
	return t.index.Sessions(t.node.Revoked.Subject(issuer, subject))
}

// List returns a subject's sessions that are live, locked or within the
// allowance, oldest first.
func (t *Table) List(ctx context.Context, issuer, subject string, now int64) ([]*Entry, error) {
	entries, _, err := t.gather(ctx, t.node.Revoked.Subject(issuer, subject), t.maxListed(), now)
	return t.findable(entries, now), err
}

// ListTagged is List for the sessions that have a tag.
func (t *Table) ListTagged(ctx context.Context, tag revocation.Key, now int64) ([]*Entry, error) {
	rows, err := t.Store.ListTagged(ctx, tag, MaxRows)
	if err != nil {
		return nil, err
	}
	entries := slices.DeleteFunc(t.cachedWith(tag), func(e *Entry) bool { return !t.Rules.Listed(e.State()) })
	return t.findable(t.combine(entries, rows, now), now), nil
}

func (t *Table) cachedWith(tag revocation.Key) (entries []*Entry) {
	t.cache.Sweep(0, math.MaxInt, func(e *Entry) {
		if t.Rules.HasTag(e.State(), tag) {
			entries = append(entries, e)
		}
	})
	return entries
}

func (t *Table) findable(entries []*Entry, now int64) []*Entry {
	entries = slices.DeleteFunc(entries, func(e *Entry) bool {
		s := t.Session(e)
		return !t.Rules.Findable(&s, t.Rules.Check(&s, now), now) || s.Verdict.Kind == revocation.Renewed // in its grace
	})
	slices.SortStableFunc(entries, func(a, b *Entry) int { return cmp.Compare(a.State().Created, b.State().Created) })
	return entries
}

// gather returns a subject's cached and stored sessions combined, and the stored
// ones as they came.
func (t *Table) gather(ctx context.Context, subject revocation.Key, limit int, now int64) ([]*Entry, []persist.Session, error) {
	entries := t.index.Sessions(subject)
	rows, err := t.Store.List(ctx, subject, limit)
	if err != nil {
		return nil, nil, err
	}
	return t.combine(entries, rows, now), rows, nil
}

// combine returns each session at its newest. It empties the rows that it finds revoked.
func (t *Table) combine(entries []*Entry, rows []persist.Session, now int64) []*Entry {
	position := make(map[[16]byte]int, len(entries))
	for i, e := range entries {
		position[e.State().IDHash] = i
	}
	for _, row := range rows {
		e := t.entryFor(row.State, row.LastUse)
		s := t.Session(e)
		i, cached := position[row.IDHash]
		if err := s.CheckRevocation(now); err != nil {
			t.departed.reportRow(e, now)
			t.Store.End(row.State, err)
		} else if !cached {
			entries = append(entries, e)
		} else {
			t.absorb(entries[i], entries[i].State(), row.LastUse, row.Pause)
			if row.Revision > entries[i].State().Revision {
				e.lastUse.raise(entries[i].LastUse())
				entries[i] = e
			}
		}
	}
	// A renewed session shows twice in its grace, or until the record of that arrives.
	latest := map[revocation.Key]uint32{}
	for _, e := range entries {
		latest[e.keys.Session] = max(latest[e.keys.Session], e.State().Generation)
	}
	return slices.DeleteFunc(entries, func(e *Entry) bool { return e.State().Generation < latest[e.keys.Session] })
}

// cachedCopy returns the node's own entry of a stored session, if it has one.
func (t *Table) cachedCopy(e *Entry) *Entry {
	for _, cached := range t.index.Sessions(e.keys.Subject) {
		if cached.State().IDHash == e.State().IDHash {
			return cached
		}
	}
	return e
}
