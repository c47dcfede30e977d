package reseal

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
)

// A Session is one browser's login. It is safe for concurrent use, and shows
// the newest revision that the node has, with the writes of parallel requests.
// Slices and maps that it returns are the caller's own.
//
// Only the current session of a request can be changed, and only until the
// response's headers are sent. One from [Manager.Sessions], [Manager.Peek] or
// an [Event] can only be read.
//
// Nothing reveals the session's ID. To name a session, use [Session.Handle].
type Session struct {
	m       *Manager
	request *request // nil if read-only
	entry   atomic.Pointer[entry]
}

func (m *Manager) view(e *entry) *Session {
	s := &Session{m: m}
	s.entry.Store(e)
	return s
}

func (s *Session) state() *state { return s.entry.Load().State() }

// Issuer returns who vouched for the subject.
func (s *Session) Issuer() string { return s.state().Issuer }

// Subject returns who logged in.
func (s *Session) Subject() string { return s.state().Subject }

// SubjectFormat returns the kind of name that the subject is.
func (s *Session) SubjectFormat() string { return s.state().SubjectFormat }

// SessionIndex returns the issuer's name for its own session.
func (s *Session) SessionIndex() string { return s.state().SessionIndex }

// AuthnContext returns how the subject authenticated.
func (s *Session) AuthnContext() string { return s.state().AuthnContext }

// Handle returns a name for the session that is safe to log and to show. It is
// the same on every node, outlasts [Session.Renew], and grants no access.
func (s *Session) Handle() string { return hex.EncodeToString(s.state().Handle[:]) }

// KeyID returns the key that the session lives and dies with.
func (s *Session) KeyID() keys.ID { return s.state().Key }

// Created returns the time of login.
func (s *Session) Created() time.Time { return time.UnixMilli(s.state().Created) }

// Expires returns when the session's lifetime ends.
func (s *Session) Expires() time.Time { return time.UnixMilli(s.m.rules.Expiry(s.state())) }

// LastUse returns the latest use that this node knows of.
func (s *Session) LastUse() time.Time { return time.UnixMilli(s.entry.Load().LastUse.Load()) }

// IdleTimeout returns how long the session may go unused, or 0 for no limit.
func (s *Session) IdleTimeout() time.Duration {
	_, idle := s.m.rules.Limits(s.state())
	return duration(idle)
}

// Remembered reports whether the session outlasts the browser.
func (s *Session) Remembered() bool { return s.state().Flags.Has(recovery.Remembered) }

// Addresses returns the addresses that the session is bound to, IPv4 first.
func (s *Session) Addresses() []netip.Addr { return s.state().Addresses() }

// Recovered reports whether this node rebuilt the session from its cookie, in
// this request or an earlier one. If so, the attributes that another node did
// not persist are missing.
func (s *Session) Recovered() bool { return s.entry.Load().Recovered }

// Err returns nil while this node would accept the session, and otherwise the
// cause, such as [ErrRevoked].
func (s *Session) Err() error {
	m, e, now := s.m, s.entry.Load(), s.m.now()
	// After an eviction, later requests use another entry.
	e = cmp.Or(m.cache.Get(e.ID()), e)
	return cmp.Or(m.rules.CheckEntry(e, now), m.checkFresh(now))
}

// Format prints the handle, and nothing else, for every verb.
func (s *Session) Format(f fmt.State, _ rune) { fmt.Fprint(f, "session ", s.Handle()) }

// LogValue logs the handle, and nothing else.
func (s *Session) LogValue() slog.Value { return slog.StringValue(s.Handle()) }
