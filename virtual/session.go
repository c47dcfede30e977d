package virtual

import (
	"encoding/hex"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/reseal-go/reseal"
)

// A Session is a request's virtual session. It is safe for concurrent use, and
// shows the writes of parallel requests on this node. Slices and maps that it
// returns are the caller's own.
//
// A bound session can be changed until the response's headers are sent, and a
// stand-alone one at any time. One that has ended shows what it showed last.
type Session struct {
	v *Manager

	mu    sync.Mutex
	place place
	seen  record
}

// refresh catches up with the session's place, under the lock.
func (s *Session) refresh() error {
	r, err := s.place.load()
	if err == nil {
		s.seen = r
	}
	return err
}

// view returns the session's own attributes, and the parent that it inherits from, if any.
func (s *Session) view() (own changes, inherited *reseal.Session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.refresh() // Err tells of an end
	if s.v.inherit {
		inherited = s.place.parent()
	}
	return s.seen.own.decode(), inherited
}

// Get returns the first value of an attribute, or "".
func (s *Session) Get(name string) string {
	if values := s.Values(name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Values returns the values of an attribute, in the order they were given.
func (s *Session) Values(name string) []string {
	own, inherited := s.view()
	values, ok := own[name]
	if !ok && inherited != nil {
		return inherited.Values(name)
	}
	return values
}

// Attributes returns all attributes, the inherited ones too.
func (s *Session) Attributes() map[string][]string {
	own, inherited := s.view()
	all := map[string][]string{}
	if inherited != nil {
		maps.Copy(all, inherited.Attributes())
	}
	for name, values := range own {
		if all[name] = values; values == nil {
			delete(all, name)
		}
	}
	return all
}

// Names returns the names of all attributes, sorted.
func (s *Session) Names() []string { return slices.Sorted(maps.Keys(s.Attributes())) }

// Set replaces the values of an attribute. Names and values may hold any bytes,
// up to 16 KiB in a session, and for a bound one within the parent's cookie
// budget. It fails as [reseal.Session.Set] does, or with [Session.Err].
func (s *Session) Set(name string, values ...string) error {
	return s.apply(changes{name: append([]string{}, values...)})
}

// Delete removes an attribute, and hides an inherited one of that name. It fails
// as [Session.Set] does.
func (s *Session) Delete(name string) error { return s.apply(changes{name: nil}) }

func (s *Session) apply(c changes) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.place.apply(c)
	_ = s.refresh() // an end that comes after the write does not fail it
	return err
}

// End ends the session, and leaves its parent alone. The next request with the
// same identifiers starts an empty one. End fails as [Session.Set] does.
//
// For a bound session this is a write, not a revocation: older cookies bring the
// session back on a node that has not seen it. Renew the parent to shut those out.
func (s *Session) End() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.place.end()
}

// Err returns nil while the session lasts, and otherwise the cause:
// [reseal.ErrIdle], [reseal.ErrRevoked], the parent's, or why a session was not
// kept after [Wait].
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refresh()
}

// Parent returns the session that this one is bound to. It is nil for a
// stand-alone session, and during [Wait] if the request came without one.
func (s *Session) Parent() *reseal.Session {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.place.parent()
}

// IdleTimeout returns how long the session may go unused, or 0 for no limit.
func (s *Session) IdleTimeout() time.Duration {
	return time.Duration(s.v.timeout(s.Parent())) * time.Millisecond
}

// Handle returns a name for the session that is safe to log and to show. It is
// random, and for a bound session the same on every node.
func (s *Session) Handle() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return hex.EncodeToString(s.seen.handle[:])
}

// Format prints the handle, and nothing else, for every verb.
func (s *Session) Format(f fmt.State, _ rune) { fmt.Fprint(f, "virtual session ", s.Handle()) }

// LogValue logs the handle, and nothing else.
func (s *Session) LogValue() slog.Value { return slog.StringValue(s.Handle()) }
