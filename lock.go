package reseal

import (
	"context"
	"errors"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
)

// Lock makes every node refuse the session with [ErrLocked] until
// [Manager.Unlock]. [Manager.Peek] still tells whose it is. The lock is in the
// cookies and in a revocation record, so that with [Sharing] the cookies from
// before it do not undo it. A locked session still idles out.
//
// Lock fails with [ErrReadOnly], [ErrExpired], [ErrRevoked], or [ErrLocked] if
// Lock was called before. After any other error, such as [ErrHeadersSent], the
// session is locked all the same, on the nodes that get the record or the cookies.
func (s *Session) Lock() error {
	if s.Anonymous() {
		return errNotLoggedIn
	}
	q := s.visit.request
	if q == nil {
		return ErrReadOnly
	}
	locked, err := s.lock(q)
	if !locked {
		return err
	}
	return errors.Join(err, s.visit.realm.AwaitBackEnds(q))
}

// lock goes ahead even if the cookies cannot follow, since a user who locks and
// walks away may well close the connection.
func (s *Session) lock(q *request) (locked bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if err := s.checkLive(); err != nil {
		return false, err
	}
	err = s.visit.commit(lifecycle.Lock{Late: q.tooLate()})
	return s.visit.cookies.Locks(), err
}

// Unlock gives the request's locked session a new ID and returns it. Call it
// only after checking a credential of the subject that [Manager.Peek] names.
// The level and time of authentication stay; [Session.StepUp] changes them.
//
// A session that is not locked is returned as it is. Otherwise Unlock fails as
// [Manager.Session] and [Session.Renew] do.
func (m *Manager) Unlock(ctx context.Context) (*Session, error) {
	q := m.enter(ctx)
	if q == nil {
		return nil, refusal.ErrNoMiddleware
	}
	defer q.mu.Unlock()
	err := q.tooLate()
	if err == nil && errors.Is(q.login.err, ErrLocked) {
		err = q.login.commit(lifecycle.Renew{Unlock: true})
	}
	if err != nil {
		return nil, err
	}
	return q.login.result()
}
