package node

import (
	"bytes"
	"hash/maphash"
	"strings"

	"github.com/reseal-go/reseal/recovery"
)

// An unpacked is an entry's memory of one large attribute that was read. It is immutable.
type unpacked struct {
	name          string
	packed, plain recovery.Attributes
	values        []string
	marks         []byte // one for each value, so that a search compares few of them
	next          *unpacked
	weight        int // with those after it
}

// perValue is what values and marks take.
const perValue = 17

var markSeed = maphash.MakeSeed()

func mark(value string) byte { return byte(maphash.String(markSeed, value)) }

// Attribute returns a set with an attribute of e, if it has that, in which it is quick to read.
func (t *Table) Attribute(e *Entry, name string) recovery.Attributes {
	set, _ := t.attribute(e, name)
	return set
}

// Has reports whether an attribute of e has a value.
func (t *Table) Has(e *Entry, name, value string) bool {
	set, u := t.attribute(e, name)
	if u == nil {
		return set.Has(name, value)
	}
	for at, wanted := 0, mark(value); ; at++ {
		skip := bytes.IndexByte(u.marks[at:], wanted)
		if at += skip; skip < 0 || u.values[at] == value {
			return skip >= 0
		}
	}
}

func (t *Table) attribute(e *Entry, name string) (recovery.Attributes, *unpacked) {
	st := e.State()
	only, packed := st.Attributes.Only(name)
	if only.Size() == 0 {
		return st.Local, nil
	} else if !packed {
		return only, nil
	}
	known := e.unpacked.Load()
	for u := known; u != nil; u = u.next {
		if u.packed == only {
			return u.plain, u
		}
	}
	u := unpack(only, name)
	u.weight += st.Attributes.Size() // which packed keeps in memory after a write
	for old := known; old != nil; old = old.next {
		if old.name == name || old.weight > 2*recovery.MaxSize { // Forget what has changed, with all else.
			known = nil
		}
	}
	if u.next = known; known != nil {
		u.weight += known.weight
	}
	if e.unpacked.Store(u); t.cache.Get(e.item.Key()) == e {
		t.evict(t.cache.Reweigh(&e.item, nil))
	}
	return u.plain, u
}

func unpack(packed recovery.Attributes, name string) *unpacked {
	u := &unpacked{name: strings.Clone(name), packed: packed, plain: packed.Unpack()}
	u.values, _ = u.plain.Values(name)
	u.marks = make([]byte, len(u.values))
	for i, value := range u.values {
		u.marks[i] = mark(value)
	}
	u.weight = u.plain.Size() + perValue*len(u.values)
	return u
}

func (u *unpacked) total() int {
	if u == nil {
		return 0
	}
	return u.weight
}
