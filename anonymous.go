package reseal

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/revocation"
)

// StartAnonymous returns the request's session if it is logged in, and
// otherwise its anonymous session, which it starts if there is none. That serves
// a cart, or a login of several steps. [Manager.Session] and [Manager.Require]
// never accept an anonymous session; [Manager.Login] ends it, and takes over its
// handle and the attributes in [Identity.Carry].
func (m *Manager) StartAnonymous(ctx context.Context) (*Session, error) {
	q := m.enter(ctx)
	if q == nil {
		return nil, refusal.ErrNoMiddleware
	}
	defer q.mu.Unlock()
	if q.login.err == nil {
		return q.login.session, nil
	}
	v := anonymousSessions{m}.visit(q)
	if v.err != nil {
		// This is no login, so an earlier session is worth a record only while there is room.
		if err := v.start(&Identity{Remember: v.realm.Rules.RememberLifetime > 0}, nil, !m.visitors.Quota.Crowded()); err != nil {
			return nil, err
		}
	}
	return v.session, nil
}

// Anonymous returns the request's anonymous session, or why there is none. It
// starts none. An anonymous session counts as used only when this method or
// [Manager.StartAnonymous] asks for it.
func (m *Manager) Anonymous(ctx context.Context) (*Session, error) {
	q := m.enter(ctx)
	if q == nil {
		return nil, refusal.ErrNoMiddleware
	}
	defer q.mu.Unlock()
	v := anonymousSessions{m}.visit(q)
	if v.err != nil && !v.refused() {
		v = q.extras.visitors[0] // which has the reason, if there is one
	}
	return v.result()
}

// Current returns the request's session if it is logged in, or else its anonymous
// session, or else nil. It starts none, and so suits a page that only shows a cart.
func (m *Manager) Current(ctx context.Context) *Session {
	s, err := m.Session(ctx)
	if errors.Is(err, refusal.ErrNoMiddleware) {
		m.mistakes.name(&m.mistakes.noMiddleware, "Current was called for a request that did not pass Manager.Middleware, so it found no session; wrap the handler in that")
	} else if err != nil {
		s, _ = m.Anonymous(ctx)
	}
	return s
}

// anonymousSessions is the companion that keeps the sessions from before login.
type anonymousSessions struct{ m *Manager }

// visit admits the request when that is first needed.
//
// A node that lacks a session's key cannot tell whether the key is yet to come, or is gone
// for good. So it leaves those cookies alone, and has a stand-in under other names. Where
// both open, the first counts. If the budget has no room for both, the one in use stays.
func (a anonymousSessions) visit(q *request) *visit {
	x := q.extend()
	if x.visitors == nil {
		x.visitors = []*visit{a.admit(q, a.m.visitors)}
		if errors.Is(x.visitors[0].err, ErrUnknownKey) || a.m.standIns.cookies.Jar.Used(q.login.cookies.Header) > 0 {
			x.visitors = append(x.visitors, a.admit(q, a.m.standIns))
		}
	}
	if first, last := x.visitors[0], x.visitors[len(x.visitors)-1]; errors.Is(first.err, ErrUnknownKey) || first.err != nil && last.err == nil {
		return last
	}
	return x.visitors[0]
}

func (anonymousSessions) admit(q *request, r *realm) *visit {
	v := new(visit)
	v.init(q, r, q.login.cookies.Header)
	v.admit()
	v.reportRefusal()
	return v
}

// existing returns the visit if the request has an anonymous session's cookies,
// or has started one, and otherwise nil.
func (a anonymousSessions) existing(q *request) *visit {
	header := q.login.cookies.Header
	if (q.extras == nil || q.extras.visitors == nil) && a.m.visitors.cookies.Jar.Used(header)+a.m.standIns.cookies.Jar.Used(header) == 0 {
		return nil
	}
	return a.visit(q)
}

func (anonymousSessions) admitted(*request) {}

// draftLogin hands on the handle, and what [Identity.Carry] asks for.
func (a anonymousSessions) draftLogin(q *request, id *Identity, draft *lifecycle.State) (*lifecycle.State, error) {
	guest := a.existing(q)
	from, _ := q.login.result()
	if guest != nil && guest.session != nil && !guest.refused() {
		from = guest.session
		draft = draft.WithHandle(from.state().Handle, false)
	} else if from == nil || from.Issuer() != id.Issuer || from.Subject() != id.Subject || q.login.isSpent() {
		return draft, nil
	}
	if len(id.Carry) == 0 {
		return draft, nil
	}
	carried := from.Attributes()
	maps.DeleteFunc(carried, func(name string, _ []string) bool {
		_, given := id.Attributes[name]
		return given || !slices.Contains(id.Carry, name)
	})
	flashes, _ := from.state().Notes.Values(lifecycle.FlashNote)
	return q.login.realm.Rules.Carrying(draft, carried, flashes)
}

func (a anonymousSessions) loggedIn(q *request)       { a.end(q, revocation.Replaced) }
func (a anonymousSessions) loggedOut(q *request) bool { return a.end(q, revocation.Logout) }

func (a anonymousSessions) end(q *request, why revocation.Kind) (ended bool) {
	if a.existing(q) == nil {
		return false
	}
	for _, v := range q.extras.visitors {
		if !v.cookies.Empty() {
			v.cookies.OweDeletion()
		}
		if v.session != nil {
			_, _ = v.end(why) // the login or logout goes ahead regardless
			v.err, ended = ErrRevoked, true
		}
	}
	return ended
}

func (a anonymousSessions) writeCookies(q *request, h http.Header, _ bool) (wrote bool) {
	if q.extras == nil || q.extras.visitors == nil {
		return false
	}
	own := a.visit(q)
	for _, v := range q.extras.visitors {
		if v != own && own.err == nil && own.realm.cookies.CrowdsTwin(&own.cookies, own.session.state()) {
			v.cookies.OweDeletion()
		}
		wrote = v.writeCookies(h) || wrote
		wrote = v.writeBackups(h) || wrote
	}
	return wrote
}
