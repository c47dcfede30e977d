package reseal

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/respond"
)

// BeforeHeaders has the last word on the response's headers. It implements [respond.Finisher].
func (q *request) BeforeHeaders(h http.Header) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.sent = true
	if q.asked {
		respond.Vary(h, "Cookie")
	}
	if q.guarded {
		respond.PrivateByDefault(h)
	}
	m, v := q.login.realm.m, &q.login
	wroteLogin := v.writeCookies(h) // first, for a proxy that passes on only one
	wrote := wroteLogin
	for _, c := range m.companions {
		wrote = c.writeCookies(q, h, wroteLogin) || wrote
	}
	wrote = v.writeBackups(h) || wrote
	if wrote {
		respond.ForbidCaching(h)
		m.mistakes.checkResponse(h, v.realm.cookies.Jar.ProxyBuffer())
	}
}

// writeCookies sets or deletes the cookies that the visit owes, and reports whether
// there were any. A refusal is owed none.
func (v *visit) writeCookies(h http.Header) bool {
	codec, x := v.realm.cookies, &v.cookies
	if x.Deletes() {
		codec.Delete(x, &v.request.http, h)
		return true
	}
	if v.err != nil && !x.Locks() || !codec.Owes(x, v.session.state()) {
		return false
	}
	e, now := v.entry(), v.realm.m.now()
	s := v.realm.Session(e)
	if v.hasOutlived(&s, now) {
		return false
	}
	if x.TellsOfUse() {
		v.shareUse(s.State, now)
	}
	before := len(h["Set-Cookie"])
	codec.Write(x, &v.request.http, h, s.State, cookie.Stamp{Time: min(now, e.LastUse()), Pause: e.LongestPause()}, now)
	return len(h["Set-Cookie"]) > before
}

// hasOutlived reports whether the session has ended during a slow request. Its cookies would
// then undo a logout, or displace those of the session's successor.
func (v *visit) hasOutlived(s *lifecycle.Session, now int64) bool {
	err := cmp.Or(s.CheckCurrent(), v.realm.Rules.Check(s, now))
	if errors.Is(err, ErrLocked) {
		return !v.cookies.Locks() && !v.cookies.IssuesID()
	}
	return err != nil
}

// shareUse tells the store what the activity cookie is about to tell the browser.
func (v *visit) shareUse(st *lifecycle.State, now int64) {
	switch {
	case !v.request.passive:
		v.realm.ShareUse(v.entry(), now)
	case v.realm.UseIsDue(st, now-v.request.extend().began):
		v.cookies.WithholdUse() // During a long poll, other nodes may have told the browser of later ones.
	default: // of a stream's use, which only this node knows
		v.realm.ShareUse(v.entry(), 0)
	}
}

// writeBackups is writeCookies for those that outlast a parallel response. A
// write reaches its session that way even if the ID has been renewed meanwhile.
func (v *visit) writeBackups(h http.Header) bool {
	if !v.cookies.OwesBackups() || v.cookies.Deletes() {
		return false
	}
	s := v.realm.Session(v.entry())
	err := s.CheckCurrent()
	if err != nil && !errors.Is(err, refusal.ErrRenewed) {
		return false
	}
	before := len(h["Set-Cookie"])
	v.realm.cookies.WriteBackups(&v.cookies, &v.request.http, h, s.State, v.realm.m.now())
	return len(h["Set-Cookie"]) > before
}
