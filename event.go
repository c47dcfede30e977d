package reseal

import (
	"log/slog"
	"net/netip"

	"github.com/reseal-go/reseal/internal/refusal"
)

// An Event tells [Config.OnEvent] what happened to a session on this node.
//
// Events arrive in order, on one goroutine, so a slow hook blocks no request.
// Up to 65,536 wait for it. Refusals and the events of anonymous sessions,
// which any client can cause, are dropped once 1,024 events wait. Drops are
// logged. The hook may call any method of the Manager but Close.
type Event struct {
	Kind EventKind

	// Session can only be read. It is nil if a refused request had no
	// authentic session.
	Session *Session

	// Err is the cause of a refusal or an end.
	Err error

	// Address is the client's, for a refusal.
	Address netip.Addr

	// Ending says how a session ended. Every node that has the session cached
	// tells of its end.
	Ending Ending

	// Remote means that another node ended the session.
	Remote bool

	// Uncertain means that the session is idle as far as this node knows, but
	// may be in use on another, and may come back.
	Uncertain bool
}

// An EventKind is what happened.
type EventKind string

// The kinds of event.
const (
	Created   EventKind = "created"
	Recovered EventKind = "recovered"
	Loaded    EventKind = "loaded" // from the store
	Renewed   EventKind = "renewed"
	Refused   EventKind = "refused" // not for a request without an ID cookie
	Ended     EventKind = "ended"
)

// An Ending is how a session ended.
type Ending string

// The ways to end.
const (
	LoggedOut        Ending = "logout"         // Logout or LogoutSession
	SubjectLoggedOut Ending = "logout_subject" // LogoutSubject or LogoutOthers
	AllLoggedOut     Ending = "logout_all"     // LogoutAll
	Replaced         Ending = "replaced"       // by a login in the same browser
	Displaced        Ending = "displaced"      // by a newer login, under Limit
	Expired          Ending = "expired"
	IdledOut         Ending = "idle"
	Evicted          Ending = "evicted" // from a full cache, with no way to recover it
)

func (m *Manager) emit(event Event, e *entry) {
	if m.counters.count(&event); m.events == nil {
		return
	}
	if e != nil {
		event.Session = m.view(e)
	}
	m.events.push(event, event.Kind == Refused || m.rules.Anonymous)
}

// reportRefusal tells the hook and, now and then, the log.
func (q *request) reportRefusal() {
	var e *entry
	if q.session != nil {
		e = q.session.entry.Load()
	}
	reason, level := Reason(q.err), slog.LevelInfo
	switch reason {
	case Reason(ErrAddress):
		q.err, level = q.withHint(q.err), slog.LevelWarn
	case Reason(ErrUnknownKey), Reason(ErrChannel), Reason(ErrInvalid), Reason(ErrUnavailable):
		level = slog.LevelWarn
	}
	q.m.emit(Event{Kind: Refused, Err: q.err, Address: q.addr}, e)
	q.m.log.Lazy(level, q.err.Error(), "reseal: session refused", func() []slog.Attr {
		attrs := []slog.Attr{slog.String("reason", reason), slog.String("error", q.err.Error()), slog.String("address", q.addr.String())}
		if e != nil {
			attrs = append(attrs, slog.String("handle", q.session.Handle()))
		}
		return attrs
	})
}

// withHint adds to a refusal by address what may be wrong with the settings.
func (q *request) withHint(err error) error {
	if hint := q.m.resolver.Hint(&q.http); hint != "" {
		return refusal.Because(err, hint)
	}
	return err
}
