package node

import (
	"cmp"
	"context"
	"log/slog"

	"github.com/reseal-go/reseal/internal/core/cache"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/reverseindex"
	"github.com/reseal-go/reseal/revocation"
)

// TableConfig sets up a Table.
type TableConfig struct {
	Rules *lifecycle.Rules
	Store persist.Store
	Quota Quota

	CacheSize, CacheBytes int
	MaxPerSubject         int // in the index; 0 for no limit
	Preload               bool
}

// A Table holds a node's sessions of one kind: logins, or anonymous ones.
type Table struct {
	TableConfig
	Counts Counts

	node       *Node
	cache      *cache.Cache[Entry]
	index      *reverseindex.Index[revocation.Key, Entry]
	tombstones tombstones
	departed   *departed // nil unless a hook wants the ends of sessions that can leave the node
}

// NewTable adds a table to a node that has not started.
func (n *Node) NewTable(c TableConfig) *Table {
	t := &Table{TableConfig: c, node: n, index: reverseindex.New[revocation.Key, Entry](c.MaxPerSubject)}
	t.Counts.init()
	t.cache = cache.New(cache.Config[Entry]{Size: c.CacheSize, Bytes: c.CacheBytes, Measure: measure, Moved: func(e *Entry, cached bool) {
		if !cached {
			t.index.Remove(e.keys.Subject, &e.link)
		} else if t.Rules.Listed(e.State()) {
			t.index.Add(e.keys.Subject, &e.link, e)
		}
	}})
	if !c.Rules.Recovery {
		t.tombstones = newTombstones(maxTombstones)
	}
	if c.Rules.ReportsEnds && c.Rules.Portable() {
		t.departed = newDeparted(t)
	}
	n.tables = append(n.tables, t)
	return t
}

// Len returns the number of cached sessions.
func (t *Table) Len() int { return t.cache.Len() }

// Bytes returns about how much memory they take.
func (t *Table) Bytes() int { return t.cache.Weight() }

// Cached returns the entry of an ID, or nil.
func (t *Table) Cached(id [16]byte) *Entry { return t.cache.Get(id) }

// Current returns the entry that stands for e's ID now. After an eviction, later
// requests use another.
func (t *Table) Current(e *Entry) *Entry { return cmp.Or(t.cache.Get(e.item.Key()), e) }

// entryFor returns an entry that is not yet cached.
func (t *Table) entryFor(st *lifecycle.State, lastUse int64) *Entry {
	e := newEntry(st, st.Keys(t.node.Revoked))
	e.lastUse.raise(lastUse)
	return e
}

// add puts e in the cache, and returns the entry that the cache has for its ID.
// If a parallel request was faster that is another, which learns what e knows.
func (t *Table) add(e *Entry) *Entry {
	var room [1]*Entry
	current, evicted := t.cache.Add(&e.item, room[:0])
	t.departed.drop(e)
	t.evict(evicted)
	if current != e {
		t.absorbEntry(current, e)
	}
	return current
}

// install gives e a new state. The caller holds e's mutex, unless e is not yet shared.
func (t *Table) install(e *Entry, st *lifecycle.State) {
	if st == e.State() {
		return
	}
	e.clearAt.Store(0)
	old := e.state.Swap(st)
	if old.Weight() != st.Weight() {
		t.evict(t.cache.Reweigh(&e.item, nil))
	}
}

func (t *Table) evict(entries []*Entry) {
	for _, e := range entries {
		t.Counts.Evictions.Add(1)
		if t.Rules.Portable() {
			t.departed.follow(e)
		} else {
			t.remove(e, lifecycle.Evicted)
		}
	}
}

// absorb tells e of another copy of its session.
func (t *Table) absorb(e *Entry, other *lifecycle.State, lastUse, pause int64) {
	if other != e.State() {
		e.mu.Lock()
		joined, _ := t.Rules.Join(&lifecycle.Copies{Own: e.State(), Cookie: other})
		t.install(e, cmp.Or(joined, e.State()))
		e.mu.Unlock()
	}
	e.lastUse.raise(lastUse)
	e.longestPause.raise(pause)
}

// absorbEntry is absorb for another entry of e's ID. If that awaits a value, e is
// due for a read as soon.
func (t *Table) absorbEntry(e, other *Entry) {
	t.absorb(e, other.State(), other.LastUse(), other.longestPause.Load())
	e.readAt.Store(min(e.readAt.Load(), other.readAt.Load()))
}

// preload fills the cache with stored sessions, but evicts none for them.
func (t *Table) preload(ctx context.Context) {
	for s, err := range t.Store.All(ctx) {
		if err != nil && ctx.Err() == nil {
			t.node.Log.Log(slog.LevelWarn, "reseal: preloading sessions failed", slog.String("error", err.Error()))
		}
		if err != nil || t.Len() >= t.CacheSize || t.Bytes()+s.Weight() > t.CacheBytes {
			return
		}
		e, now := t.entryFor(s.State, s.LastUse), t.node.Now()
		e.readAt.Store(now)
		if t.isOwnKind(s.State) && t.Check(e, now) == nil {
			t.add(e)
		}
	}
}
