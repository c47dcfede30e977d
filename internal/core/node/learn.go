package node

import (
	"cmp"
	"encoding/hex"
	"log/slog"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
)

// Learn is the one place where the node takes in what a request has brought. The candidate
// must have passed the checks, or have failed only for its lock. Learn makes its Entry the
// cached one.
func (t *Table) Learn(caller *Caller, c *Candidate) {
	var before *lifecycle.State
	if c.cached {
		before = c.Entry.State()
		c.Entry.item.Touch()
	} else {
		added := t.add(c.Entry)
		c.Entry, c.cached = added, added != c.Entry
	}
	t.absorb(c.Entry, c.State, c.LastUse, c.LongestPause)
	if c.readAt != 0 {
		c.Entry.readAt.Store(c.readAt)
	}
	if c.State != before && c.NeedsWitness() {
		_, _ = t.Commit(&Caller{Context: caller.Context, Now: caller.Now}, c.Entry, lifecycle.Witness{Before: before}) // It cannot fail.
	}
}

// Accept learns from a candidate that is good, binds a new address, and counts the use.
func (t *Table) Accept(caller *Caller, c *Candidate) error {
	t.Learn(caller, c)
	e := c.Entry
	if t.Rules.BindsAddress(&c.Session, &caller.Client, caller.Now) {
		err := t.bindAddress(caller, e)
		if err != nil {
			return err
		}
	}
	t.noteUse(caller, e)
	switch {
	case c.cached:
		t.Counts.Hits.add()
	case e.recovered:
		t.emit(Event{Kind: Recovered, Entry: e})
		t.node.Log.Debug("reseal: recovered a session from its cookies", func() []slog.Attr {
			st := e.State()
			return []slog.Attr{slog.String("handle", hex.EncodeToString(st.Handle[:])), slog.String("key", st.Key.String()), slog.Int("bytes", int(st.Cookie.Size))}
		})
	default:
		t.emit(Event{Kind: Loaded, Entry: e})
	}
	return nil
}

// bindAddress checks afterwards, since the store may have had an earlier binding.
func (t *Table) bindAddress(caller *Caller, e *Entry) error {
	e, err := t.Commit(caller, e, lifecycle.BindAddress{})
	s := t.Session(e)
	return cmp.Or(err, t.Rules.CheckClient(&s, &caller.Client, caller.Now))
}

// noteUse ends a pause, unless the request is passive. Whatever tells of the use must tell of
// the pause too, and a row's time of last use cannot. So a pause that matters is committed first.
func (t *Table) noteUse(caller *Caller, e *Entry) {
	e.longestPause.raise(caller.Now - e.LastUse())
	if caller.Client.Passive {
		return
	}
	pause := e.longestPause.Load()
	if t.Rules.HidesPause(e.State(), pause) {
		_, _ = t.Commit(caller, e, lifecycle.NotePause(pause)) // If it fails, the node and the activity cookie still know.
	}
	e.lastUse.raise(caller.Now)
}

// UseIsDue reports whether other nodes should be told of a use, when the last
// that they can know of was so long ago.
func (t *Table) UseIsDue(st *lifecycle.State, age int64) bool {
	interval := t.Rules.RefreshInterval(st)
	return interval > 0 && age >= interval && (t.Rules.Portable() || t.Store.Keeps(st))
}

// ShareUse records a use, in the store too.
func (t *Table) ShareUse(e *Entry, now int64) {
	e.lastUse.raise(now)
	t.Store.Touch(persist.Session{State: e.State(), Subject: e.keys.Subject, LastUse: e.LastUse()})
}

// Touch counts a use that came with no request, unless the session is refused. The store
// last heard of one at sharedAt. Touch tells it if that is due, and returns the new time.
func (t *Table) Touch(caller *Caller, e *Entry, sharedAt int64) (int64, error) {
	e, now := t.Current(e), caller.Now
	s := t.Session(e)
	err := cmp.Or(t.Rules.Check(&s, now), t.Rules.CheckLostRace(&s, caller.Client.Address), t.Lost(e))
	if err != nil {
		return sharedAt, err
	}
	if t.Cached(e.item.Key()) == nil {
		e = t.add(e)
	}
	e.item.Touch()
	t.noteUse(caller, e)
	if !t.UseIsDue(s.State, now-sharedAt) {
		return sharedAt, nil
	}
	t.ShareUse(e, now)
	return now, nil
}
