package recovery

import (
	"github.com/reseal-go/reseal/internal/core/wire"
)

// Most requests read none of a user's hundreds of groups, and most writes change none.
// So a set can keep a large attribute packed, as it is on the wire. The body of such an
// entry is the size of its list, and then what follows the name on the wire. The size
// of a deflated list is only a lower bound until it has been inflated once.
const (
	minPacked = minDeflate
	// A list that inflates to more is unpacked at once, which refuses a bomb at the door.
	maxDeferred = 32 << 10

	estimateBit = packedBit // in the size
)

// Pack returns a with its large attributes packed. Sealing that costs no more than a copy
// of them. Reading one unpacks it each time, so keep what [Attributes.Unpack] returns.
func (a Attributes) Pack() Attributes {
	a, _ = a.measure()
	return a.rewrite(func(e entry) bool { return !e.packed && len(e.body) >= minPacked }, func(b []byte, e entry) []byte {
		b, at := begin(b)
		b = appendValues(appendLength(b, len(e.body)), list(e.body))
		finishPacked(b, at)
		return b
	})
}

// Unpack returns a with no attribute packed. One that is malformed, or passes [MaxSize]
// with the others, has no values. Only a holder of a key can seal such a one.
func (a Attributes) Unpack() Attributes {
	return a.rewrite(func(e entry) bool { return e.packed }, func(b []byte, e entry) []byte {
		unpacked, ok := e.unpack(b)
		if !ok {
			return appendLength(unpacked[:len(b)], 0)
		}
		return unpacked
	})
}

// rewrite returns a with the entries that need it written anew from after their names.
func (a Attributes) rewrite(needs func(entry) bool, write func([]byte, entry) []byte) Attributes {
	var buf *wire.Buffer
	done, at := 0, 0
	for e := range a.entries {
		if needs(e) {
			if buf == nil {
				buf = wire.Borrow()
			}
			buf.B, done = write(append(buf.B, a.flat[done:at+lengthSize+len(e.name)]...), e), at+len(e.whole)
		}
		at += len(e.whole)
	}
	if buf == nil {
		return a
	}
	defer buf.Release()
	buf.B = append(buf.B, a.flat[done:]...)
	return Attributes{string(buf.B)}
}

// measure returns a with the true size of every list, and the size that [MaxSize] limits.
func (a Attributes) measure() (_ Attributes, size int) {
	estimates := false
	for e := range a.entries {
		if size += len(e.whole); e.packed {
			size, estimates = size-len(e.body)+length(e.body)&^estimateBit, estimates || length(e.body) >= estimateBit
		}
	}
	if !estimates {
		return a, size
	}
	return a.rewrite(func(e entry) bool { return e.packed && length(e.body) >= estimateBit }, func(b []byte, e entry) []byte {
		buf := wire.Borrow()
		defer buf.Release()
		flat, ok := e.unpack(buf.B)
		size := len(flat) - lengthSize
		if buf.B = flat; !ok {
			size = MaxSize + 1 // so that it is never sealed again
		}
		return append(appendLength(appendLength(b, len(e.body)|packedBit), size), e.body[lengthSize:]...)
	}).measure()
}

// values returns an entry's list.
func (e entry) values() list {
	if !e.packed {
		return list(e.body)
	}
	l, _ := Attributes{e.whole}.list(e.name)
	return l
}

// unpack appends a packed entry's list, after its length.
func (e entry) unpack(flat []byte) (_ []byte, ok bool) {
	buf := wire.Borrow()
	defer buf.Release()
	buf.B = append(buf.B, e.body[lengthSize:]...)
	r := reader{rest: buf.B}
	flat = r.list(flat)
	return flat, r.done()
}

func finishPacked(b []byte, at int) { appendLength(b[:at], (len(b)-at-lengthSize)|packedBit) }

// deferList is [reader.list] for a reader who keeps large lists packed. It returns the
// size that the list adds to a session's text beyond what it has appended.
func (r *reader) deferList(flat []byte) (_ []byte, hidden int) {
	if len(r.rest) < minPacked && (len(r.rest) == 0 || r.rest[0]&packDeflated == 0) { // the head's low bits come first
		return r.list(flat), 0
	}
	var size int
	ahead := *r
	if head := ahead.uint(); head&packDeflated != 0 {
		declared, count := ahead.uint(), head>>packBits
		if declared > maxDeferred || count > declared {
			return r.list(flat), 0
		}
		size = int(declared) | estimateBit
	} else if size = ahead.skipValues(head); !ahead.done() {
		r.fail()
		return flat, 0
	}
	flat, at := begin(flat)
	flat = append(appendLength(flat, size), r.bytes(uint64(len(r.rest)))...)
	finishPacked(flat, at)
	return flat, size&^estimateBit - (len(flat) - at - lengthSize)
}

// skipValues checks all that [reader.values] does, and returns the size of the list.
func (r *reader) skipValues(head uint64) (size int) {
	each := lengthSize
	if head&packAffixes != 0 {
		each += r.skipText() + r.skipText()
	}
	for range head >> packBits {
		if size += each + r.skipText(); r.bad || size > MaxSize {
			r.fail()
			return 0
		}
	}
	return size
}
