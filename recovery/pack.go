package recovery

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"io"
	"slices"
	"sync"

	"github.com/reseal-go/reseal/internal/core/wire"
)

// An attribute on the wire is its name, a number that holds the count of its
// values above these two bits, and the values. Every attribute is packed on
// its own, so the length of one says nothing about the content of another.
const (
	packAffixes  = 1 << iota // a prefix and a suffix, common to all values, come first
	packDeflated             // the values' length follows, then their DEFLATE stream

	packBits = 2

	minAffixGain = 4   // what the two affixes must save to be worth their headers
	minDeflate   = 512 // below this, DEFLATE costs microseconds and saves little
)

func appendAttribute(b []byte, e entry) []byte {
	if b = appendText(b, e.name); e.packed {
		return append(b, e.body[lengthSize:]...)
	}
	return appendValues(b, list(e.body))
}

func appendValues(b []byte, l list) []byte {
	buf := wire.Borrow()
	defer buf.Release()

	count := l.len()
	head := uint64(count) << packBits
	prefix, suffix := affixes(l)
	if (count-1)*(len(prefix)+len(suffix)) >= minAffixGain {
		head |= packAffixes
		buf.B = appendText(appendText(buf.B, prefix), suffix)
	} else {
		prefix, suffix = "", ""
	}
	for value := range l.all {
		buf.B = appendText(buf.B, value[len(prefix):len(value)-len(suffix)])
	}

	if len(buf.B) >= minDeflate {
		if small := deflate(buf.B); len(small)+lengthSize < len(buf.B) {
			b = binary.AppendUvarint(b, head|packDeflated)
			return append(binary.AppendUvarint(b, uint64(len(buf.B))), small...)
		}
	}
	return append(binary.AppendUvarint(b, head), buf.B...)
}

// appendNote writes an attribute whose length depends on nothing but the
// lengths of its values.
func appendNote(b []byte, e entry) []byte {
	l := e.values()
	b = binary.AppendUvarint(appendText(b, e.name), uint64(l.len())<<packBits)
	for value := range l.all {
		b = appendRaw(b, value)
	}
	return b
}

// affixes returns what all values start with and what they all end with. The
// two never overlap. Lists of UUIDs get none, since a UUID packs better whole.
func affixes(l list) (prefix, suffix string) {
	if l == "" {
		return "", ""
	}
	first, rest := cut(string(l))
	if rest == "" || isUUID(first) {
		return "", ""
	}
	prefix = first
	for value := range list(rest).all {
		prefix = prefix[:commonPrefix(prefix, value)]
	}
	suffix = first[len(prefix):]
	for value := range list(rest).all {
		suffix = suffix[len(suffix)-commonSuffix(suffix, value[len(prefix):]):]
	}
	return prefix, suffix
}

func commonPrefix(a, b string) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

func commonSuffix(a, b string) (n int) {
	for n < len(a) && n < len(b) && a[len(a)-1-n] == b[len(b)-1-n] {
		n++
	}
	return n
}

// name reads an attribute's name, and appends it to flat in the layout of [Attributes].
func (r *reader) name(flat []byte) (_, name []byte) {
	flat, at := begin(flat)
	flat = r.text(flat)
	finish(flat, at)
	return flat, flat[at+lengthSize:]
}

// list does the same for all the rest of r. It stops as soon as flat passes MaxSize.
func (r *reader) list(flat []byte) []byte {
	head := r.uint()
	if head&packDeflated == 0 {
		return r.values(flat, head)
	}
	buf := wire.Borrow()
	defer buf.Release()
	size := int(r.upTo(uint64(max(MaxSize-len(flat), 0))))
	buf.B = slices.Grow(buf.B, size)[:size]
	if !inflate(buf.B, r.bytes(uint64(len(r.rest)))) {
		r.fail()
		return flat
	}
	// What inflates must count against MaxSize, or every attribute could
	// inflate to the cap again with affixes that no value uses.
	inflated, least := reader{rest: buf.B}, len(flat)+size
	if flat = inflated.values(flat, head); !inflated.done() || len(flat) < least {
		r.fail()
	}
	return flat
}

func (r *reader) values(flat []byte, head uint64) []byte {
	var prefix, suffix []byte
	if head&packAffixes != 0 {
		var room [2][64]byte
		prefix, suffix = r.text(room[0][:0]), r.text(room[1][:0])
	}
	flat, listAt := begin(flat)
	for range head >> packBits {
		var at int
		flat, at = begin(flat)
		if head&packAffixes != 0 {
			flat = append(r.text(append(flat, prefix...)), suffix...)
		} else {
			flat = r.text(flat)
		}
		if r.bad || len(flat) > MaxSize {
			r.fail()
			break
		}
		finish(flat, at)
	}
	finish(flat, listAt)
	return flat
}

var (
	deflaters = sync.Pool{New: func() any {
		w, _ := flate.NewWriter(nil, flate.BestCompression) // fails only for a bad level
		return w
	}}
	inflaters = sync.Pool{New: func() any { return flate.NewReader(nil) }}
)

func deflate(b []byte) []byte {
	var out bytes.Buffer
	w := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	w.Reset(&out)
	_, _ = w.Write(b) // a bytes.Buffer takes everything
	_ = w.Close()
	return withoutEmptyBlock(out.Bytes(), len(b))
}

// withoutEmptyBlock saves the 4 or 5 bytes of the empty block that compress/flate
// ends with, by marking the first block as the last. That works if it is the only other.
func withoutEmptyBlock(stream []byte, size int) []byte {
	buf := wire.Borrow()
	defer buf.Release()
	buf.B = slices.Grow(buf.B, size)[:size]
	stream[0] |= 1
	for _, cut := range [...]int{5, 4} {
		if inflate(buf.B, stream[:len(stream)-cut]) {
			return stream[:len(stream)-cut]
		}
	}
	stream[0] &^= 1
	return stream
}

// inflate reports whether the whole stream fills dst exactly. It never produces more.
func inflate(dst, stream []byte) bool {
	r := inflaters.Get().(io.Reader)
	defer inflaters.Put(r)
	source := bytes.NewReader(stream)
	if r.(flate.Resetter).Reset(source, nil) != nil {
		return false
	}
	if _, err := io.ReadFull(r, dst); err != nil {
		return false
	}
	n, err := r.Read(make([]byte, 1))
	return n == 0 && source.Len() == 0 && err == io.EOF
}
