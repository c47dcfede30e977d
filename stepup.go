package reseal

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// An Authentication is a check of the user's credentials.
type Authentication struct {
	// Level is its strength, from 0 to 65,535, on the application's own scale.
	Level int
	// AuthnContext names its method, as SAML's context class or OIDC's acr does.
	AuthnContext string
	// Time is when it took place. The default, and the latest, is now.
	Time time.Time
}

// Level returns the strength of the latest authentication.
func (s *Session) Level() int { return int(s.state().Level) }

// AuthnTime returns the time of the latest authentication.
func (s *Session) AuthnTime() time.Time { return time.UnixMilli(s.state().AuthnTime) }

// StepUp records that the session's subject has authenticated again, in place
// of the previous level, context and time, and gives the session a new ID. Check
// first that it was the same subject. The lifetime stays.
//
// Requests with the old ID can still read the session as it was, for
// [Config.StepUpGrace], unless the level has dropped. StepUp fails as
// [Session.Renew] does.
func (s *Session) StepUp(a Authentication) error {
	if s.Anonymous() {
		return errNotLoggedIn
	}
	if err := a.check(); err != nil {
		return err
	}
	return s.change(func(q *request, old *entry, now int64) error {
		r := renewal{change: func(st *state) {
			st.AuthnContext = strings.Clone(a.AuthnContext)
			authenticate(st, a, now)
		}}
		if a.Level >= int(old.State().Level) {
			r.grace = s.m.grace
		}
		return q.renew(old, now, r)
	})
}

func (a Authentication) check() error {
	if a.Level < 0 || a.Level > math.MaxUint16 {
		return fmt.Errorf("reseal: the authentication level is %d; give 0 to 65535", a.Level)
	}
	if len(a.AuthnContext) > maxIdentity {
		return fmt.Errorf("%w: the authentication context passes 16 KiB", ErrTooLarge)
	}
	return nil
}

func authenticate(st *state, a Authentication, now int64) {
	st.Level, st.AuthnTime = uint16(a.Level), now
	if !a.Time.IsZero() && a.Time.Before(time.UnixMilli(now)) {
		st.AuthnTime = max(a.Time.UnixMilli(), 0)
	}
	// An authentication from before a pause, as single sign-on repeats it, does not excuse it.
	st.Pause = min(st.Pause, now-st.AuthnTime)
}
