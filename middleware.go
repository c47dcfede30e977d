package reseal

import (
	"errors"
	"net/http"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/respond"
	"github.com/reseal-go/reseal/revocation"
)

// This file is a request's path to its handler: read the copies of its session, join
// them, judge the result, and only then let the node learn. response.go has the way back.

// Middleware finds or recovers each request's session for [Manager.Session],
// and writes the cookies just before the response's headers are sent. It
// refuses no request by itself; [Manager.Require] does.
// A response whose handler has asked for the session gets "Vary: Cookie".
func (m *Manager) Middleware(next http.Handler) http.Handler { return m.devices.around(m.serve, next) }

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
	var best node.Candidate
	for _, part := range parts {
		if part.Kind != cookie.ID {
			continue
		}
		c := v.find(part, parts, caller.Now)
		c.Err = v.realm.Judge(&c, caller.Client, caller.Now)
		switch {
		case c.Err != nil && !errors.Is(c.Err, ErrLocked):
			v.refuse(&c)
		case best.State == nil:
			best = c
		default:
			best = v.keepLater(&caller, best, c)
		}
	}
	if best.State != nil {
		v.accept(&caller, &best)
	}
}

// find joins all copies of the session of an ID cookie: the node's, the browser's and the
// database's. It judges nothing, and the node learns nothing from it.
func (v *visit) find(idCookie cookie.Part, parts []cookie.Part, now int64) node.Candidate {
	table, codec := v.realm.Table, v.realm.cookies
	id, err := codec.ReadID(idCookie.Value)
	if err != nil {
		return node.Candidate{Err: err}
	}
	cached := table.Cached(id.ID)
	query := cookie.Query{SessionID: id, Known: cached.State(), LastUse: cached.LastUse(), Now: now}
	shown := codec.Read(&v.cookies, parts, &query)
	stored := table.Load(v.request.Context, id.ID, cached, &shown, &v.cookies.Effort, now)
	if cached == nil && shown.Cookie == nil && stored.State != nil {
		query.Known = stored.State // Only this tells under which key the other cookies are.
		shown = codec.Read(&v.cookies, parts, &query)
	}
	return table.Join(id.ID, cached, &shown, &stored)
}

// keepLater returns the later of two good sessions. It ends the other, as that login
// would have if it had seen it.
func (v *visit) keepLater(caller *node.Caller, kept, other node.Candidate) node.Candidate {
	if v.realm.Rules.Supersedes(other.State, kept.State) {
		kept, other = other, kept
	}
	if other.Created < kept.Created {
		_, _ = v.realm.Commit(caller, other.Entry, lifecycle.End{Why: revocation.Replaced}) // It cannot fail.
	}
	return kept
}

// accept makes a candidate that is good or locked the visit's session.
func (v *visit) accept(caller *node.Caller, c *node.Candidate) {
	v.err = c.Err
	v.setEvidence(c.Shown.Device)
	caller.Client.Device = c.Shown.Device
	if c.Err == nil {
		v.err = v.realm.Accept(caller, c)
	} else {
		v.realm.Learn(caller, c) // for Unlock
	}
	v.adopt(c.Entry)
	if v.err != nil {
		return
	}
	told := max(c.Shown.LastUse, c.Written)
	if c.Shown.Cookie != nil && c.Shown.Cookie.Written > c.Written {
		told = c.Written // The cookie that tells of a later use is to be replaced.
	}
	untold := min(c.Entry.LastUse(), caller.Now) - told
	v.cookies.Accepted(c.State, c.Shown.Cookie, v.realm.UseIsDue(c.State, untold))
	if caller.Client.Passive && v.cookies.TellsOfUse() {
		v.request.extend().began = caller.Now
	}
}

// refuse notes why one ID failed. Of several reasons it keeps the first that
// concerns an authentic session, or else the most specific.
func (v *visit) refuse(c *node.Candidate) {
	switch {
	case v.session != nil:
	case c.Entry != nil:
		v.adopt(c.Entry)
		v.setEvidence(c.Shown.Device)
		v.err = c.Err
	case Reason(v.err) == Reason(ErrInvalid):
		v.err = c.Err
	}
}
