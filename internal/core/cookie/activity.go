package cookie

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"sync"

	"github.com/reseal-go/reseal/internal/core/subkeys"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/keys"
)

// An activity cookie is a version, the time of last use, the pause in seconds, and
// an HMAC that binds them to the session's ID and key.
const (
	activityVersion = 1
	pauseAt         = 1 + wire.TimeSize
	macAt           = pauseAt + 4
	activitySize    = macAt + 16
	maxPause        = 1<<32 - 1

	activityLength = activitySize / 3 * 4
)

// A Stamp is what an activity cookie says, in milliseconds.
type Stamp struct {
	Time  int64
	Pause int64 // the longest time without use; rounded up to whole seconds
}

// A Signer writes and verifies the activity cookies of one application. It is safe for concurrent use.
type Signer struct{ macs *subkeys.Table[*sync.Pool] }

type mac struct {
	hash.Hash
	buf [sha256.BlockSize]byte
}

// NewSigner returns the signer of an application.
func NewSigner(ring *keys.Ring, application string) *Signer {
	return newSigner(ring, application, "reseal activity")
}

func newSigner(ring *keys.Ring, application, purpose string) *Signer {
	return &Signer{subkeys.New(ring, "hmac-sha256", application, purpose, func(subkey [32]byte) *sync.Pool {
		return &sync.Pool{New: func() any { return &mac{Hash: hmac.New(sha256.New, subkey[:])} }}
	})}
}

// Sign returns the cookie value, unless the ring lacks the key.
func (s *Signer) Sign(key keys.ID, id [16]byte, stamp Stamp) (string, bool) {
	b := wire.AppendTime(append(make([]byte, 0, activitySize), activityVersion), stamp.Time)
	b = binary.BigEndian.AppendUint32(b, uint32((min(max(stamp.Pause, 0), 1000*maxPause)+999)/1000))
	tag, ok := s.tag(key, id, b)
	if !ok {
		return "", false
	}
	return encoding.EncodeToString(append(b, tag[:]...)), true
}

// Verify returns the stamp of an authentic value.
func (s *Signer) Verify(key keys.ID, id [16]byte, value string) (Stamp, bool) {
	if len(value) != activityLength {
		return Stamp{}, false
	}
	b, ok := wire.AppendDecoded(make([]byte, 0, activityLength), value)
	if !ok || b[0] != activityVersion {
		return Stamp{}, false
	}
	if tag, ok := s.tag(key, id, b[:macAt]); !ok || !hmac.Equal(tag[:], b[macAt:]) {
		return Stamp{}, false
	}
	return Stamp{wire.ReadTime(b[1:]), 1000 * int64(binary.BigEndian.Uint32(b[pauseAt:]))}, true
}

// claimedUse returns the time that a value claims, unverified, or 0.
func claimedUse(value string) int64 {
	if len(value) != activityLength {
		return 0
	}
	return int64(wire.Peek(value) >> 4 & (1<<(8*wire.TimeSize) - 1)) // after the version
}

func (s *Signer) tag(key keys.ID, id [16]byte, content []byte) (tag [activitySize - macAt]byte, ok bool) {
	pool, ok := s.macs.Get(key)
	if !ok {
		return tag, false
	}
	m := pool.Get().(*mac)
	defer pool.Put(m)
	m.Reset()
	m.Write(append(append(m.buf[:0], content...), id[:]...))
	copy(tag[:], m.Sum(m.buf[:0]))
	return tag, true
}
