package reseal

import (
	"cmp"
	"context"
	"errors"
	"slices"
)

// Sessions lists the sessions of a subject that this node has, oldest first.
// It needs no request. Those that timed out less than [Config.CacheAllowance]
// ago are among them, with [Session.Err] set. It fails if the [Index] is disabled.
func (m *Manager) Sessions(_ context.Context, issuer, subject string) ([]*Session, error) {
	if m.index == nil {
		return nil, errors.New("reseal: sessions cannot be listed, because Config.Index.Disabled is set")
	}
	now := m.now()
	var sessions []*Session
	for _, e := range m.indexed(issuer, subject) {
		if m.findable(e, m.checkEntry(e, now), now) {
			sessions = append(sessions, m.view(e))
		}
	}
	slices.SortStableFunc(sessions, func(a, b *Session) int { return cmp.Compare(a.state().Created, b.state().Created) })
	return sessions, nil
}

// Peek returns the session that the request of ctx came with, even if it timed
// out less than [Config.CacheAllowance] ago. It serves to tell an identity
// provider whom to log out. Never use it to grant access.
func (m *Manager) Peek(ctx context.Context) (*Session, bool) {
	q := m.requestOf(ctx)
	if q == nil {
		return nil, false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.session == nil {
		return nil, false
	}
	e := q.session.entry.Load()
	if !m.findable(e, q.err, m.now()) || m.checkAddress(e.state.Load(), q.addr) != nil {
		return nil, false
	}
	return m.view(e), true
}

// findable reports whether a session, for which the checks gave err, is live
// or within the allowance.
func (m *Manager) findable(e *entry, err error, now int64) bool {
	if errors.Is(err, ErrExpired) || errors.Is(err, ErrIdle) {
		return now < m.deadline(e)+m.allowance && m.checkRevocation(e, e.state.Load()) == nil
	}
	return err == nil
}

func (m *Manager) indexed(issuer, subject string) []*entry {
	if m.index == nil {
		return nil
	}
	return m.index.Sessions(m.revoked.Subject(issuer, subject))
}
