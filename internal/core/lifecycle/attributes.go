package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/sealer"
)

// The names of notes. Those of other packages start with NotePrefix.
const (
	FlashNote    = "flash"
	NotePrefix   = "/"
	labelNote    = "label"
	scopeNote    = "scope"
	renewalsNote = "renewals"
)

// Persists reports whether an attribute goes into the recovery cookie.
func (s *Settings) Persists(name string) bool { return s.Persisted["*"] || s.Persisted[name] }

// SortAttributes sorts them into those that are persisted and those that are not.
func (s *Settings) SortAttributes(all map[string][]string) (persisted, local recovery.Attributes, err error) {
	persisted, err = recovery.NewAttributes(all, s.Persists)
	if err == nil && !s.Persisted["*"] {
		local, err = recovery.NewAttributes(all, func(name string) bool { return !s.Persists(name) })
	}
	if err != nil {
		return persisted, local, TooLargeInAll(all)
	}
	return persisted, local, nil
}

// setNote replaces a note in a state that is not yet shared. No values delete it.
func (st *State) setNote(name string, values ...string) error {
	if len(values) == 0 {
		st.Notes = st.Notes.Without(name)
		return nil
	}
	return put(&st.Notes, name, values)
}

func put(set *recovery.Attributes, name string, values []string) (err error) {
	*set, err = set.With(name, values)
	if err != nil {
		return fmt.Errorf("%w: it would pass 128 KiB with %.100q", ErrTooLarge, name)
	}
	return nil
}

// maxLabel bounds a label's bytes.
const maxLabel = 200

// Label returns what describes the session in a list.
func (st *State) Label() string {
	label, _ := st.Notes.First(labelNote)
	return label
}

// setLabel keeps of a label what can be shown.
func (st *State) setLabel(label string) error {
	label = strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) && r != unicode.ReplacementChar {
			return r
		}
		return -1
	}, label[:min(len(label), maxLabel)])
	if label == "" {
		return nil
	}
	return st.setNote(labelNote, label)
}

// Scope returns the domain, path and partitioning that the ID cookie was set
// with, or "" for the default ones.
func (st *State) Scope() string {
	scope, _ := st.Notes.First(scopeNote)
	return scope
}

func (s *Settings) noteScope(st *State) error {
	if s.Scope == "" {
		return st.setNote(scopeNote)
	}
	return st.setNote(scopeNote, s.Scope)
}

// TooLarge returns an [ErrTooLarge] that names the costliest part of st's cookie.
func TooLarge(st *State, why string) error {
	costs := slices.DeleteFunc(st.Costs(), func(c recovery.Cost) bool { return c.Note && c.Name == historyNote })
	if len(costs) == 0 {
		return fmt.Errorf("%w: %s, for the identity alone", ErrTooLarge, why)
	}
	largest := slices.MaxFunc(costs, func(a, b recovery.Cost) int { return cmp.Compare(a.Bytes, b.Bytes) })
	kind := "attribute"
	if largest.Note {
		kind = "note"
	}
	return fmt.Errorf("%w: %s; the largest %s is %.100q, with %d", ErrTooLarge, why, kind, largest.Name, largest.Bytes*4/3)
}

// TooLargeInAll is the same for attributes that no session can hold.
func TooLargeInAll(attributes map[string][]string) error {
	largest, most := "", -1
	for name, values := range attributes {
		size := sizeOf(name, values)
		if size > most {
			largest, most = name, size
		}
	}
	return fmt.Errorf("%w: it passes 128 KiB; the largest attribute is %.100q", ErrTooLarge, largest)
}

func sizeOf(name string, values []string) int {
	size := len(name) + len(values)
	for _, value := range values {
		size += len(value)
	}
	return size
}

// SealingError puts a codec's error for st in the API's terms.
func SealingError(st *State, err error) error {
	switch {
	case errors.Is(err, recovery.ErrTooLarge):
		return TooLarge(st, "it passes 128 KiB")
	case errors.Is(err, sealer.ErrUnknownKey):
		return refusal.ErrUnknownKey
	default:
		return fmt.Errorf("reseal: %w", err)
	}
}
