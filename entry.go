package reseal

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/cache"
	"github.com/reseal-go/reseal/internal/cookie"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/reverseindex"
	"github.com/reseal-go/reseal/revocation"
)

// An entry is a session under one ID on this node. Readers take no lock.
type entry struct {
	item  cache.Item[entry] // has the ID
	state atomic.Pointer[state]

	lastUse atomic.Int64
	stamp   atomic.Int64  // the time in an activity cookie that is known to be authentic
	pause   atomic.Int64  // the longest time without use
	readAt  atomic.Int64  // when the store was last asked
	cleared atomic.Uint64 // 1 + the version of the revocation set that last found nothing

	slot      cookie.Slot
	recovered bool
	told      atomic.Int32 // what OnEvent has heard of the end

	mu    sync.Mutex // held to replace state
	spent uint64     // the revision of a write that failed; under mu
	keys  revocation.Keys
	link  reverseindex.Link[entry]
}

// A state is one revision of a session. It is immutable once it is shared.
type state struct {
	recovery.Session
	local recovery.Attributes // those that are not persisted
	size  int                 // when sealed

	source  source
	spilled bool // too large for cookies, which hold all but the attributes and notes

	// digest is that of a recovery cookie that holds this revision.
	digest atomic.Uint64
}

func (m *Manager) newEntry(id [16]byte, st *state, slot cookie.Slot) *entry {
	e := &entry{slot: slot, keys: m.revoked.Keys(st.Issuer, st.Subject, st.SessionIndex, st.Handle)}
	e.item.Init(id, e)
	e.state.Store(st)
	e.lastUse.Store(st.Written)
	return e
}

func newID() (id [16]byte) {
	_, _ = rand.Read(id[:]) // never fails
	return id
}

func (st *state) clone() *state {
	next := &state{Session: st.Session, local: st.local, size: st.size, source: st.source, spilled: st.spilled}
	next.digest.Store(st.digest.Load())
	return next
}

// revise makes st, which is not yet shared, the next revision. If another node
// makes one too, the random half decides between them.
func (st *state) revise(now int64) {
	st.Revision = (st.Revision>>32+1)<<32 | uint64(mathrand.Uint32())
	st.Written = max(st.Written, now)
}

// sameSession reports whether two states agree on what no write can change.
func (st *state) sameSession(other *state) bool {
	return st.Key == other.Key && st.Handle == other.Handle && st.Generation == other.Generation &&
		st.Created == other.Created && st.Expires == other.Expires &&
		st.Issuer == other.Issuer && st.Subject == other.Subject && st.SessionIndex == other.SessionIndex
}

// advance moves e to a revision from another node, if that is newer, or to a
// more complete copy of its own. The attributes that never left this node stay.
func (m *Manager) advance(e *entry, to *state) {
	e.mu.Lock()
	defer e.mu.Unlock()
	current := e.state.Load()
	better := to.Revision > current.Revision || to.Revision == current.Revision && current.source != complete && to.source <= current.source
	if !better || !to.sameSession(current) {
		return
	}
	next := to.clone()
	if !m.whole {
		next.local = current.local
	}
	e.state.Store(next)
}

// raise makes v at least n. It writes only if it must, so that parallel
// requests of one session do not fight over a cache line.
func raise(v *atomic.Int64, n int64) {
	for {
		if old := v.Load(); old >= n || v.CompareAndSwap(old, n) {
			return
		}
	}
}

// keep puts e in the cache, and returns the entry that the cache has for its
// ID, which is another if a parallel request was faster.
func (m *Manager) keep(e *entry) *entry {
	current, evicted := m.cache.Add(&e.item)
	if evicted != nil {
		if m.counters.evictions.Add(1); !m.portable() {
			m.bury(evicted, ending{how: Evicted, err: errEvicted})
		}
	}
	if current != e {
		m.advance(current, e.state.Load())
		raise(&current.lastUse, e.lastUse.Load())
		raise(&current.pause, e.pause.Load())
	}
	return current
}

// reindex keeps the reverse index in step with the cache.
func (m *Manager) reindex(e *entry, cached bool) {
	switch {
	case m.index == nil:
	case !cached:
		m.index.Remove(e.keys.Subject, &e.link)
	case m.listed(e.state.Load()):
		m.index.Add(e.keys.Subject, &e.link, e)
	}
}
