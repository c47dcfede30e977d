package saml

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// A ServiceProvider logs users in at SAML identity providers. It keeps no state but
// their metadata, so each step of a login may reach another node. It is safe for
// concurrent use.
//
// As a handler it serves these routes below [Config.URL]. The last three end in
// "/NAME" for a provider that has a name.
//
//	GET   /login     takes return, provider and login_hint
//	POST  /logout    takes return, and logs out here and at the provider; a GET shows a button
//	GET   /metadata  what the provider needs to know of this application
//	POST  /acs       the assertion consumer service
//	      /slo       the single logout service, by redirect, POST and SOAP
//
// Serve it inside [reseal.Manager.Middleware] and outside any CSRF check. It makes
// its own, and providers post to it from other sites.
type ServiceProvider struct {
	member
	config Config
	m      *reseal.Manager
	flow   *signon.Flow
	client *http.Client
	idps   []*identityProvider
}

type member = signon.Member

const requestTimeout = 10 * time.Second

// New checks c, and names a wrong field and its fix. It contacts no provider: one
// that is down is tried again at a later login. See [ServiceProvider.Check].
func New(m *reseal.Manager, c Config) (*ServiceProvider, error) {
	if m == nil {
		return nil, errors.New("reseal/saml: New needs a Manager")
	}
	base, err := c.resolve()
	if err != nil {
		return nil, err
	}
	sp := &ServiceProvider{config: c, m: m, client: &http.Client{
		Transport: c.Transport, Timeout: requestTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	flow := signon.Config{Manager: m, URL: base, ReplayForms: c.ReplayForms, Choose: c.Choose, OnError: c.OnError, Logger: c.Logger}
	for i, p := range c.Providers {
		idp, err := sp.newIdentityProvider(p, base)
		if err != nil {
			return nil, fmt.Errorf("reseal/saml: Config.Providers[%d]: %w", i, err)
		}
		sp.idps = append(sp.idps, idp)
		flow.Providers = append(flow.Providers, signon.Provider{Name: p.Name, Title: p.Title, Issuer: idp.EntityID, Begin: idp.begin, Routes: sp, ShortState: true})
	}
	if sp.flow, err = signon.New(flow); err != nil {
		return nil, fmt.Errorf("reseal/saml: Config.%w", err)
	}
	sp.member = signon.NewMember(sp.flow)
	return sp, nil
}

// Check fetches the metadata that is not yet known, and says which it cannot. Call it
// at start to find a wrong URL before a user does.
func (sp *ServiceProvider) Check(ctx context.Context) error {
	var errs []error
	for _, idp := range sp.idps {
		if err := ctx.Err(); err != nil {
			return err
		}
		_, err := idp.current(ctx)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// Require passes on the requests that have a session from one of the providers. It
// sends other navigations to log in, and back to their URL afterwards. Fetches, images
// and WebSockets get 401.
func (sp *ServiceProvider) Require(next http.Handler) http.Handler {
	return sp.RequirePolicy(reseal.Policy{}, next)
}

// RequirePolicy is [ServiceProvider.Require] for a route with a policy. A session that
// falls short is stepped up at its provider: by RequestedAuthnContext for a level or a
// context, and by ForceAuthn for an age. See [Provider.Levels]. It panics as
// [reseal.Manager.RequirePolicy] does.
func (sp *ServiceProvider) RequirePolicy(p reseal.Policy, next http.Handler) http.Handler {
	return sp.flow.Guard(p, next)
}

func (sp *ServiceProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	route, name, _ := strings.Cut(sp.flow.Route(r), "/")
	idp := sp.idp(func(idp *identityProvider) bool { return idp.Name == name })
	switch {
	case route == "login" && name == "":
		sp.flow.ServeLogin(w, r)
	case route == "logout" && name == "":
		sp.logout(w, r)
	case route == "metadata" && idp != nil:
		idp.template.ServeMetadata(w, r)
	case route == "acs" && idp != nil:
		idp.serveACS(w, r)
	case route == "slo" && idp != nil:
		idp.serveSLO(w, r)
	default:
		http.NotFound(w, r)
	}
}

func (sp *ServiceProvider) idp(is func(*identityProvider) bool) *identityProvider {
	if i := slices.IndexFunc(sp.idps, is); i >= 0 {
		return sp.idps[i]
	}
	return nil
}
