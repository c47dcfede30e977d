package virtual

import (
	"crypto/rand"
	"math"
	"slices"

	"github.com/reseal-go/reseal/internal/core/wire"
)

// A record is the state of one session.
type record struct {
	id      [16]byte // the keyed hash of its identifiers
	handle  [16]byte // random, so that it tells a session from its successor
	lastUse int64    // Unix milliseconds
	own     attributes
}

func newRecord() (r record) {
	_, _ = rand.Read(r.handle[:]) // it never fails
	return r
}

// deadline returns the first moment at which r is idle. A timeout of 0 is none.
func (r record) deadline(idle int64) int64 {
	if idle == 0 {
		return math.MaxInt64
	}
	return r.lastUse + idle
}

// encode returns the ID, the handle, the last use and the attributes, joined.
func (r record) encode() string {
	return string(wire.AppendTime(slices.Concat(r.id[:], r.handle[:]), r.lastUse)) + string(r.own)
}

func decodeRecord(s string) (r record, ok bool) {
	const head = 32 + wire.TimeSize
	if len(s) < head {
		return r, false
	}
	copy(r.id[:], s)
	copy(r.handle[:], s[16:])
	r.lastUse, r.own = wire.ReadTime([]byte(s[32:head])), attributes(s[head:])
	return r, true
}
