package reseal

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/reseal-go/reseal/internal/core/lease"
	"github.com/reseal-go/reseal/sealer"
)

// This file is for packages that build on Reseal, as its adapters do.

// Sealer returns a sealer with the Manager's ring and application, whose values
// open on every node. Name the purpose after your package, and keep the result.
func (m *Manager) Sealer(purpose string) *sealer.Sealer {
	return sealer.New(m.node.Ring, m.application, purpose)
}

// NewCookie returns an empty cookie with the attributes of [Config.Cookie], and a name
// that ends in suffix and that [Manager.OwnsCookie] knows. The caller sets and reads
// it, and it is outside [Cookie.Budget].
func (m *Manager) NewCookie(suffix string) *http.Cookie {
	return m.logins.cookies.Jar.Extension(suffix)
}

// Claimant returns whom the request's cookies name, if they are authentic, whatever
// has become of the session. It tells whose work a login interrupts. Never use it to grant access.
func (m *Manager) Claimant(ctx context.Context) (issuer, subject string, ok bool) {
	q := m.enter(ctx)
	if q == nil {
		return "", "", false
	}
	defer q.mu.Unlock()
	if s := q.login.session; s != nil {
		return s.Issuer(), s.Subject(), true
	}
	return "", "", false
}

// A Task is work that must not be done twice, such as spending a refresh token.
type Task struct {
	// Name is the same on every node that wants the work done.
	Name string

	// Step counts the times that the work has been due under Name, from 1. A call
	// may get the result of a later step.
	Step uint32

	// Keep is until when a back end should keep the result.
	Keep time.Time

	// Optional means that the caller can do without the result. It then does not
	// wait for another call, and does not do the work while the back end is down or
	// within 5 seconds of a failure on this node.
	Optional bool
}

// ErrNotDone means that [Manager.Once] has no result: the work failed on another
// node, a later step has begun, or the task is optional.
var ErrNotDone = lease.ErrNotDone

// Once does a task's work in one of the calls that ask for it, and gives all of them
// the result, of up to 31 KiB. So it does to later calls, while a back end keeps the
// result or it is among the node's latest 32 MiB. After a failure, the next call tries again.
//
// With a back end in [Sharing] or [Storage], that holds across nodes, and the result
// crosses sealed. If a node dies at work, another takes over after 4 seconds. Without
// a back end, or while it is down, each node does the work once.
//
// The context of work has ctx's values and is never cancelled, so give it a timeout.
func (m *Manager) Once(ctx context.Context, t Task, work func(context.Context) ([]byte, error)) ([]byte, error) {
	if t.Step == 0 || !t.Keep.After(m.Now()) {
		return nil, errors.New("reseal: Task.Step counts from 1, and Task.Keep must be in the future")
	}
	return m.leases.Do(ctx, lease.Task(t), work)
}
