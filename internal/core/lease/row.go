package lease

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/reseal-go/reseal/store"
)

// A row's revision is a step, and below it a count of what has happened in that
// step: odd while an attempt runs, and even once it has failed.
const (
	stepShift = 32
	succeeded = math.MaxUint32
)

func revision(step, count uint32) uint64 { return uint64(step)<<stepShift | uint64(count) }

// An entry is a row, opened. Whatever its revision, it has the latest result that
// its writer knew.
type entry struct {
	store.Row
	resultStep uint32 // 0 if it has none
	result     []byte
}

func (e entry) step() uint32  { return uint32(e.Revision >> stepShift) }
func (e entry) count() uint32 { return uint32(e.Revision) }
func (e entry) running() bool { return e.count()%2 == 1 && e.count() != succeeded }

func (e entry) binding() []byte { return binary.BigEndian.AppendUint64(e.ID[:], e.Revision) }

// next returns e with another revision. Its nonce tells it from any other node's.
func (r *Runner) next(e entry, revision uint64, keep time.Time) (_ entry, err error) {
	e.Revision, e.Expires = revision, keep.UnixMilli()
	e.Sealed, err = r.Sealer.Seal(append(binary.BigEndian.AppendUint32(nil, e.resultStep), e.result...), e.binding(), keep)
	return e, err
}

// open does not ask when a row expires: an old result is still the latest. A row whose
// key has been removed has no result, and still has its place in the order.
func (r *Runner) open(row store.Row) entry {
	e := entry{Row: row}
	if plain, _, err := r.Sealer.Unwrap(nil, row.Sealed, e.binding()); err == nil && len(plain) >= 4 {
		e.resultStep, e.result = binary.BigEndian.Uint32(plain), plain[4:]
	}
	return e
}
