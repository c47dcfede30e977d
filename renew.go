package reseal

import (
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
)

// Renew gives the session a new ID and revokes the old one. All else stays,
// the lifetime too. Call it when the user's privileges change, above all when
// they drop: a node cannot always tell that a cookie is an old revision, but
// every node that has the revocation refuses the old ID. Change the attributes in
// the same request: no parallel write can then undo that.
//
// Parallel requests with the old ID are refused from then on. Renew fails as
// [Session.Set] does, or with [ErrTooManyRevocations]. It waits for no back end
// in [Sharing], unless a [Limit] counts the sessions there.
func (s *Session) Renew() error { return s.renew(lifecycle.Renew{}) }

// An Authentication is a check of the user's credentials.
type Authentication struct {
	// Level is its strength, from 0 to 65,535, on the application's own scale.
	Level int
	// AuthnContext names its method, as SAML's context class or OIDC's acr does.
	AuthnContext string
	// Time is when it took place. The default, and the latest, is now.
	Time time.Time
}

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
	authentication := lifecycle.Authentication(a)
	if err := authentication.Check(); err != nil {
		return err
	}
	return s.renew(lifecycle.Renew{StepUp: &authentication})
}
