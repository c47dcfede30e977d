package cookie

import (
	"crypto/rand"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/cache"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
)

// The bounds of a sentLog. The sessions that were written least lately make way.
const (
	maxLogged      = 30_000
	maxLoggedBytes = 16 << 20
	// maxHeads bounds the first chunks that are remembered for one session.
	maxHeads = 32
)

// A sentLog is what this node has lately sent to browsers, where a request cannot show it.
// No check depends on it.
type sentLog struct {
	sessions func() *cache.Cache[sent]
	made     atomic.Bool // so that a node whose sessions are only read needs no table
	// writer starts the names of this node's patches.
	writer string
}

// sent is the log of one session, under all its IDs.
type sent struct {
	item cache.Item[sent]
	size atomic.Int32 // of the chunks

	mu sync.Mutex
	// Some proxies pass on only the first chunk of a recovery cookie. That opens nowhere, but
	// the node that sent it knows that it holds nothing new. The latest cookie is sent again as
	// it is, or a busy session would soon push out the first chunk that the client has.
	heads    []uint64 // digests, oldest first
	revision uint64
	chunks   Chunks

	patches  []sentPatch // that the browser may have or get, oldest first
	sequence uint16      // ends the name of the next
	writers  []writer
	// The most room that the patches have had lately, and when.
	mostRoom   int
	mostRoomAt int64
}

func newSentLog() *sentLog {
	var b [2]byte
	_, _ = rand.Read(b[:]) // never fails
	return &sentLog{writer: twoCharacters(binary.BigEndian.Uint16(b[:])), sessions: sync.OnceValue(func() *cache.Cache[sent] {
		const fixed = 500
		return cache.New(cache.Config[sent]{Size: maxLogged, Bytes: maxLoggedBytes, Measure: func(s *sent) (int, [16]byte) {
			return fixed + int(s.size.Load()), s.item.Key()
		}})
	})}
}

// twoCharacters spells the low 12 bits of n.
func twoCharacters(n uint16) string {
	return encoding.EncodeToString([]byte{byte(n >> 4), byte(n << 4)})[:2]
}

// lock returns the log of a session with its mutex held.
func (l *sentLog) lock(st *lifecycle.State) *sent {
	l.made.Store(true)
	s := l.sessions().Get(st.Handle)
	if s == nil {
		s = &sent{sequence: uint16(st.Revision)} // which is random, or a time
		s.item.Init(st.Handle, s)
		s, _ = l.sessions().Add(&s.item, nil)
	}
	s.item.Touch()
	s.mu.Lock()
	return s
}

// find returns the log of a session, or nil.
func (l *sentLog) find(st *lifecycle.State) *sent {
	if !l.made.Load() {
		return nil
	}
	return l.sessions().Get(st.Handle)
}

// hasHead reports whether the node has sent a first chunk.
func (l *sentLog) hasHead(st *lifecycle.State, head uint64) bool {
	s := l.find(st)
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.heads, head)
}

// keepChunks returns the chunks to send for st: those given, unless others were sent already.
func (l *sentLog) keepChunks(st *lifecycle.State, chunks Chunks, head uint64) Chunks {
	s := l.lock(st)
	defer s.mu.Unlock()
	if s.revision == st.Revision {
		return s.chunks
	}
	s.revision, s.chunks = st.Revision, chunks
	s.heads = append(s.heads[max(len(s.heads)+1-maxHeads, 0):], head)
	s.size.Store(int32(encoding.EncodedLen(chunks.SealedSize())))
	l.sessions().Reweigh(&s.item, nil)
	return chunks
}
