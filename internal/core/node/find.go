package node

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"log/slog"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
)

// A Candidate is the session of one ID that a client presents. Until it has
// passed the checks, the node learns nothing from it.
type Candidate struct {
	ID    [16]byte
	Entry *Entry           // the cached one, or after Find a new one; nil if the ID has no authentic session
	State *lifecycle.State // the newest copy: the node's, the client's or the store's
	Err   error            // the refusal

	// What the client's copy says.
	Held          uint64           // its revision, or 0
	Written       int64            // its time, even if it is not the newest
	Active, Pause int64            // from the activity cookie
	Patch         *lifecycle.Patch // what parallel responses have written, or nil
	Spilled       bool             // it lacks the session's text, and so does the node's copy of that revision
	lifecycle.Evidence

	Standing lifecycle.Standing // by [Table.Examine]

	cached    bool
	known     *lifecycle.State // the entry's state, which State includes
	storedUse int64
}

// Find completes a candidate from the store, once the cache and the client's
// copy have had their say.
func (t *Table) Find(ctx context.Context, c *Candidate, effort *persist.Effort, now int64) {
	if c.Entry != nil && !t.Rules.Stored && c.State == c.Entry.State() && c.Patch == nil && !c.Spilled && !c.State.Flags.Has(recovery.Partial) {
		c.cached, c.known = true, c.State // a plain hit, to which the rest would add nothing
		return
	}
	l := persist.Lookup{ID: c.ID, Now: now, Effort: effort, State: c.State, Err: c.Err}
	if c.Spilled {
		l.Spilled = c.Held
	}
	if c.cached = c.Entry != nil; c.cached {
		l.Cached, l.ReadAt = c.Entry.State(), c.Entry.readAt.Load()
		l.State = t.Rules.Merge(l.Cached, l.State) // a parallel request may have moved on
		c.known = l.Cached
	} else if stone := t.tombstones.get(c.ID); stone != nil {
		l.State, l.Err = stone.renewed, stone.err
	}
	readAt := l.ReadAt
	if c.Patch != nil && c.Patch.Sifted || c.cached && now-readAt >= 1000 && t.Rules.SeemsUnused(l.Cached, c.Entry.LastUse(), now) {
		l.ReadAt = 0 // The row has the rest of that patch, and the Touches on other nodes.
	}
	// A patch may call for a read, and what is read may lack the patch.
	l.State = t.Rules.Apply(l.State, c.Patch)
	l = t.Store.Complete(ctx, l)
	l.State = t.Rules.Apply(l.State, c.Patch)

	c.State, c.Err, c.storedUse = l.State, l.Err, l.LastUse
	switch {
	case c.State == nil:
		return
	case !t.isOwnKind(c.State):
		c.Entry, c.State, c.Err = nil, nil, refusal.ErrRenamed
		return
	case !c.cached:
		c.Entry = t.entryFor(c.State, c.storedUse)
		c.Entry.recovered = !l.Loaded
	}
	if l.ReadAt != readAt {
		c.Entry.readAt.Store(l.ReadAt)
	}
	if c.Err == nil && (l.Spilled != 0 || c.State.Flags.Has(recovery.Partial)) {
		c.Err = refusal.ErrLostRow
	}
}

// isOwnKind holds a session's sealed flag against the table, since the names of
// cookies are not authenticated.
func (t *Table) isOwnKind(st *lifecycle.State) bool {
	return st.Flags.Has(recovery.Anonymous) == t.Rules.Anonymous
}

// Examine gives a candidate that was found the standing of its evidence.
func (t *Table) Examine(c *Candidate, now int64) {
	if c.Standing = lifecycle.NoDevice; t.Rules.BindsDevices || c.State.Bound() || c.Evidence != (lifecycle.Evidence{}) || t.node.Revoked.HasBindings() {
		c.Standing = t.Rules.Standing(c.State, c.Entry.State(), c.Entry.keys.Session, c.Evidence, t.node.Revoked, now)
	}
}

// Judge applies the checks to a candidate that was found, and sets its Err.
func (t *Table) Judge(c *Candidate, client *lifecycle.Client, now int64) {
	if c.Active > now+t.Rules.Skew {
		c.Active, c.Pause = 0, 0 // a node with a runaway clock must not keep a session alive
	}
	s := t.session(c.Entry, c.State, c.lastUse())
	if !c.cached {
		c.Entry.lastUse.Store(s.LastUse)
	}
	client.Device = c.Standing
	c.Err = t.Rules.CheckRequest(&s, client, t.node.Stale(now), now)
}

// lastUse is the latest of the node's own record, the client's word and the store's.
func (c *Candidate) lastUse() int64 {
	return max(c.Entry.LastUse(), c.State.Written, c.Written, c.Active, c.storedUse)
}

// Learn takes in a candidate that is good or locked, and makes its Entry the cached one.
func (t *Table) Learn(c *Candidate) {
	lastUse, pause := c.lastUse(), max(c.Pause, c.State.Pause)
	if c.cached {
		c.Entry.item.Touch()
	} else {
		added := t.add(c.Entry)
		c.Entry, c.cached = added, added != c.Entry
	}
	if e := c.Entry; c.known != nil && c.known != c.State {
		// To merge the two again could put an older value in the place of one that is awaited.
		e.mu.Lock()
		if e.State() == c.known {
			t.install(e, c.State)
		}
		e.mu.Unlock()
	}
	t.absorb(c.Entry, c.State, lastUse, pause)
	c.Entry.Activity.Raise(c.Active)
}

// Accept counts a candidate that is good as a use, and commits what that calls for.
func (t *Table) Accept(caller *Caller, c *Candidate) error {
	t.Learn(c)
	e, now := c.Entry, caller.Now
	t.notePause(caller, e)
	if c.Standing == lifecycle.Proven && (!c.Masked || e.State().Device != c.Proof) {
		// The proof is good either way, and after any other failure the next request tries again.
		if _, err := t.Commit(caller, e, lifecycle.Bind{Device: c.Proof}); errors.Is(err, refusal.ErrDevice) {
			return err
		} else if errors.Is(err, lifecycle.ErrTooManyRevocations) {
			t.node.Log.Log(slog.LevelWarn, "reseal: a binding has no record, so other nodes accept the cookies from before it; raise MaxRevocations, or set Device.Deadline")
		}
	}
	if t.Rules.BindsAddress(c.State, &caller.Client) {
		if _, err := t.Commit(caller, e, t.Rules.BindAddress(caller.Client.Address)); err != nil {
			return err
		}
	}
	if !caller.Client.Passive {
		e.lastUse.Raise(now)
	}
	switch {
	case c.cached:
		t.Counts.Hits.add()
	case e.recovered:
		t.emit(Event{Kind: Recovered, Entry: e})
		t.node.Log.Debug("reseal: recovered a session from its cookies", func() []slog.Attr {
			st := e.State()
			return []slog.Attr{slog.String("handle", hex.EncodeToString(st.Handle[:])), slog.String("key", st.Key.String()), slog.Int("bytes", st.Size)}
		})
	default:
		t.emit(Event{Kind: Loaded, Entry: e})
	}
	return nil
}

// UseIsDue reports whether other nodes should be told of a use, when the last
// that they can know of was so long ago.
func (t *Table) UseIsDue(st *lifecycle.State, age int64) bool {
	interval := t.Rules.RefreshInterval(st)
	return interval > 0 && age >= interval && (t.Rules.Portable() || t.Store.Keeps(st))
}

// NoteUse records a use, in the store too.
func (t *Table) NoteUse(e *Entry, now int64) {
	e.lastUse.Raise(now)
	t.Store.Touch(persist.Session{State: e.State(), Subject: e.keys.Subject, LastUse: e.LastUse()})
}

// Touch counts a use that came with no request, unless the session is refused. It tells the
// store if that is due, after the time in stored, which it then updates.
func (t *Table) Touch(caller *Caller, e *Entry, stored *int64) error {
	e, now := t.Current(e), caller.Now
	if err := cmp.Or(t.Check(e, now), t.Lost(e)); err != nil {
		return err
	}
	if t.Cached(e.item.Key()) == nil {
		e = t.add(e)
	}
	e.item.Touch()
	t.notePause(caller, e)
	if e.lastUse.Raise(now); t.UseIsDue(e.State(), now-*stored) {
		*stored = now
		t.NoteUse(e, now)
	}
	return nil
}

// notePause notes how long a session has gone unused.
func (t *Table) notePause(caller *Caller, e *Entry) {
	e.longestPause.Raise(caller.Now - e.LastUse())
	if pause := e.longestPause.Load(); t.Rules.HidesPause(e.State(), pause) && t.Store.Keeps(e.State()) {
		// The row is about to tell of the use that ended the pause. If this fails,
		// the node and the activity cookie still know.
		_, _ = t.Commit(caller, e, lifecycle.SealPause(pause))
	}
}
