package reseal

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"github.com/reseal-go/reseal/internal/cookie"
)

// Middleware finds or recovers each request's session for [Manager.Session],
// and writes the cookies just before the response's headers are sent. It
// refuses no request by itself; [Manager.Require] does.
func (m *Manager) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if m.isServing(r) {
			next.ServeHTTP(w, r)
			return
		}
		q := m.newRequest(r)
		q.admit()
		w = q.writer.Wrap(w, q)
		defer q.writer.Finish() // for a handler that writes nothing, or panics
		next.ServeHTTP(w, &q.http)
	})
}

// admit settles the request's session, or why it has none.
func (q *request) admit() {
	q.readCookies()
	if q.more != nil {
		q.more.opened = nil // a stream would hold on to them
	}
	if q.m.bridge != nil {
		q.reconcile(q.m.now())
	}
	if q.refused() {
		q.reportRefusal()
	}
}

// readCookies finds or recovers the session, and checks it. Another application
// may have a cookie of our name, so every ID gets its turn.
func (q *request) readCookies() {
	var room [4]cookie.Part
	var parts []cookie.Part
	if parts, q.had = q.m.jar.Scan(room[:0], q.header); !q.had.HasID() {
		return
	}
	now := q.m.now()
	q.err = errBadID
	for _, part := range parts {
		if part.Kind != cookie.ID {
			continue
		}
		c, err := q.find(part.Value, parts, now)
		if err == nil {
			err = q.check(&c, now)
		}
		if err == nil {
			err = q.accept(&c, now)
		}
		if err == nil {
			return
		}
		if errors.Is(err, ErrLocked) {
			c.entry = q.m.learn(&c) // for Unlock
		}
		q.refuse(c.entry, err)
	}
}

// Session returns the session of the request that ctx belongs to. Without one,
// the error matches [ErrNoSession] and its cause, such as [ErrIdle].
func (m *Manager) Session(ctx context.Context) (*Session, error) {
	q := m.requestOf(ctx)
	if q == nil {
		return nil, errNoMiddleware
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err != nil {
		return nil, q.err
	}
	return q.session, nil
}

// Require passes on only requests that have a session, and answers the others
// with [Config.Unauthorized]. It belongs inside [Manager.Middleware].
func (m *Manager) Require(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := m.Session(r.Context()); err != nil {
			m.deny(w, r, err)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (m *Manager) deny(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, errNoMiddleware) {
		m.log.Log(slog.LevelError, "reseal: Require refuses every request, because it is not inside Middleware")
	}
	w.Header().Set("Cache-Control", "no-store")
	if m.unauthorized != nil {
		m.unauthorized(w, r, err)
		return
	}
	status := http.StatusUnauthorized
	if errors.Is(err, ErrUnavailable) {
		status = http.StatusServiceUnavailable
	}
	http.Error(w, http.StatusText(status), status)
}
