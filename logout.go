package reseal

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/revocation"
)

// Logout ends the session that the request of ctx came with, and deletes its
// cookies. It does so even if the session is locked or idle here, since another
// node might accept it, and ends an anonymous session too. Without an authentic
// session it only deletes the cookies.
//
// It deletes the cookies, ends nothing and returns the cause if:
//   - the request is not from the session's client ([ErrAddress], [ErrChannel], [ErrDevice]);
//   - the node has neither the session nor its key ([ErrUnknownKey]);
//   - the session exists only in a store that is down ([ErrUnavailable]).
//
// After the headers were sent it still ends the session, and returns
// [ErrHeadersSent]. With a back end, this and every other logout returns nil
// only once the back end has the record, and otherwise [ErrNotShared].
func (m *Manager) Logout(ctx context.Context) error {
	q := m.requestOf(ctx)
	if q == nil {
		return refusal.ErrNoMiddleware
	}
	revoked, ended, err := q.logout()
	if !revoked {
		return err
	}
	return errors.Join(err, m.logins.AwaitBackEnds(ctx, ended...))
}

// logout reports whether it revoked any session, and returns the logins among them.
func (q *request) logout() (revoked bool, ended []*lifecycle.State, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	v := &q.login
	for _, c := range v.realm.m.companions {
		revoked = c.loggedOut(q) || revoked
	}
	if v.session == nil && v.cookies.Empty() && !v.refused() {
		return revoked, nil, nil
	}
	ended, err = v.end(revocation.Logout)
	v.cookies.OweDeletion()
	return revoked || len(ended) > 0, ended, errors.Join(err, q.tooLate())
}

// end ends every session that the client holds. The error concerns the visit's own.
func (v *visit) end(why revocation.Kind) (ended []*lifecycle.State, err error) {
	caller := v.caller()
	for _, c := range v.presented(caller.Now) {
		if c.Entry == nil {
			continue
		}
		err = v.realm.End(caller, &c, lifecycle.End{Why: why})
		if err == nil {
			ended = append(ended, c.State)
		}
	}
	switch {
	case v.session == nil && (errors.Is(v.err, ErrUnknownKey) || errors.Is(v.err, ErrUnavailable)):
		return ended, v.err
	case v.session != nil && err == nil:
		v.err = ErrRevoked
	}
	return ended, err
}

// LogoutSubject ends a subject's sessions, also those that this node has never
// seen. It needs no request. A later login works at once.
//
// Given up to 1,000 session indexes, it ends only the sessions that have one of
// them, and refuses later logins with them too, unless [Identity.AuthnTime] is
// after the logout. The subject may then be empty, to match any subject of the
// issuer. If one of the indexes is empty, all of the subject's sessions end.
func (m *Manager) LogoutSubject(ctx context.Context, issuer, subject string, sessionIndexes ...string) error {
	return m.logoutByName(ctx, issuer, subject, lifecycle.EndSubject{Issuer: issuer, Subject: subject, Indexes: sessionIndexes})
}

// A ProviderLogout is an identity provider's request to end sessions: a SAML
// LogoutRequest, or an OpenID Connect logout token.
type ProviderLogout struct {
	// Issuer, Subject and SessionIndexes are as for [Manager.LogoutSubject].
	Issuer, Subject string
	SessionIndexes  []string

	// IssuedAt is the provider's date on the request. The default is now.
	IssuedAt time.Time

	// ByAlias also ends the sessions that have Subject as their [Identity.Alias].
	// Nodes of the first release do not enforce that.
	ByAlias bool
}

// LogoutByProvider is [Manager.LogoutSubject] for a request that the caller has
// verified. It differs in three ways:
//
//   - With a subject and session indexes, it also ends the subject's sessions that
//     have no index, since the provider may mean any of them.
//   - Later logins are compared with the provider's own date, so its clock need
//     not agree with the nodes'.
//   - If a browser brought the request, and SameSite kept the cookies back, the
//     response deletes them all the same.
func (m *Manager) LogoutByProvider(ctx context.Context, l ProviderLogout) error {
	now := m.now()
	op := lifecycle.EndSubject{Issuer: l.Issuer, Subject: l.Subject, Indexes: l.SessionIndexes, Issued: cmp.Or(lifecycle.Date(l.IssuedAt), now), ByAlias: l.ByAlias}
	var unindexed []*node.Entry
	if op.ByIndex() {
		unindexed = slices.DeleteFunc(m.logins.CachedOf(l.Issuer, l.Subject), func(e *node.Entry) bool { return e.State().SessionIndex != "" })
	}
	err := m.logoutByName(ctx, l.Issuer, l.Subject, op, unindexed...)
	q := m.requestOf(ctx)
	if q != nil && (err == nil || errors.Is(err, ErrNotShared)) {
		q.mu.Lock()
		defer q.mu.Unlock()
		v := &q.login
		if v.cookies.Empty() && v.err != nil && v.realm.cookies.Jar.Withheld(&q.http) {
			v.realm.cookies.OweBlindDeletion(&v.cookies)
		}
	}
	return err
}

// LogoutSession ends the one session of a subject that has the given
// [Session.Handle], whether or not this node has seen it. It needs no request.
// The handle of another subject's session ends nothing.
func (m *Manager) LogoutSession(ctx context.Context, issuer, subject, handle string) error {
	raw, err := hex.DecodeString(handle)
	if err != nil || len(raw) != 16 {
		return errors.New("reseal: a session's handle is 32 hexadecimal digits")
	}
	return m.logoutByName(ctx, issuer, subject, lifecycle.EndHandle{Issuer: issuer, Subject: subject, Handle: [16]byte(raw)})
}

// LogoutAll ends every session of the application. It needs no request. A
// later login works at once.
func (m *Manager) LogoutAll(ctx context.Context) error {
	return m.logoutByName(ctx, "", "", lifecycle.EndAll{})
}

// LogoutOthers ends every other session of the request's subject, also those
// that no list shows. It renews the request's own, which shuts out copies of
// its cookies too. It fails as [Manager.Session] and [Session.Renew] do, or
// with [ErrNotShared].
func (m *Manager) LogoutOthers(ctx context.Context) error {
	s, err := m.Session(ctx)
	if err == nil {
		err = s.renew(lifecycle.Renew{EndOthers: true})
	}
	if err != nil {
		return err
	}
	return m.logins.SweepSubject(ctx, s.Issuer(), s.Subject(), m.now())
}

func (m *Manager) logoutByName(ctx context.Context, issuer, subject string, op lifecycle.Operation, restate ...*node.Entry) error {
	now, err := m.commitByName(ctx, op, restate...)
	if err != nil {
		return err
	}
	return m.logins.SweepSubject(ctx, issuer, subject, now)
}

func (m *Manager) commitByName(ctx context.Context, op lifecycle.Operation, restate ...*node.Entry) (now int64, _ error) {
	caller := &node.Caller{Context: ctx, Now: m.now()}
	_, err := m.logins.Commit(caller, nil, op)
	if err != nil {
		return 0, err
	}
	for _, e := range restate {
		_, _ = m.logins.Commit(caller, e, lifecycle.Restate{}) // it cannot fail
	}
	q := m.requestOf(ctx)
	if q != nil {
		q.noticeLogout(caller.Now)
	}
	return caller.Now, nil
}

// noticeLogout deletes the request's cookies if its own session was among those just ended.
func (q *request) noticeLogout(now int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	v := &q.login
	if v.session == nil {
		return
	}
	s := v.realm.Session(v.entry())
	if s.CheckRevocation(now) == nil {
		return
	}
	v.err = ErrRevoked
	// After a parallel renewal or login, the browser's cookies are the successor's.
	if s.Verdict.Kind != revocation.Renewed && s.Verdict.Kind != revocation.Replaced {
		v.cookies.OweDeletion()
	}
}
