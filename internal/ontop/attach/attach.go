// Package attach lets package upstream attach state to the sessions of package
// virtual, and learn of their ends, without either importing the other.
package attach

import (
	"context"

	"github.com/reseal-go/reseal"
)

// OwnerSize is the length of an owner: the bytes that name one virtual session
// among all that share some [Notes].
const OwnerSize = 12

// Notes hold attached state. They are a [reseal.Session], or a node's memory.
type Notes interface {
	Note(name string) []string
	UpdateNote(name string, update func(values []string) ([]string, error)) error
}

// A Filter returns those of some owners that are known to have ended. Read the
// owners before calling it, or a session that has just begun may be among them.
type Filter func(owners []string) (ended []string)

// A Place is where one virtual session's state is kept.
type Place struct {
	Notes Notes

	// Owners are the session's own, and then those of the sessions that other nodes
	// started for the same identifiers at the same time. Write under the first.
	Owners []string

	// Key is the same for all of those, for choices that nodes must make alike.
	Key string

	Ended Filter
}

// A Session is the virtual session of a request.
type Session interface {
	// Place reports false for a session that has ended, or does not exist yet.
	Place() (Place, bool)

	// Write calls write with the session's place, unless the session has ended. If
	// the session waits for its identifiers, Write returns nil, and calls write if
	// and when the response supplies them.
	Write(write func(Place) error) error
}

type sessionKey struct{ m *reseal.Manager }

// With makes s the virtual session of a request. Nil hides any outer one.
func With(ctx context.Context, m *reseal.Manager, s Session) context.Context {
	return context.WithValue(ctx, sessionKey{m}, s)
}

// From returns the innermost virtual session of a request, or nil.
func From(ctx context.Context, m *reseal.Manager) Session {
	s, _ := ctx.Value(sessionKey{m}).(Session)
	return s
}
