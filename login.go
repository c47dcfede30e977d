package reseal

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
)

// An Identity is what the application has established about a user. Only
// Subject is required.
type Identity struct {
	Issuer        string // who vouches for the subject, such as an identity provider
	Subject       string // who the user is; unique for the issuer
	SubjectFormat string // the kind of name that Subject is
	SessionIndex  string // the issuer's name for its own session, for single logout
	AuthnContext  string // how the user authenticated

	// Alias is the issuer's own name for the user, if Subject is another: a transient
	// NameID, say, beside a subject from an attribute. [ProviderLogout.ByAlias] finds
	// the session by it. The session keeps two hashes of it, in about 70 bytes.
	Alias string

	// Level and AuthnTime are the strength and the time of the
	// authentication; see [Authentication].
	Level     int
	AuthnTime time.Time

	// IssuedAt is when the issuer made the assertion or token, if that is known.
	// A login that a logout of its subject has overtaken is then refused.
	IssuedAt time.Time

	// NotOnOrAfter, if set, ends the session earlier than its lifetime would.
	NotOnOrAfter time.Time

	// Attributes are the session's values. Those in [Config.PersistedAttributes]
	// reach every node.
	Attributes map[string][]string

	// Notes are what [Session.Note] returns at first.
	Notes map[string][]string

	// Carry names the attributes to take over from the anonymous session, or from the
	// same subject's session, unless Attributes has them. Unread flashes go with them.
	// An ID that was renewed hands on nothing, even within [Config.StepUpGrace].
	Carry []string

	// Remember keeps the session when the browser closes. It needs
	// [Config.Remember], whose limits then apply.
	Remember bool
}

// Login starts a session with a new ID for the request that ctx belongs to,
// and ends the session that the request came with; from another address or
// channel than that session's, only if the subject is the same. Call it once the user is
// authenticated, and before the response's headers are sent.
//
// If it fails, nothing has changed. Besides [ErrTooLarge], [ErrHeadersSent],
// [ErrTooManyRevocations], [ErrTooManySessions] and [keys.ErrNoKey], the error can be a refusal:
// [ErrChannel] if the request has no channel to bind, [ErrExpired] if
// NotOnOrAfter has passed, [ErrRevoked] if a logout covers the authentication,
// [ErrAddress] if the client's address cannot be determined, and
// [ErrUnavailable] if a back end that it needs is down.
func (m *Manager) Login(ctx context.Context, id Identity) (*Session, error) {
	if id.Subject == "" {
		return nil, errors.New("reseal: Identity.Subject is empty; give the name of the user")
	}
	q := m.enter(ctx)
	if q == nil {
		return nil, refusal.ErrNoMiddleware
	}
	defer q.mu.Unlock()
	err := q.login.start(&id, m.companions, true)
	if err != nil {
		return nil, err
	}
	for _, c := range m.companions {
		c.loggedIn(q)
	}
	return q.login.session, nil
}

// start gives the visit a new session. If replace is set, that ends the ones that
// the client holds.
func (v *visit) start(id *Identity, companions []companion, replace bool) error {
	caller := v.caller()
	draft, err := v.draft(&caller, id, companions)
	if err != nil {
		return err
	}
	op := lifecycle.Login{Draft: draft, Alias: id.Alias, AuthnTime: id.AuthnTime, IssuedAt: id.IssuedAt}
	if replace {
		caller.Replaces = v.presented(caller.Now)
	}
	for _, c := range caller.Replaces {
		if c.Entry != nil && v.realm.Session(c.Entry).Verdict.Kind == 0 {
			op.Displaces = op.Displaces || c.Issuer == id.Issuer && c.Subject == id.Subject
		}
	}
	if v.session != nil {
		op.Beside = [][16]byte{v.session.state().Handle}
	}
	e, err := v.realm.committer.Commit(&caller, nil, op)
	if err != nil {
		return err
	}
	v.adopt(e)
	v.setEvidence(lifecycle.Evidence{})
	v.realm.m.mistakes.checkStart(v, id.Attributes)
	return nil
}

// draft returns the first state of a new session, under the key that seals now.
func (v *visit) draft(caller *node.Caller, id *Identity, companions []companion) (*lifecycle.State, error) {
	m := v.realm.m
	err := v.request.tooLate()
	if err != nil {
		return nil, err
	}
	key, err := m.node.Ring.Sealing()
	if err != nil {
		return nil, fmt.Errorf("reseal: %w", err)
	}
	var label string
	if m.label != nil && !v.realm.Rules.Anonymous {
		label = m.label(&v.request.http)
	}
	draft, err := v.realm.Rules.Draft((*lifecycle.Identity)(id), label, key.ID(), &caller.Client, caller.Now)
	if err != nil {
		return nil, v.withHint(err)
	}
	for _, c := range companions {
		draft, err = c.draftLogin(v.request, id, draft)
		if err != nil {
			return nil, err
		}
	}
	return draft, nil
}
