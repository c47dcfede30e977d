package reseal

import (
	"errors"
	"log/slog"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
)

// Require passes on only requests that have a session, and answers the others
// with [Config.Unauthorized]. It belongs inside [Manager.Middleware]. The response
// gets "Cache-Control: private" unless the handler sets that header.
func (m *Manager) Require(next http.Handler) http.Handler { return m.RequirePolicy(Policy{}, next) }

// A Policy is what a route demands of a session. The zero value demands nothing.
type Policy struct {
	// Level is the lowest [Session.Level] that will do.
	Level int

	// AuthnContexts, if any, are the values of [Session.AuthnContext] that will do.
	AuthnContexts []string

	// MaxAge is how long ago the latest authentication may be: a second or more.
	MaxAge time.Duration

	// IdleTimeout refuses a session that has gone unused for this long at any
	// time since its latest authentication. So trying again does not help, and
	// the session stays good for other routes. It is 10 seconds or more.
	IdleTimeout time.Duration

	// LowerTimeout makes IdleTimeout the session's own on every route, once the
	// session has visited this route.
	LowerTimeout bool

	// Device refuses, with [ErrDevice], a request that has not proved the session's
	// device. It needs [Config.Device].
	Device bool

	// Unauthorized, if set, takes the place of [Config.Unauthorized] on this route.
	Unauthorized func(w http.ResponseWriter, r *http.Request, err error)
}

// A PolicyError says which demands a session did not meet. It matches [ErrStepUp].
type PolicyError struct {
	Policy Policy
	cause  error
}

func (e *PolicyError) Error() string { return e.cause.Error() }
func (e *PolicyError) Unwrap() error { return e.cause }

var (
	errLevel   = refusal.Because(ErrStepUp, "its level is too low")
	errContext = refusal.Because(ErrStepUp, "its authentication context is not among the route's")
	errAge     = refusal.Because(ErrStepUp, "its authentication is too long ago")
	errPause   = refusal.Because(ErrStepUp, "it has been idle for longer than the route allows")
)

// RequirePolicy is [Manager.Require] for a route with a policy. For a session
// that falls short, [Config.Unauthorized] gets a [*PolicyError]; it should send
// the user to authenticate, and then call [Session.StepUp]. Like
// [http.ServeMux], RequirePolicy panics if it is set up wrongly.
func (m *Manager) RequirePolicy(p Policy, next http.Handler) http.Handler {
	if err := p.check(); err != nil {
		panic(err)
	}
	if p.Device && m.devices.endpoint == nil {
		panic(errors.New("reseal: Policy.Device needs device binding, which is off; turn it on, or remove it"))
	}
	p.AuthnContexts = slices.Clone(p.AuthnContexts)
	if p.Unauthorized == nil {
		p.Unauthorized = m.unauthorized
	}
	if p.IdleTimeout > 0 {
		m.logins.Rules.AddRoute(p.IdleTimeout.Milliseconds())
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := m.session(r.Context(), true)
		if err == nil && p.Device {
			var waits bool
			waits, err = m.devices.demand(w, r, s)
			if waits {
				return
			}
		}
		if err == nil {
			err = p.apply(s)
		}
		if err != nil {
			m.deny(w, r, err, p.Unauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (p Policy) check() error {
	switch {
	case p.Level < 0 || p.MaxAge < 0:
		return errors.New("reseal: Policy.Level or MaxAge is negative; give 0 to demand nothing")
	case p.Level > math.MaxUint16:
		return errors.New("reseal: Policy.Level is over 65535, which no session reaches; lower it")
	case p.MaxAge != 0 && p.MaxAge < time.Second:
		return errors.New("reseal: Policy.MaxAge is under a second; give it with its unit, such as 5*time.Minute")
	case p.IdleTimeout != 0 && p.IdleTimeout < 10*time.Second:
		return errors.New("reseal: Policy.IdleTimeout is under 10 seconds; lengthen it")
	case p.LowerTimeout && p.IdleTimeout == 0:
		return errors.New("reseal: Policy.LowerTimeout needs Policy.IdleTimeout")
	}
	return nil
}

func (p Policy) apply(s *Session) error {
	v, e := s.visit, s.entry.Load()
	st, timeout := e.State(), p.IdleTimeout.Milliseconds()
	var cause error
	switch {
	case int(st.Level) < p.Level:
		cause = errLevel
	case len(p.AuthnContexts) > 0 && !slices.Contains(p.AuthnContexts, st.AuthnContext):
		cause = errContext
	case p.MaxAge > 0 && v.realm.m.now()-st.AuthnTime >= p.MaxAge.Milliseconds():
		cause = errAge
	case timeout > 0 && e.LongestPause() >= timeout:
		cause = errPause
	case p.LowerTimeout && (st.IdleTimeout == 0 || st.IdleTimeout > timeout):
		return s.write(lifecycle.LowerTimeout(timeout))
	default:
		return nil
	}
	p.AuthnContexts, p.Unauthorized = slices.Clone(p.AuthnContexts), nil
	err := &PolicyError{p, cause}
	v.realm.Refuse(e, err, v.request.address)
	return err
}

func (m *Manager) deny(w http.ResponseWriter, r *http.Request, err error, answer func(http.ResponseWriter, *http.Request, error)) {
	if errors.Is(err, refusal.ErrNoMiddleware) {
		m.node.Log.Log(slog.LevelError, "reseal: Require refuses every request, because it is not inside Middleware")
	}
	w.Header().Set("Cache-Control", "no-store")
	if answer != nil {
		answer(w, r, err)
		return
	}
	status := http.StatusUnauthorized
	if errors.Is(err, ErrUnavailable) {
		status = http.StatusServiceUnavailable
	}
	http.Error(w, http.StatusText(status), status)
}
