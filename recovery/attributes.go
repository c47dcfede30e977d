package recovery

import (
	"iter"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/wire"
)

// Attributes is an immutable set of named lists of strings, held in a single
// buffer. The zero value is empty, and two sets with the same content are ==,
// unless one is from [Attributes.Pack] or [Codec.OpenPacked].
type Attributes struct {
	// flat holds, in order of name, each name and then its list. Names, lists
	// and the values in a list each follow their length.
	flat string
}

const lengthSize = 3 // enough for MaxSize

// NewAttributes copies the entries of m whose name keep accepts. The error is
// [ErrTooLarge].
func NewAttributes(m map[string][]string, keep func(name string) bool) (Attributes, error) {
	names, size := make([]string, 0, 16), 0
	for name, values := range m {
		if keep(name) {
			names = append(names, name)
			size += entrySize(name, values)
		}
	}
	if size > MaxSize {
		return Attributes{}, ErrTooLarge
	}
	slices.Sort(names)
	buf := wire.Borrow()
	defer buf.Release()
	for _, name := range names {
		buf.B = appendEntry(buf.B, name, m[name])
	}
	return Attributes{string(buf.B)}, nil
}

// First returns the first value of an attribute, and whether the attribute exists.
func (a Attributes) First(name string) (value string, ok bool) {
	l, ok := a.list(name)
	if l != "" {
		value, _ = cut(string(l))
	}
	return value, ok
}

// Values returns the values of an attribute in a new slice, and whether the
// attribute exists.
func (a Attributes) Values(name string) ([]string, bool) {
	l, ok := a.list(name)
	return l.slice(), ok
}

// Has reports whether an attribute has a value.
func (a Attributes) Has(name, value string) bool {
	l, _ := a.list(name)
	for v := range l.all {
		if v == value {
			return true
		}
	}
	return false
}

// Only returns the set of just one attribute, which is empty if a lacks it, and whether that is packed.
func (a Attributes) Only(name string) (_ Attributes, packed bool) {
	whole := a.find(name)
	return Attributes{whole}, whole != "" && length(whole[lengthSize+len(name):]) >= packedBit
}

// All yields each name in order, with its values in a new slice.
func (a Attributes) All() iter.Seq2[string, []string] {
	return func(yield func(string, []string) bool) {
		for e := range a.entries {
			if !yield(e.name, e.values().slice()) {
				return
			}
		}
	}
}

// Names yields each name in order. Unlike [Attributes.All] it unpacks nothing.
func (a Attributes) Names() iter.Seq[string] {
	return func(yield func(string) bool) {
		for e := range a.entries {
			if !yield(e.name) {
				return
			}
		}
	}
}

// With returns a with one attribute added or replaced. The error is [ErrTooLarge].
func (a Attributes) With(name string, values []string) (Attributes, error) {
	if l, ok := a.list(name); ok && l.equals(values) {
		return a, nil
	}
	before, after := a.around(name)
	if len(before)+entrySize(name, values)+len(after) > MaxSize {
		return a, ErrTooLarge
	}
	buf := wire.Borrow()
	defer buf.Release()
	buf.B = append(appendEntry(append(buf.B, before...), name, values), after...)
	if next, size := (Attributes{string(buf.B)}).measure(); size <= MaxSize {
		return next, nil
	}
	return a, ErrTooLarge
}

// Without returns a without one attribute.
func (a Attributes) Without(name string) Attributes {
	before, after := a.around(name)
	if len(before)+len(after) == len(a.flat) {
		return a
	}
	if before == "" || after == "" {
		return Attributes{strings.Clone(before + after)} // which would keep all of a in memory
	}
	return Attributes{before + after}
}

// Size returns the bytes that the set takes in memory.
func (a Attributes) Size() int { return len(a.flat) }

// An entry is one attribute of a set.
type entry struct {
	whole, name string
	body        string // a list, unless it is packed
	packed      bool
}

// packedBit is set in the length of a packed entry's body.
const packedBit = 1 << (8*lengthSize - 1)

// find returns the whole entry of a name, or "".
func (a Attributes) find(name string) string {
	for start := 0; start < len(a.flat); {
		at := start + lengthSize + length(a.flat[start:start+lengthSize])
		end := at + lengthSize + length(a.flat[at:at+lengthSize])&^packedBit
		if at-start == lengthSize+len(name) && a.flat[start+lengthSize:at] == name {
			return a.flat[start:end]
		}
		start = end
	}
	return ""
}

// list returns the values of a name, which it unpacks if it must.
func (a Attributes) list(name string) (list, bool) {
	only, packed := a.Only(name)
	if packed {
		only = only.Unpack()
	} else if only.flat == "" {
		return "", false
	}
	return list(only.flat[2*lengthSize+len(name):]), true
}

func (a Attributes) entries(yield func(entry) bool) {
	for rest := a.flat; rest != ""; {
		at := lengthSize + length(rest)
		n := length(rest[at:])
		end := at + lengthSize + n&^packedBit
		if !yield(entry{rest[:end], rest[lengthSize:at], rest[at+lengthSize : end], n >= packedBit}) {
			return
		}
		rest = rest[end:]
	}
}

// around returns the entries that sort before name and those that sort after it.
func (a Attributes) around(name string) (before, after string) {
	at := 0
	for e := range a.entries {
		if e.name == name {
			return a.flat[:at], a.flat[at+len(e.whole):]
		}
		if e.name > name {
			break
		}
		at += len(e.whole)
	}
	return a.flat[:at], a.flat[at:]
}

// A list is the values of one attribute.
type list string

func (l list) all(yield func(string) bool) {
	for rest := string(l); rest != ""; {
		var value string
		if value, rest = cut(rest); !yield(value) {
			return
		}
	}
}

func (l list) equals(values []string) bool {
	for value := range l.all {
		if len(values) == 0 || values[0] != value {
			return false
		}
		values = values[1:]
	}
	return len(values) == 0
}

func (l list) len() (n int) {
	for range l.all {
		n++
	}
	return n
}

func (l list) slice() []string {
	if l == "" {
		return nil
	}
	values := make([]string, 0, l.len())
	for value := range l.all {
		values = append(values, value)
	}
	return values
}

// cut splits off the first length-prefixed string.
func cut(s string) (first, rest string) {
	end := lengthSize + length(s)
	return s[lengthSize:end], s[end:]
}

func length(s string) int { return int(s[2])<<16 | int(s[1])<<8 | int(s[0]) }

func entrySize(name string, values []string) int {
	n := 2*lengthSize + len(name)
	for _, value := range values {
		n += lengthSize + len(value)
	}
	return n
}

func appendEntry(b []byte, name string, values []string) []byte {
	b = append(appendLength(b, len(name)), name...)
	b, at := begin(b)
	for _, value := range values {
		b = append(appendLength(b, len(value)), value...)
	}
	finish(b, at)
	return b
}

func appendLength(b []byte, n int) []byte { return append(b, byte(n), byte(n>>8), byte(n>>16)) }

// begin leaves room for the length of what follows, which finish fills in.
func begin(b []byte) (_ []byte, at int) { return appendLength(b, 0), len(b) }

func finish(b []byte, at int) { appendLength(b[:at], len(b)-at-lengthSize) }
