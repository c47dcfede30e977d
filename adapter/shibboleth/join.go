package shibboleth

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
)

// sharedBudget leaves room for their largest cookies within the 8,190 bytes
// past which Apache answers all of a browser's requests with 400.
const sharedBudget = 3700

// SP describes the application on the Shibboleth nodes.
type SP struct {
	// EntityID is the service provider's. It or CookieName is required.
	EntityID string

	// ApplicationID is the id of an ApplicationOverride. The default is "default".
	ApplicationID string

	// CookieName is their setting cookieName, if they have it.
	CookieName string

	// Lifetime is their setting lifetime, by default 8 hours. Their cookie's
	// expiry less this is the time of login, so it must not be shorter than theirs.
	Lifetime time.Duration

	// Export makes [reseal.Manager.Login] write cookies that their nodes recover.
	// Login then fails for what those cannot hold: with [reseal.ErrTooLarge] past
	// 4,096 bytes, and for an attribute value that is empty or has a NUL.
	Export bool
}

// suffix returns the end of their cookies' names.
func (sp SP) suffix() string {
	return cmp.Or(sp.CookieName, shibcookie.Suffix(cmp.Or(sp.ApplicationID, "default"), sp.EntityID))
}

func validSuffix(suffix string) bool {
	return len(suffix) <= 2048 && (&http.Cookie{Name: suffix}).Valid() == nil
}

// Join sets c.Bridge, and lowers the default of c.Cookie.Budget to 3,700 bytes
// to leave room for their cookies. Set c.Keys, c.Cookie and c.Logger first. The
// Domain, Path and PlainHTTP of c.Cookie must agree with their cookieProps.
func Join(c *reseal.Config, sp SP) error {
	sp.ApplicationID = cmp.Or(sp.ApplicationID, "default")
	sp.Lifetime = cmp.Or(sp.Lifetime, shibcookie.DefaultLifetime)
	b := &bridge{
		sp: sp, ring: c.Keys, scope: c.Cookie,
		suffix: sp.suffix(),
		log:    ratelog.New(cmp.Or(c.Logger, slog.Default()), time.Now),
	}
	switch {
	case c.Keys == nil:
		return errors.New("shibboleth: Config.Keys is missing; give the ring of their DataSealer before Join")
	case c.Bridge != nil:
		return errors.New("shibboleth: Config.Bridge is set already; a Manager has only one")
	case sp.EntityID == "" && sp.CookieName == "":
		return errors.New("shibboleth: SP.EntityID is missing; give the entityID of ApplicationDefaults")
	case sp.Lifetime < time.Second:
		return errors.New("shibboleth: SP.Lifetime is under a second; give their lifetime with its unit, such as 8*time.Hour")
	case !validSuffix(b.suffix):
		return errors.New("shibboleth: SP.CookieName or SP.EntityID makes no cookie name; set cookieName to a short word on both sides")
	}
	c.Bridge, c.Cookie.Budget = b, cmp.Or(c.Cookie.Budget, sharedBudget)
	return nil
}
