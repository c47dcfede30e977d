package reseal

import (
	"errors"
	"log/slog"
	"net/netip"

	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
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

	// Ending says how a session ended. Every node that has served the session
	// fires Ended, and with [Storage] any node may.
	Ending Ending

	// Remote means that another node ended the session.
	Remote bool

	// Uncertain means that the session is idle as far as this node knows, but
	// may be in use on another, and may come back. A certain Ended follows, at
	// the latest when the lifetime is over.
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
	Bound     EventKind = "bound"   // to a device
	Refused   EventKind = "refused" // not for a request without an ID cookie
	Ended     EventKind = "ended"
)

// An Ending is how a session ended.
type Ending string

// The ways to end.
const (
	LoggedOut        Ending = "logout"         // Logout or LogoutSession
	SubjectLoggedOut Ending = "logout_subject" // LogoutSubject, LogoutOthers or LogoutByAttribute
	AllLoggedOut     Ending = "logout_all"     // LogoutAll
	Replaced         Ending = "replaced"       // by a login in the same browser
	Displaced        Ending = "displaced"      // by a newer login, under Limit
	Expired          Ending = "expired"
	IdledOut         Ending = "idle"
	Evicted          Ending = "evicted" // from a full cache, with no way to recover it
)

func publicEvent(m *Manager, e node.Event) Event {
	event := Event{Kind: EventKind(e.Kind), Err: e.Err, Address: e.Address, Ending: Ending(e.How), Remote: e.Remote, Uncertain: e.Uncertain}
	if e.Entry != nil && e.Entry.State().Flags.Has(recovery.Anonymous) {
		event.Session = m.visitors.view(e.Entry)
	} else if e.Entry != nil {
		event.Session = m.logins.view(e.Entry)
	}
	return event
}

// reportRefusal tells the hook of a session that was not accepted, and now and then the log.
func (v *visit) reportRefusal() {
	if !v.refused() {
		return
	}
	var e *node.Entry
	if v.session != nil {
		e = v.entry()
	}
	v.err = v.withHint(v.err)
	reason, level := Reason(v.err), slog.LevelWarn
	switch reason {
	case Reason(ErrExpired), Reason(ErrIdle), Reason(ErrRevoked), Reason(ErrLocked):
		level = slog.LevelInfo
	}
	v.realm.Refuse(e, v.err, v.request.address)
	v.realm.m.node.Log.Lazy(level, v.err.Error(), "reseal: session refused", func() []slog.Attr {
		attrs := []slog.Attr{slog.String("reason", reason), slog.String("error", v.err.Error()), slog.String("address", v.request.address.String())}
		if e != nil {
			attrs = append(attrs, slog.String("handle", v.session.Handle()))
		}
		return attrs
	})
}

// withHint adds to a refusal by address what may be wrong with the settings.
func (v *visit) withHint(err error) error {
	if errors.Is(err, ErrAddress) {
		if hint := v.realm.m.resolver.Hint(&v.request.http); hint != "" {
			return refusal.Because(err, hint)
		}
	}
	return err
}
