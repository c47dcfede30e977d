package node

import (
	"cmp"
	"context"
	"log/slog"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
)

// Nothing in this file changes a session, since a request that fails the checks must change
// nothing. Only [Table.Accept] and [Table.Learn] do. An entry merely remembers, by
// [Entry.markClear], that the records had nothing against it.

// A Candidate is the session of one ID that a client presents.
type Candidate struct {
	ID [16]byte
	// Session is all copies joined, with what the records add. Its State is nil if
	// the ID has no authentic session.
	lifecycle.Session
	// Entry is the cached one, or else a new one that is not in the cache.
	Entry *Entry
	Shown lifecycle.Shown
	Err   error // the refusal

	cached bool
	readAt int64 // of the row, if it was read
}

// Load returns the database's copy of an ID, if that may have more than the cached entry,
// which may be nil, and the client's cookies.
func (t *Table) Load(ctx context.Context, id [16]byte, e *Entry, shown *lifecycle.Shown, effort *refusal.Effort, now int64) persist.Found {
	l := persist.Lookup{ID: id, Copies: shown.With(e.State()), Fault: shown.Err, Effort: effort, Now: now}
	if e != nil {
		l.LastUse, l.ReadAt = e.LastUse(), e.readAt.Load()
		return t.Store.Load(ctx, l)
	}
	stone := t.tombstones.get(id)
	if stone == nil {
		return t.Store.Load(ctx, l)
	}
	if stone.renewed != nil {
		return persist.Found{State: stone.renewed, Err: stone.err}
	}
	found := t.Store.Load(ctx, l)
	if found.State == nil {
		found.Err = cmp.Or(found.Err, stone.err)
	}
	return found
}

// Join makes one candidate of the cached entry, which may be nil, the client's cookies and the row.
func (t *Table) Join(id [16]byte, e *Entry, shown *lifecycle.Shown, row *persist.Found) Candidate {
	own := e.State()
	copies := shown.With(own)
	copies.Row = row.State
	st, tooLarge := t.Rules.Join(&copies)
	if tooLarge != nil {
		t.node.Log.Log(slog.LevelWarn, "reseal: parallel writes have passed 128 KiB together, so the largest was dropped")
	}
	c := Candidate{ID: id, Entry: e, Shown: *shown, Err: cmp.Or(row.Err, shown.Err), cached: e != nil, readAt: row.ReadAt}
	switch {
	case st == nil:
		return Candidate{ID: id, Err: cmp.Or(c.Err, refusal.ErrLostRow)}
	case !t.isOwnKind(st):
		return Candidate{ID: id, Err: refusal.ErrRenamed}
	case c.Err == nil && row.State == nil && t.Rules.Lacks(own, shown.Cookie):
		c.Err = refusal.ErrLostRow
	}

	lastUse := max(e.LastUse(), st.Written, shown.LastUse, row.LastUse)
	if e == nil {
		c.Entry = t.entryFor(st, lastUse)
		c.Entry.recovered = row.State == nil || row.State.Revision < st.Revision && !shown.Cookie.IsOutline()
	}
	t.describe(&c.Session, c.Entry, st)
	c.LastUse = lastUse
	c.LongestPause = max(c.LongestPause, shown.Pause)
	if own != nil && own != st {
		c.Bindings = c.Bindings.Or(own)
	}
	return c
}

// isOwnKind holds a session's sealed flag against the table, since the names of
// cookies are not authenticated.
func (t *Table) isOwnKind(st *lifecycle.State) bool {
	return st.Flags.Has(recovery.Anonymous) == t.Rules.Anonymous
}

// Judge returns why a client may not have a candidate, or nil.
func (t *Table) Judge(c *Candidate, client lifecycle.Client, now int64) error {
	if c.Err != nil {
		return c.Err
	}
	client.Device = c.Shown.Device
	return t.Rules.CheckRequest(&c.Session, &client, t.node.Stale(now), now)
}

// Session returns what the node knows of an entry.
func (t *Table) Session(e *Entry) (s lifecycle.Session) {
	t.describe(&s, e, e.State())
	return s
}

// Check judges an entry without a request.
func (t *Table) Check(e *Entry, now int64) error {
	s := t.Session(e)
	return t.Rules.Check(&s, now)
}

// describe sets s to a state of e's session, with all that the node's ring and records say of it.
func (t *Table) describe(s *lifecycle.Session, e *Entry, st *lifecycle.State) {
	set := t.node.Revoked
	version, tagVersion := set.Version(), set.TagVersion() // first, so that no later record counts as seen
	s.State, s.Keys = st, &e.keys
	s.LastUse, s.LongestPause = e.LastUse(), e.longestPause.Load()
	s.KeyRemoved = !t.node.Ring.Snapshot().Has(st.Key)
	if lifecycle.Incomplete(s.Keys, set) {
		s.Keys = e.completeKeys(set)
	}
	if set.Len() == 0 {
		return
	}
	isClear := e.isClear(st, set, s.Keys)
	if !isClear {
		s.State, s.Verdict = t.Rules.Consult(set, st, s.Keys)
	}
	if !isClear || e.hasBindings.Load() {
		s.Bindings = lifecycle.BindingsIn(set, s.Keys.Session)
	}
	if s.State == st && s.Verdict.Kind == 0 {
		e.markClear(s, version, tagVersion)
	}
}
