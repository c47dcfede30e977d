package node

import (
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/cache"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/reverseindex"
	"github.com/reseal-go/reseal/revocation"
)

// An Entry is a session under one ID on this node. It points to an immutable
// state, so readers take no lock.
type Entry struct {
	item     cache.Item[Entry]
	state    atomic.Pointer[lifecycle.State]
	unpacked atomic.Pointer[unpacked]

	lastUse, longestPause peak
	readAt                atomic.Int64 // when the store was last asked

	// The versions of the revocation set that last had nothing to add to the state, so that
	// a request need not ask it again. They are set under mu, and reset with each new state.
	clearAt     atomic.Uint64 // 1 + [revocation.Set.Version], or 0
	tagsClearAt atomic.Uint32 // [revocation.Set.TagVersion]
	hasBindings atomic.Bool   // among its records; never reset, since a request that stalled may mark an older version

	recovered bool
	announced atomic.Int32

	mu      sync.Mutex // held to replace the state
	keys    revocation.Keys
	allKeys atomic.Pointer[revocation.Keys] // once those are incomplete
	link    reverseindex.Link[Entry]
}

func newEntry(st *lifecycle.State, keys revocation.Keys) *Entry {
	e := &Entry{keys: keys}
	e.item.Init(st.ID, e)
	e.state.Store(st)
	e.lastUse.Store(st.Written)
	return e
}

// State returns the current one, or nil for a nil entry.
func (e *Entry) State() *lifecycle.State {
	if e == nil {
		return nil
	}
	return e.state.Load()
}

// isClear reports whether the records are known to have nothing to add to st.
func (e *Entry) isClear(st *lifecycle.State, set *revocation.Set, keys *revocation.Keys) bool {
	clearAt := e.clearAt.Load()
	return clearAt != 0 && e.State() == st && e.tagsClearAt.Load() == set.TagVersion() &&
		(clearAt == set.Version()+1 || !set.Changed(keys, clearAt-1))
}

// markClear is for isClear. It does nothing while the state is being replaced.
func (e *Entry) markClear(s *lifecycle.Session, version uint64, tagVersion uint32) {
	if e.clearAt.Load() == version+1 || !e.mu.TryLock() {
		return
	}
	defer e.mu.Unlock()
	if e.State() == s.State {
		if s.Bindings != (lifecycle.Bindings{}) {
			e.hasBindings.Store(true)
		}
		e.tagsClearAt.Store(tagVersion)
		e.clearAt.Store(version + 1)
	}
}

func (e *Entry) completeKeys(set *revocation.Set) *revocation.Keys {
	keys := e.allKeys.Load()
	if keys == nil {
		st := e.State()
		keys = new(set.Keys(st.Issuer, st.Subject, st.SessionIndex, st.Handle))
		e.allKeys.Store(keys)
	}
	return keys
}

// measure gives a cache an entry's size and its owner: the subject, or for an
// anonymous session the client's network.
func measure(e *Entry) (bytes int, owner [16]byte) {
	st := e.State()
	switch {
	case st.Subject != "":
		owner = e.keys.Subject
	case st.IPv4.IsValid():
		owner = st.IPv4.As16()
	case st.IPv6.IsValid():
		owner = st.IPv6.As16()
		clear(owner[8:])
	default:
		owner = st.Handle
	}
	return st.Weight() + e.unpacked.Load().total(), owner
}

// Key returns the revocation key of the session, under all its IDs.
func (e *Entry) Key() revocation.Key { return e.keys.Session }

// LastUse returns the latest use that the node knows of, or 0 for a nil entry.
func (e *Entry) LastUse() int64 {
	if e == nil {
		return 0
	}
	return e.lastUse.Load()
}

// LongestPause returns the longest time without use since the latest authentication.
func (e *Entry) LongestPause() int64 { return max(e.longestPause.Load(), e.State().Pause) }

// Recovered reports whether the node rebuilt the session from the client's copy.
func (e *Entry) Recovered() bool { return e.recovered }

// How much of an entry's end has been announced.
const (
	announcedNothing = iota
	announcedMaybe
	announcedEnd
)

// announce reports whether the entry's end is news: once, and once more if it
// becomes certain.
func (e *Entry) announce(certain bool) bool {
	if certain {
		return e.announced.Swap(announcedEnd) != announcedEnd
	}
	return e.announced.CompareAndSwap(announcedNothing, announcedMaybe)
}

// retract takes back an uncertain end, of a session that was in use elsewhere.
func (e *Entry) retract() {
	if e.announced.Load() == announcedMaybe {
		e.announced.CompareAndSwap(announcedMaybe, announcedNothing)
	}
}

// A peak is the highest number seen.
type peak struct{ atomic.Int64 }

// raise makes p at least n. It writes only if it must, so that parallel
// requests of one session do not fight over a cache line.
func (p *peak) raise(n int64) {
	for {
		old := p.Load()
		if old >= n || p.CompareAndSwap(old, n) {
			return
		}
	}
}
