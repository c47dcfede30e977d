package reseal

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/reseal-go/reseal/revocation"
)

// maxSessionIndexes bounds one call of LogoutSubject.
const maxSessionIndexes = 1000

// Logout ends the session that the request of ctx came with, and deletes its
// cookies. It does so even if this node refused the session, since another
// might accept it. Without a session it does nothing.
//
// After the headers were sent it still ends the session, and returns
// [ErrHeadersSent]. If this node lacks the session's key it can only delete the
// cookies, and returns [ErrUnknownKey].
func (m *Manager) Logout(ctx context.Context) error {
	q := m.requestOf(ctx)
	if q == nil {
		return errNoMiddleware
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.session == nil && q.had == 0 {
		return nil
	}
	var unknown error
	if q.session != nil {
		m.end(q.session.entry.Load(), revocation.Logout, m.now())
		q.err = ErrRevoked
	} else if errors.Is(q.err, ErrUnknownKey) {
		unknown = q.err
	}
	q.reply.clear = true
	return errors.Join(unknown, q.open())
}

// LogoutSubject ends a subject's sessions, also those that this node has never
// seen. It needs no request. A later login works at once.
//
// With session indexes it ends only the sessions that have one of them, and
// refuses later logins with them too. The subject may then be empty, to match
// any subject of the issuer.
func (m *Manager) LogoutSubject(ctx context.Context, issuer, subject string, sessionIndexes ...string) error {
	now := m.now()
	var records []revocation.Record
	switch {
	case len(sessionIndexes) > maxSessionIndexes:
		return fmt.Errorf("reseal: LogoutSubject takes up to %d session indexes", maxSessionIndexes)
	case len(sessionIndexes) > 0 && !slices.Contains(sessionIndexes, ""):
		for _, index := range sessionIndexes {
			records = append(records, m.revoked.Block(revocation.Index, m.revoked.Index(issuer, subject, index), now))
		}
	case subject == "":
		return errors.New("reseal: LogoutSubject needs a subject or a session index; LogoutAll ends everyone's sessions")
	default: // an empty index names no session in particular, and so all
		records = append(records, m.revoked.Cutoff(revocation.Subject, m.revoked.Subject(issuer, subject), now))
	}
	m.record(records...)
	m.sweepSubject(issuer, subject, now)
	m.forget(ctx)
	return nil
}

// LogoutSession ends the one session of a subject that has the given
// [Session.Handle], whether or not this node has seen it. It needs no request.
// The handle of another subject's session ends nothing.
func (m *Manager) LogoutSession(ctx context.Context, issuer, subject, handle string) error {
	raw, err := hex.DecodeString(handle)
	if err != nil || len(raw) != 16 {
		return errors.New("reseal: a session's handle is 32 hexadecimal digits")
	}
	now, keys := m.now(), m.revoked.Keys(issuer, subject, "", [16]byte(raw))
	known := slices.ContainsFunc(m.indexed(issuer, subject), func(e *entry) bool { return e.keys.Session == keys.Session })
	if !known && !m.hasRoom(keys.Subject) {
		return ErrBusy // made-up handles must not fill the set
	}
	m.record(m.revoked.Block(revocation.Logout, keys.Session, now))
	m.charge(keys.Subject)
	m.sweepSubject(issuer, subject, now)
	m.forget(ctx)
	return nil
}

// LogoutAll ends every session of the application. It needs no request. A
// later login works at once.
func (m *Manager) LogoutAll(ctx context.Context) error {
	m.record(m.revoked.Cutoff(revocation.Everyone, m.revoked.Everyone(), m.now()))
	m.wakeReaper()
	m.forget(ctx)
	return nil
}

// end revokes one session, under all the IDs it has had or will have.
func (m *Manager) end(e *entry, why revocation.Kind, now int64) {
	st := e.state.Load()
	expires := st.Expires + m.skew
	if now >= expires || endings[m.verdict(e, st).Kind] != "" {
		return // it is over on every node that a record would reach
	}
	m.record(revocation.Record{Kind: why, Key: e.keys.Session, Expires: expires})
	m.charge(e.keys.Subject)
	m.bury(e, ending{how: endings[why], err: ErrRevoked})
}

// record adds this node's own revocations to the set.
func (m *Manager) record(records ...revocation.Record) {
	for _, r := range records {
		m.revoked.Add(r, false)
	}
}

// forget makes the request of ctx, if any, notice that its own session was
// among those just ended.
func (m *Manager) forget(ctx context.Context) {
	q := m.requestOf(ctx)
	if q == nil {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err == nil && errors.Is(q.session.Err(), ErrRevoked) {
		q.err, q.reply.clear = ErrRevoked, true
	}
}
