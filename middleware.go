package reseal

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/respond"
	"github.com/reseal-go/reseal/revocation"
)

// This file is a request's path, in order: admit its session, serve it, and
// write the cookies.

// Middleware finds or recovers each request's session for [Manager.Session],
// and writes the cookies just before the response's headers are sent. It
// refuses no request by itself; [Manager.Require] does.
// A response whose handler has asked for the session gets "Vary: Cookie".
func (m *Manager) Middleware(next http.Handler) http.Handler {
	if m.devices != nil {
		return m.devices.front(m.serve(m.devices.retrying(next)))
	}
	return m.serve(next)
}

func (m *Manager) serve(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if m.isServing(r) {
			next.ServeHTTP(w, r)
			return
		}
		q := newRequest(m, r)
		q.login.admit()
		for _, c := range m.companions {
			c.admitted(q)
		}
		q.login.reportRefusal()
		m.mistakes.checkRequest(q)

		defer respond.Return(w, r, &q.http)
		w = q.writer.Wrap(w, q)
		defer q.writer.Finish() // for a handler that writes nothing, or panics
		next.ServeHTTP(w, &q.http)
	})
}

// admit gives the visit its session, or the reason why it has none. Cookies of
// one name can exist in several scopes, so every ID gets its turn. Of the sessions
// that are good or locked, the latest login counts.
func (v *visit) admit() {
	var room [5]cookie.Part
	parts := v.realm.cookies.Scan(&v.cookies, room[:0])
	if !v.cookies.HasID() {
		return
	}
	defer v.cookies.EndReading()
	caller := v.caller()
	v.err = refusal.ErrMalformedID
	var candidates [2]node.Candidate
	best, c := &candidates[0], &candidates[1]
	for _, part := range parts {
		if part.Kind != cookie.ID {
			continue
		}
		if v.find(c, part, parts, caller.Now); c.Err == nil {
			v.realm.Judge(c, &caller.Client, caller.Now)
		}
		if c.Err != nil && !errors.Is(c.Err, ErrLocked) {
			v.refuse(c)
			continue
		}
		if best.Entry == nil || v.realm.Rules.Supersedes(c.State, best.State) {
			best, c = c, best
		}
		if c.Entry != nil && c.State.Created < best.State.Created { // which that login would have ended, had it seen it
			_, _ = v.realm.Commit(&caller, c.Entry, lifecycle.End{Why: revocation.Replaced})
		}
	}
	if best.Entry != nil {
		v.accept(&caller, best)
	}
}

// find looks for the session of an ID cookie: in the cache, the recovery cookie and the store.
func (v *visit) find(c *node.Candidate, idCookie cookie.Part, parts []cookie.Part, now int64) {
	codec := &v.realm.cookies
	*c = node.Candidate{}
	if c.ID, c.Masked, c.Err = codec.Devices.ParseID(idCookie.Value); c.Err != nil {
		return
	}
	c.Entry = v.realm.Cached(c.ID)
	codec.ReadSession(&v.cookies, parts, c, now)
	if v.realm.Find(v.request.Context, c, &v.cookies.Effort, now); c.Entry != nil {
		codec.PatchRow(&v.cookies, c, now)
		codec.ReadActivity(&v.cookies, parts, c, now)
		codec.ReadProof(&v.cookies, parts, c, now)
		v.realm.Examine(c, now)
	}
}

// accept makes a candidate that is good or locked the visit's session.
func (v *visit) accept(caller *node.Caller, c *node.Candidate) {
	caller.Client.Device, v.cookies.Standing = c.Standing, c.Standing
	if v.err = c.Err; v.err != nil {
		v.realm.Learn(c) // for Unlock
	} else if v.err = v.realm.Accept(caller, c); v.err == nil {
		v.cookies.Accepted(c, v.realm.UseIsDue(c.State, min(c.Entry.LastUse(), caller.Now)-max(c.Active, c.State.Written)), caller.Now)
		if caller.Client.Passive && v.cookies.TellsOfUse() {
			v.request.extend().began = caller.Now
		}
	}
	v.adopt(c.Entry)
}

// refuse notes why one ID failed. Of several reasons it keeps the first that
// concerns an authentic session, or else the most specific.
func (v *visit) refuse(c *node.Candidate) {
	switch {
	case v.session != nil:
	case c.Entry != nil:
		v.adopt(c.Entry)
		v.err, v.cookies.Standing = c.Err, c.Standing
	case Reason(v.err) == Reason(ErrInvalid):
		v.err = c.Err
	}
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
	if !rules.Findable(&s, v.err, caller.Now) || rules.CheckClient(s.State, &caller.Client) != nil {
		return nil, false
	}
	return m.logins.view(v.entry()), true
}

// BeforeHeaders has the last word on the response's headers. It implements [respond.Finisher].
func (q *request) BeforeHeaders(h http.Header) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.sent = true; q.asked {
		respond.Vary(h, "Cookie")
	}
	if q.guarded {
		respond.PrivateByDefault(h)
	}
	m, v := q.login.realm.m, &q.login
	wrote := v.writeCookies(h) // first, for a proxy that passes on only one
	wroteLogin := wrote
	for _, c := range m.companions {
		wrote = c.writeCookies(q, h, wroteLogin) || wrote
	}
	if !v.writeBackups(h) && !wrote {
		return
	}
	respond.ForbidCaching(h)
	m.mistakes.checkResponse(h, v.realm.cookies.Jar.ProxyBuffer())
}

// writeCookies sets or deletes the cookies that the visit owes, and reports whether
// there were any. A refusal is owed none.
func (v *visit) writeCookies(h http.Header) bool {
	codec, x := &v.realm.cookies, &v.cookies
	if x.Deletes() {
		codec.Delete(x, &v.request.http, h)
		return true
	}
	if v.err != nil && !x.Locks() || !codec.Owes(x, v.session.state()) {
		return false
	}
	// A slow request may outlive its session. Its cookies would then undo a
	// logout, or displace those of the session's successor.
	s, now := v.realm.Session(v.entry()), v.realm.m.now()
	if err := cmp.Or(s.CheckCurrent(), v.realm.Rules.Check(&s, now)); err != nil && (!x.Locks() && !x.IssuesID() || !errors.Is(err, ErrLocked)) {
		return false
	}
	switch {
	case !x.TellsOfUse():
	case !v.request.passive:
		v.realm.NoteUse(v.entry(), now)
	case v.realm.UseIsDue(s.State, now-v.request.extend().began):
		x.WithholdUse() // During a long poll, other nodes may have told the browser of later ones.
	default: // of a stream's use, which only this node knows
		v.realm.NoteUse(v.entry(), 0)
	}
	before := len(h["Set-Cookie"])
	codec.Write(x, &v.request.http, h, v.entry(), now)
	return len(h["Set-Cookie"]) > before
}

// writeBackups does the same for the cookies that outlast a parallel response. A
// write reaches its session that way even if the ID has been renewed meanwhile.
func (v *visit) writeBackups(h http.Header) bool {
	if x := &v.cookies; !x.OwesBackups() || x.Deletes() {
		return false
	}
	s, before := v.realm.Session(v.entry()), len(h["Set-Cookie"])
	if err := s.CheckCurrent(); err == nil || errors.Is(err, refusal.ErrRenewed) {
		v.realm.cookies.WriteBackups(&v.cookies, &v.request.http, h, v.entry(), v.realm.m.now())
	}
	return len(h["Set-Cookie"]) > before
}
