package virtual

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// This file is what package upstream sees of virtual sessions.

// maxNotes bounds what is attached to one stand-alone session.
const maxNotes = 16 << 10

// A group starts the owner of each of one Manager's sessions, on every node.
type group string

func newGroup(name string) group {
	sum := sha256.Sum256([]byte(name))
	return group(sum[:4])
}

func (g group) owner(handle [16]byte) string {
	return string(g) + string(handle[:attach.OwnerSize-len(g)])
}

// ended returns the owners that are of the group, and not living.
func (g group) ended(owners []string, living func(owner string) bool) []string {
	return slices.DeleteFunc(slices.Clone(owners), func(owner string) bool {
		return !strings.HasPrefix(owner, string(g)) || living(owner)
	})
}

// attachable is a Session as an [attach.Session].
type attachable struct{ s *Session }

func (a attachable) Place() (attach.Place, bool) {
	a.s.mu.Lock()
	defer a.s.mu.Unlock()
	p, err := a.s.place.attachments()
	return p, err == nil
}

func (a attachable) Write(write func(attach.Place) error) error {
	a.s.mu.Lock()
	defer a.s.mu.Unlock()
	if d, waiting := a.s.place.(*draft); waiting && d.ended == nil {
		d.writes = append(d.writes, write)
		return nil
	}
	return a.s.writeAttached(write)
}

// writeAttached needs the session's lock.
func (s *Session) writeAttached(write func(attach.Place) error) error {
	p, err := s.place.attachments()
	if err != nil {
		return err
	}
	return write(p)
}

// writeDeferred makes the writes that came while the session waited. It needs the session's lock.
func (s *Session) writeDeferred(d *draft) {
	for _, write := range d.writes {
		if err := s.writeAttached(write); err != nil {
			s.v.log.Log(slog.LevelWarn, "virtual: a session that has waited cannot keep a backend's cookies", slog.Any("error", err))
		}
	}
}

// denied is the [attach.Session] of a request that could not have its session. Such
// requests must not share their parent's state instead.
type denied struct{ err error }

func (denied) Place() (attach.Place, bool)            { return attach.Place{}, false }
func (d denied) Write(func(attach.Place) error) error { return d.err }

// notes are the [attach.Notes] of a stand-alone session.
type notes map[string][]string

func (n notes) Note(name string) []string { return slices.Clone(n[name]) }

func (n notes) UpdateNote(name string, update func([]string) ([]string, error)) error {
	values, err := update(n.Note(name))
	if err != nil {
		return err
	}
	size := sizeOf(values) - sizeOf(n[name])
	for _, others := range n {
		size += sizeOf(others)
	}
	if size > maxNotes {
		return fmt.Errorf("%w: a stand-alone session keeps 16 KiB of cookies", reseal.ErrTooLarge)
	}
	n[name] = values
	return nil
}

func sizeOf(values []string) (size int) {
	for _, value := range values {
		size += len(value)
	}
	return size
}
