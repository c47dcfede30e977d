package reseal

import (
	"maps"
	"slices"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/recovery"
)

// Get returns the first value of an attribute, or "".
func (s *Session) Get(name string) string {
	value, _ := s.attribute(name).First(name)
	return value
}

// Values returns the values of an attribute, in the order they were given.
func (s *Session) Values(name string) []string {
	values, _ := s.attribute(name).Values(name)
	return values
}

// Has reports whether value is among those of an attribute, such as one of a user's
// groups. Unlike [Session.Values] it copies nothing.
func (s *Session) Has(name, value string) bool { return s.visit.realm.Has(s.entry.Load(), name, value) }

func (s *Session) attribute(name string) recovery.Attributes {
	return s.visit.realm.Attribute(s.entry.Load(), name)
}

// Attributes returns all attributes, persisted or not.
func (s *Session) Attributes() map[string][]string { return s.state().AllAttributes() }

// Names returns the names of all attributes, sorted.
func (s *Session) Names() []string { return slices.Sorted(maps.Keys(s.Attributes())) }

// Set replaces the values of an attribute. Names and values may hold any
// bytes. If the attribute is persisted, the response carries the change to the
// other nodes. Parallel requests that write other attributes, on any node, lose
// nothing; of two writes to one attribute, all nodes keep the same one.
//
// A write holds even if the client has gone away: the next response carries it.
//
// The error is [ErrTooLarge], [ErrHeadersSent], [ErrReadOnly], [ErrUnavailable]
// if only the store could take the change, or another refusal if the session
// has ended since the request began.
func (s *Session) Set(name string, values ...string) error {
	return s.writeAttribute(name, func(e *lifecycle.Edit) error {
		e.SetAttribute(name, values)
		return nil
	})
}

func (s *Session) writeAttribute(name string, w lifecycle.Write) error {
	mistakes, err := s.visit.realm.m.mistakes, s.write(w)
	if err == nil {
		mistakes.checkAttribute(s.visit.realm, name)
	}
	return mistakes.checkWrite(err)
}

// Delete removes an attribute. It fails as [Session.Set] does.
func (s *Session) Delete(name string) error {
	return s.visit.realm.m.mistakes.checkWrite(s.write(func(e *lifecycle.Edit) error {
		e.DeleteAttribute(name)
		return nil
	}))
}

// AddFlash leaves a message for a later request, on any node, to read once. It
// fails as [Session.Set] does.
func (s *Session) AddFlash(message string) error {
	err := s.updateNote(lifecycle.FlashNote, func(messages []string) ([]string, error) { return append(messages, message), nil })
	return s.visit.realm.m.mistakes.checkWrite(err)
}

// Flashes returns the messages of [Session.AddFlash], oldest first, and removes
// them. That is a write: call it before the response's body begins.
func (s *Session) Flashes() (messages []string, err error) {
	if _, waiting := s.state().Notes.First(lifecycle.FlashNote); !waiting {
		return nil, nil
	}
	err = s.updateNote(lifecycle.FlashNote, func(waiting []string) ([]string, error) {
		messages = waiting
		return nil, nil
	})
	if err != nil {
		return nil, s.visit.realm.m.mistakes.checkWrite(err)
	}
	return messages, nil
}

// Note returns the values of a note. Notes are for packages that build on
// Reseal, such as virtual and upstream. They are always persisted, never
// compressed, and not among the attributes. Name one after your package.
func (s *Session) Note(name string) []string {
	values, _ := s.state().Notes.Values(lifecycle.NotePrefix + name)
	return values
}

// UpdateNote replaces the values of a note with what update makes of them; no
// values delete it. Updates on one node take turns, so update must be quick and
// must not call the Manager or change the session. If it fails, nothing changes.
// UpdateNote also fails as [Session.Set] does.
func (s *Session) UpdateNote(name string, update func(values []string) ([]string, error)) error {
	return s.updateNote(lifecycle.NotePrefix+name, update)
}

func (s *Session) updateNote(name string, update func([]string) ([]string, error)) error {
	return s.write(func(e *lifecycle.Edit) error {
		old, _ := e.Notes.Values(name)
		values, err := update(old)
		if err == nil {
			e.ReplaceNote(name, values)
		}
		return err
	})
}

// A NotePart is a piece of a note that merges on its own. Its Key names it within the note.
type NotePart = struct{ Key, Value string }

// MergeNote makes parallel updates of a note merge part by part. Without it, the
// later of two updates on different nodes replaces the other. Split takes the
// note's values apart, and join puts them together again from the parts of several
// updates. Both must be quick, and give the same results on every node. Call
// MergeNote on every node, before it serves requests.
func (m *Manager) MergeNote(name string, split func(values []string) []NotePart, join func(parts []NotePart) []string) {
	for _, r := range [...]*realm{m.logins, m.visitors} {
		r.Rules.Notes.Add(lifecycle.NotePrefix+name, lifecycle.NoteFormat{Split: split, Join: join})
	}
}
