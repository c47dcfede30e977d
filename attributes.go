package reseal

import (
	"fmt"
	"maps"
	"slices"

	"github.com/reseal-go/reseal/recovery"
)

// flashNote is the note that holds the flash messages.
const flashNote = "flash"

// Get returns the first value of an attribute, or "".
func (s *Session) Get(name string) string {
	st := s.state()
	value, ok := st.Attributes.First(name)
	if !ok {
		value, _ = st.Local.First(name)
	}
	return value
}

// Values returns the values of an attribute, in the order they were given.
func (s *Session) Values(name string) []string {
	st := s.state()
	values, ok := st.Attributes.Values(name)
	if !ok {
		values, _ = st.Local.Values(name)
	}
	return values
}

// Attributes returns all attributes, persisted or not.
func (s *Session) Attributes() map[string][]string { return s.state().AllAttributes() }

// Names returns the names of all attributes, sorted.
func (s *Session) Names() []string { return slices.Sorted(maps.Keys(s.Attributes())) }

// Set replaces the values of an attribute. Names and values may hold any
// bytes. If the attribute is persisted, the response carries the change to the
// other nodes.
//
// The error is [ErrTooLarge], [ErrHeadersSent], [ErrReadOnly], [ErrUnavailable]
// if only the store could take the change, or another refusal if the session
// has ended since the request began.
func (s *Session) Set(name string, values ...string) error {
	return s.update(func(st *state) error { return s.m.setAttribute(st, name, values) })
}

func (m *Manager) setAttribute(st *state, name string, values []string) error {
	to, other := &st.Local, &st.Attributes
	if m.persists(name) {
		to, other = other, to
	}
	*other = other.Without(name) // a node with another list may have put it there
	return put(to, name, values)
}

// setAttributes replaces all attributes, and sorts them into persisted and not.
func (m *Manager) setAttributes(st *state, all map[string][]string) (err error) {
	st.Attributes, err = recovery.NewAttributes(all, m.persists)
	if err == nil && !m.persistAll {
		st.Local, err = recovery.NewAttributes(all, func(name string) bool { return !m.persists(name) })
	}
	if err != nil {
		return tooLargeInAll(all)
	}
	return nil
}

func tooLargeInAll(attributes map[string][]string) error {
	largest, most := "", -1
	for name, values := range attributes {
		size := len(name) + len(values)
		for _, value := range values {
			size += len(value)
		}
		if size > most {
			largest, most = name, size
		}
	}
	return fmt.Errorf("%w: it passes 128 KiB; the largest attribute is %.100q", ErrTooLarge, largest)
}

// Delete removes an attribute. It fails as [Session.Set] does.
func (s *Session) Delete(name string) error {
	return s.update(func(st *state) error {
		if !s.m.persists(name) && s.m.lacksStored(st) {
			return errStoreDown // it would come back with them
		}
		st.Attributes, st.Local = st.Attributes.Without(name), st.Local.Without(name)
		return nil
	})
}

// AddFlash leaves a message for a later request, on any node, to read once. It
// fails as [Session.Set] does.
func (s *Session) AddFlash(message string) error {
	return s.update(func(st *state) error {
		messages, _ := st.Notes.Values(flashNote)
		return put(&st.Notes, flashNote, append(messages, message))
	})
}

// Flashes returns the messages of [Session.AddFlash], oldest first, and removes
// them. That is a write: call it before the response's body begins.
func (s *Session) Flashes() (messages []string, err error) {
	if _, waiting := s.state().Notes.First(flashNote); !waiting {
		return nil, nil
	}
	err = s.update(func(st *state) error {
		messages, _ = st.Notes.Values(flashNote)
		st.Notes = st.Notes.Without(flashNote)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return messages, nil
}
