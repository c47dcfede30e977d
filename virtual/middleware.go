package virtual

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/respond"
	"github.com/reseal-go/reseal/internal/ontop/attach"
	"github.com/reseal-go/reseal/keys"
)

// An outcome is a request's session, or why it has none.
type outcome struct {
	session *Session
	err     error
}

// outcomeKey has the Manager in it, so that several can serve one request.
type outcomeKey struct{ v *Manager }

// Middleware finds or starts each request's session for [Manager.Session], and
// answers the requests that it aborts. It belongs inside
// [reseal.Manager.Middleware], and inside [reseal.Manager.Require] if only
// logins are to be parents.
func (v *Manager) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sel, err := v.identify(r)
		o, action := outcome{err: err}, Abort
		switch {
		case err != nil:
		case v.logins != nil && v.lacking(sel) == nil:
			v.serveLogin(w, r, sel, next)
			return
		default:
			o.session, action, o.err = v.admit(r, sel)
		}
		if o.err != nil && v.turnAway(w, o.err, action) {
			return
		}
		ctx := r.Context()
		if o.err == nil {
			ctx = attach.With(ctx, v.m, attachable{o.session})
		} else if !errors.Is(o.err, ErrMissing) {
			ctx = attach.With(ctx, v.m, denied{o.err})
		}
		v.serve(ctx, w, r, o, sel, next)
	})
}

// serveLogin is Middleware for a request whose session holds a login.
func (v *Manager) serveLogin(w http.ResponseWriter, r *http.Request, sel selector, next http.Handler) {
	frame, err := v.frame(sel)
	if err != nil {
		v.turnAway(w, err, Abort)
		return
	}
	v.logins.admit(w, r, frame, func(ctx context.Context, w http.ResponseWriter, o outcome) {
		var attached attach.Session // none, since the login is this session's alone, and can hold its state
		if o.err != nil {
			action := v.login.Action
			if errors.Is(o.err, errTotal) {
				action = v.total.Action
			} else if !errors.Is(o.err, errLogin) {
				o.err = loginFailed(o.err)
			}
			if attached = (denied{o.err}); v.turnAway(w, o.err, action) {
				return
			}
		}
		v.serve(attach.With(ctx, v.m, attached), w, r, o, sel, withoutOwnCookies(v.m, next))
	})
}

// serve calls the handler with a context that is derived from the request's.
func (v *Manager) serve(ctx context.Context, w http.ResponseWriter, r *http.Request, o outcome, sel selector, next http.Handler) {
	var lent http.Request
	respond.Lend(context.WithValue(ctx, outcomeKey{v}, o), r, &lent)
	defer respond.Return(w, r, &lent)
	var writer respond.Writer
	w = writer.Wrap(w, &response{ctx, v, o.session, sel})
	defer writer.Finish() // for a handler that writes nothing, or panics
	next.ServeHTTP(w, &lent)
}

// Session returns the virtual session of the request that ctx belongs to. After
// a [Skip] there is none, and the error matches [ErrMissing], [ErrTooManySessions],
// or why there is no [Login]. Every error matches [reseal.ErrNoSession].
func (v *Manager) Session(ctx context.Context) (*Session, error) {
	o, ok := ctx.Value(outcomeKey{v}).(outcome)
	if !ok {
		return nil, errNoMiddleware
	}
	return o.session, o.err
}

// identify reads the identifiers. It starts no parent.
func (v *Manager) identify(r *http.Request) (sel selector, err error) {
	var parent *reseal.Session
	sel = make(selector, len(v.identifiers))
	for i, id := range v.identifiers {
		if id.source == parentAttribute && parent == nil {
			if parent, err = v.parentOf(r.Context()); err != nil {
				return nil, err
			}
		}
		if sel[i], err = id.inRequest(r, v.m, parent); err != nil {
			return nil, err
		}
	}
	if !v.bound && parent != nil && parent.Anonymous() {
		sel = sel.ofAnonymous()
	}
	return sel, nil
}

// admit returns the request's session, or what to do without one and why.
func (v *Manager) admit(r *http.Request, sel selector) (s *Session, action Action, err error) {
	frame, err := v.frame(sel)
	if err != nil {
		return nil, Abort, err
	}
	s = &Session{v: v}
	if lacking := v.lacking(sel); lacking == nil {
		s.place, s.seen, err = v.keeper.open(r.Context(), frame, nil)
	} else if action = v.whenMissing(r); action != Wait {
		return nil, action, missing(lacking[0])
	} else if i := slices.IndexFunc(lacking, func(id Identifier) bool { return !id.fromResponse() }); i >= 0 {
		return nil, Abort, missing(lacking[i])
	} else {
		s.place, s.seen, err = v.await(r.Context())
	}
	switch {
	case err == nil:
		return s, "", nil
	case errors.Is(err, errPerParent):
		return nil, v.perParent.Action, err
	case errors.Is(err, errTotal):
		return nil, v.total.Action, err
	}
	return nil, Abort, err
}

func (v *Manager) whenMissing(r *http.Request) Action {
	addr := v.m.ClientAddress(r.Context())
	return v.rules[slices.IndexFunc(v.rules, func(rule rule) bool {
		return (rule.networks == nil || rule.networks.Contains(addr)) && (rule.when == nil || rule.when(r))
	})].action
}

// turnAway logs why a request has no session, and reports whether it has answered it.
func (v *Manager) turnAway(w http.ResponseWriter, err error, action Action) bool {
	status, level, topic := http.StatusServiceUnavailable, slog.LevelWarn, "virtual: cannot open a session"
	switch {
	case errors.Is(err, ErrMissing):
		status, level, topic = v.missingStatus, slog.LevelDebug, "virtual: a request lacks an identifier"
	case errors.Is(err, errBadQuery), errors.Is(err, errLongIdentifiers):
		status, level, topic = http.StatusBadRequest, slog.LevelInfo, "virtual: a request's identifiers cannot be read"
	case errors.Is(err, errPerParent):
		status, level, topic = v.perParent.Status, slog.LevelInfo, "virtual: a parent is full"
	case errors.Is(err, errTotal):
		status, topic = v.total.Status, "virtual: the node is full"
	case errors.Is(err, errLogin):
		if status = loginStatus(err); status < http.StatusInternalServerError {
			level, topic = slog.LevelInfo, "virtual: a request has no login"
		}
	case errors.Is(err, reseal.ErrAddress), errors.Is(err, reseal.ErrChannel):
		status = http.StatusForbidden
	}
	v.log.Log(level, topic, slog.Any("error", err))
	if action == Skip {
		return false
	}
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, http.StatusText(status), status)
	return true
}

// loginStatus tells a client whose credentials are refused from one that should try again.
func loginStatus(err error) int {
	switch {
	case errors.Is(err, reseal.ErrTooManySessions):
		return http.StatusTooManyRequests
	case errors.Is(err, reseal.ErrUnavailable), errors.Is(err, reseal.ErrTooManyRevocations), errors.Is(err, keys.ErrNoKey):
		return http.StatusServiceUnavailable
	case errors.Is(err, reseal.ErrTooLarge):
		return http.StatusInternalServerError
	}
	return http.StatusUnauthorized
}
