package lifecycle

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"hash/fnv"
	"strconv"
	"strings"
)

// A field is what one write changes, and what joins on its own: an attribute, a
// note, or one part of a note.
type field struct {
	kind       fieldKind
	name, part string
}

// A fieldKind is part of the format.
type fieldKind byte

const (
	attributeField fieldKind = 'a'
	noteField      fieldKind = 'n'
	partField      fieldKind = 'p'
)

func (f field) isTag() bool { return f.kind == noteField && strings.HasPrefix(f.name, tagPrefix) }

// A fieldID names a field in a history, also after it was deleted.
type fieldID struct {
	// key is all that the release before this one writes. Two names can share one.
	key uint32
	// check tells those apart. If it is zero, the ID stands for any field with the key.
	check [6]byte
}

func (f field) id() fieldID {
	text := append(make([]byte, 0, 64), byte(f.kind))
	text = strconv.AppendInt(text, int64(len(f.name)), 10)
	text = append(append(append(text, ':'), f.name...), f.part...)
	key, sum := fnv.New32a(), sha256.Sum256(text)
	_, _ = key.Write(text) // never fails
	return fieldID{key.Sum32(), [6]byte(sum[:])}
}

func (id fieldID) withoutCheck() fieldID { return fieldID{key: id.key} }

func (id fieldID) compare(other fieldID) int {
	return cmp.Or(cmp.Compare(id.key, other.key), bytes.Compare(id.check[:], other.check[:]))
}

// A value is a field that a copy has.
type value struct {
	field
	local bool // an attribute that is in no cookie

	// A large attribute stays packed in its state until it is needed.
	source *State
	values []string // if there is no source; of a part, just one
}

func (v value) get() []string {
	if v.source != nil {
		return v.source.attribute(v.name)
	}
	return v.values
}

// attributesOf returns the attributes of st that travel between nodes.
func (r *Rules) attributesOf(st *State) (all []value) {
	for name := range st.Attributes.Names() {
		all = append(all, value{field: field{kind: attributeField, name: name}, source: st})
	}
	if r.Stored {
		for name := range st.Local.Names() {
			all = append(all, value{field: field{kind: attributeField, name: name}, local: true, source: st})
		}
	}
	return all
}

// valuesOf returns those, and the notes and their parts.
func (r *Rules) valuesOf(st *State) []value {
	all := r.attributesOf(st)
	for name, values := range st.Notes.All() {
		format, hasParts := r.Notes.of(name)
		switch {
		case hasParts:
			for _, p := range format.Split(values) {
				all = append(all, value{field: field{partField, name, p.Key}, values: []string{p.Value}})
			}
		case strings.HasPrefix(name, NotePrefix), strings.HasPrefix(name, tagPrefix): // No handler writes the others.
			all = append(all, value{field: field{kind: noteField, name: name}, values: values})
		}
	}
	return all
}
