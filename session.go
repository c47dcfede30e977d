package reseal

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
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
	visit *visit
	entry atomic.Pointer[node.Entry]
}

// Session returns the session of the request that ctx belongs to. Without one,
// the error matches [ErrNoSession] and its cause, such as [ErrIdle].
func (m *Manager) Session(ctx context.Context) (*Session, error) { return m.session(ctx, false) }

func (m *Manager) session(ctx context.Context, guarded bool) (*Session, error) {
	q := m.enter(ctx)
	if q == nil {
		return nil, refusal.ErrNoMiddleware
	}
	defer q.mu.Unlock()
	q.guarded = q.guarded || guarded
	return q.login.result()
}

// Peek returns the session that the request of ctx came with, even if it is
// locked, or timed out less than [Config.CacheAllowance] ago. It tells whose
// credential unlocks it, or whom an identity provider should log out. Never use
// it to grant access.
func (m *Manager) Peek(ctx context.Context) (*Session, bool) {
	q := m.enter(ctx)
	if q == nil {
		return nil, false
	}
	defer q.mu.Unlock()
	v, rules := &q.login, m.logins.Rules
	if v.session == nil {
		return nil, false
	}
	s, caller := m.logins.Session(v.entry()), v.caller()
	if !rules.Findable(&s, v.err, caller.Now) || rules.CheckClient(&s, &caller.Client, caller.Now) != nil {
		return nil, false
	}
	return m.logins.view(v.entry()), true
}

// view returns a session that can only be read.
func (r *realm) view(e *node.Entry) *Session {
	s := &Session{visit: &r.detached}
	s.entry.Store(e)
	return s
}

func (s *Session) state() *lifecycle.State { return s.entry.Load().State() }

// write commits a write. That holds even if the client has gone away: the node and
// the store keep it, and the next response carries it.
func (s *Session) write(w lifecycle.Write) error {
	return s.change(func(q *request) (lifecycle.Operation, error) {
		if q.sent {
			return nil, ErrHeadersSent
		}
		return w, nil
	})
}

// renew commits a new ID, which is of no use to a client that has gone away.
func (s *Session) renew(op lifecycle.Renew) error {
	return s.change(func(q *request) (lifecycle.Operation, error) {
		op.Written = s.visit.cookies.Written()
		return op, q.tooLate()
	})
}

// change commits an operation, if s is the live session of a request.
func (s *Session) change(prepare func(*request) (lifecycle.Operation, error)) error {
	v := s.visit
	if v.request == nil {
		return ErrReadOnly
	}
	v.request.mu.Lock()
	defer v.request.mu.Unlock()
	op, err := prepare(v.request)
	err = cmp.Or(err, s.checkLive())
	if err != nil {
		return err
	}
	return v.commit(op)
}

// checkLive returns nil if s is the session that its request has now.
func (s *Session) checkLive() error {
	v := s.visit
	if v.session != s || v.err != nil {
		return cmp.Or(v.realm.Check(s.entry.Load(), v.realm.m.now()), ErrReadOnly)
	}
	return nil
}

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

// Label returns what [Index.Label] said at login. It is the client's word, so show it only as text.
func (s *Session) Label() string { return s.state().Label() }

// KeyID returns the key that the session lives and dies with.
func (s *Session) KeyID() keys.ID { return s.state().Key }

// Created returns the time of login.
func (s *Session) Created() time.Time { return time.UnixMilli(s.state().Created) }

// Expires returns when the session's lifetime ends.
func (s *Session) Expires() time.Time { return time.UnixMilli(s.visit.realm.Rules.Expiry(s.state())) }

// LastUse returns the latest use that this node knows of.
func (s *Session) LastUse() time.Time { return time.UnixMilli(s.entry.Load().LastUse()) }

// IdleTimeout returns how long the session may go unused, or 0 for no limit.
func (s *Session) IdleTimeout() time.Duration {
	r := s.visit.realm
	_, idle := r.Rules.Timeouts(r.Session(s.entry.Load()).State)
	return duration(idle)
}

// Remembered reports whether the session outlasts the browser.
func (s *Session) Remembered() bool { return s.state().Flags.Has(recovery.Remembered) }

// Addresses returns the addresses that the session is bound to, IPv4 first.
func (s *Session) Addresses() []netip.Addr { return s.state().Addresses() }

// DeviceBound reports whether the session is bound to a device; see [Device].
func (s *Session) DeviceBound() bool { return s.state().Bound() }

// Recovered reports whether this node rebuilt the session from its cookie, in
// this request or an earlier one. If so, the attributes that another node did
// not persist are missing.
func (s *Session) Recovered() bool { return s.entry.Load().Recovered() }

// Level returns the strength of the latest authentication.
func (s *Session) Level() int { return int(s.state().Level) }

// AuthnTime returns the time of the latest authentication.
func (s *Session) AuthnTime() time.Time { return time.UnixMilli(s.state().AuthnTime) }

// Anonymous reports whether the session is from before login. It then has no subject.
func (s *Session) Anonymous() bool { return s.visit.realm.Rules.Anonymous }

// Err returns nil while this node would accept the session, and otherwise the
// cause, such as [ErrRevoked].
func (s *Session) Err() error {
	r := s.visit.realm
	now, known := r.m.now(), r.Session(r.Current(s.entry.Load()))
	err := cmp.Or(r.Rules.Check(&known, now), r.m.node.Stale(now))
	if err == nil && s.visit.request != nil {
		return r.Rules.CheckLostRace(&known, s.visit.request.address)
	}
	return err
}

// Touch counts as a use of the session. Call it for each message that the user sends on
// a WebSocket, which would otherwise end as idle. It returns what [Session.Err] would,
// and revives no session.
//
// The node knows at once. The others learn of it from the store, with [Storage], or from the
// cookie of the next response of this node, also to a request that is [Config.Passive].
func (s *Session) Touch() error {
	v := s.visit
	if v.request == nil {
		return ErrReadOnly
	}
	v.request.mu.Lock()
	defer v.request.mu.Unlock()
	caller := v.caller()
	err := v.realm.m.node.Stale(caller.Now)
	if err != nil {
		return err
	}
	caller.Client.Passive = false
	x := v.request.extend()
	x.touchShared, err = v.realm.Touch(&caller, s.entry.Load(), x.touchShared)
	return err
}

// Watch returns a context that is cancelled when this node would no longer
// accept the session, with the refusal as its [context.Cause]. A WebSocket or an
// event stream should end with it. That happens within about 0.1 s of a logout,
// a lock or a renewal reaching the node, and within about a second of a timeout,
// the removal of a key or the end of [Config.StepUpGrace]. A renewal through s
// itself does not end it. [Manager.Close] does.
//
// An open stream is not a use without [Session.Touch], and a node does not know of uses elsewhere. So
// let the client reconnect: its cookies then tell whether the session is idle.
// Call the returned function when the stream ends.
func (s *Session) Watch(ctx context.Context) (context.Context, context.CancelFunc) {
	v := s.visit
	check := func() error {
		lost := v.realm.Lost(s.entry.Load()) // no logout could find that one, and end its streams
		return cmp.Or(s.Err(), lost)
	}
	return v.realm.m.node.Watch(ctx, func() error {
		err := check()
		if v.request == nil || !errors.Is(err, refusal.ErrRenewed) {
			return err
		}
		// The session's own request may be between the old ID and the new one. It may
		// also be waiting for a back end, so look again in the next round.
		if !v.request.mu.TryLock() {
			return nil
		}
		defer v.request.mu.Unlock()
		return check()
	})
}

// Format prints the handle, and nothing else, for every verb.
func (s *Session) Format(f fmt.State, _ rune) { fmt.Fprint(f, "session ", s.Handle()) }

// LogValue logs the handle, and nothing else.
func (s *Session) LogValue() slog.Value { return slog.StringValue(s.Handle()) }
