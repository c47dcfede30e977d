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

	lastUse, longestPause Peak
	readAt                atomic.Int64  // when the store was last asked
	unrevokedAt           atomic.Uint64 // 1 + the version of the revocation set that last had nothing against it

	// For package cookie: the latest time in an activity cookie that is known to
	// be authentic, the recovery cookies that may have arrived in part, and the
	// patches that may be on their way.
	Activity   Peak
	Deliveries atomic.Pointer[Deliveries]
	Patches    atomic.Uint64
	Proof      atomic.Pointer[Proof] // the latest that was authentic

	recovered bool
	announced atomic.Int32

	mu      sync.Mutex // held to replace the state
	keys    revocation.Keys
	allKeys atomic.Pointer[revocation.Keys] // once those are incomplete
	link    reverseindex.Link[Entry]
}

// A Proof is a proof cookie, and what it says.
type Proof struct {
	Value   []byte
	Device  [16]byte
	Expires int64
}

func newEntry(st *lifecycle.State, keys revocation.Keys) *Entry {
	e := &Entry{keys: keys}
	e.item.Init(st.ID, e)
	e.state.Store(st)
	e.lastUse.Store(st.Written)
	return e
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

// State returns the current revision.
func (e *Entry) State() *lifecycle.State { return e.state.Load() }

// Key returns the revocation key of the session, under all its IDs.
func (e *Entry) Key() revocation.Key { return e.keys.Session }

// LastUse returns the latest use that the node knows of.
func (e *Entry) LastUse() int64 { return e.lastUse.Load() }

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

// A Peak is the highest number seen.
type Peak struct{ atomic.Int64 }

// Raise makes p at least n. It writes only if it must, so that parallel
// requests of one session do not fight over a cache line.
func (p *Peak) Raise(n int64) {
	for {
		if old := p.Load(); old >= n || p.CompareAndSwap(old, n) {
			return
		}
	}
}
