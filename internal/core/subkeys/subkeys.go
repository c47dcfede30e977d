// Package subkeys keeps one derived value, such as a cipher, for each key of
// a ring, and follows the ring as it changes.
package subkeys

import (
	"strconv"
	"sync/atomic"

	"github.com/reseal-go/reseal/keys"
)

// A Hint is the start of a key's ID. It tells a reader which keys to try;
// two keys may share one.
type Hint [4]byte

// HintOf returns the hint of a key.
func HintOf(id keys.ID) Hint { return Hint(id[:len(Hint{})]) }

// A Subkey is the value derived from one key.
type Subkey[T any] struct {
	ID    keys.ID
	Value T
}

// A Table holds the subkeys of one application and purpose.
type Table[T any] struct {
	ring    *keys.Ring
	info    string
	build   func(subkey [32]byte) T
	current atomic.Pointer[generation[T]]
}

type generation[T any] struct {
	from   *keys.Snapshot
	byHint map[Hint][]Subkey[T]
}

// New returns a table whose values build makes from 32 derived bytes. The
// algorithm is part of the derivation, so that no subkey serves two.
func New[T any](ring *keys.Ring, algorithm, application, purpose string, build func(subkey [32]byte) T) *Table[T] {
	info := "reseal/1/" + algorithm + "/" + framed(application) + framed(purpose)
	return &Table[T]{ring: ring, info: info, build: build}
}

func framed(s string) string { return strconv.Itoa(len(s)) + ":" + s }

// Hinted returns the subkeys whose key has the given hint.
func (t *Table[T]) Hinted(hint Hint) []Subkey[T] {
	g, snapshot := t.current.Load(), t.ring.Snapshot()
	if g == nil || g.from != snapshot {
		g = t.derive(snapshot)
		t.current.Store(g)
	}
	return g.byHint[hint]
}

// Get returns the subkey of a key, if the ring holds that key.
func (t *Table[T]) Get(id keys.ID) (value T, ok bool) {
	for _, s := range t.Hinted(HintOf(id)) {
		if s.ID == id {
			return s.Value, true
		}
	}
	return value, false
}

func (t *Table[T]) derive(snapshot *keys.Snapshot) *generation[T] {
	g := &generation[T]{from: snapshot, byHint: map[Hint][]Subkey[T]{}}
	for _, key := range snapshot.Keys() {
		hint := HintOf(key.ID())
		g.byHint[hint] = append(g.byHint[hint], Subkey[T]{key.ID(), t.build(key.Derive(t.info))})
	}
	return g
}
