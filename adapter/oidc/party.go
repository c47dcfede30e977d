package oidc

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"net/http"
	"slices"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// A RelyingParty logs users in at OpenID providers. It keeps no state but what it has
// discovered, so each step of a login may reach another node. It is safe for
// concurrent use.
//
// As a handler it serves these routes below [Config.URL]. The last three end in
// "/NAME" for a provider that has a name.
//
//	GET   /login                takes return, provider and login_hint
//	POST  /logout               logs out here and at the provider; a GET shows a button
//	      /callback             the redirect_uri
//	POST  /backchannel-logout   the backchannel_logout_uri
//	GET   /frontchannel-logout  the frontchannel_logout_uri, if the provider has it turned on
//
// Serve it inside [reseal.Manager.Middleware] and outside any CSRF check. It makes
// its own, and providers post to it from other sites.
type RelyingParty struct {
	member
	config  Config
	m       *reseal.Manager
	flow    *signon.Flow
	clients []*client

	seed         maphash.Seed // gives this node its own moments to refresh
	frontChannel throttle
}

type member = signon.Member

// New checks c, and names each wrong field and its fix. It contacts no provider:
// one that is down is tried again at each login. See [RelyingParty.Check].
func New(m *reseal.Manager, c Config) (*RelyingParty, error) {
	if m == nil {
		return nil, errors.New("oidc: New needs a Manager")
	}
	base, err := c.resolve()
	if err != nil {
		return nil, err
	}
	rp := &RelyingParty{config: c, m: m, seed: maphash.MakeSeed(), frontChannel: throttle{seed: maphash.MakeSeed()}}
	flow := signon.Config{Manager: m, URL: base, ReplayForms: c.ReplayForms, SpareNote: idTokenNote, Choose: c.Choose, OnError: c.OnError, Logger: c.Logger}
	var check func(*http.Request, *reseal.Session) error
	if c.KeepTokens {
		check = rp.refreshAhead
	}
	for i, p := range c.Providers {
		cl, err := rp.newClient(p, base)
		if err != nil {
			return nil, fmt.Errorf("oidc: Config.Providers[%d].%w", i, err)
		}
		rp.clients = append(rp.clients, cl)
		flow.Providers = append(flow.Providers, signon.Provider{Name: p.Name, Title: p.Title, Issuer: p.Issuer, Begin: cl.begin, Check: check, Routes: rp})
	}
	if rp.flow, err = signon.New(flow); err != nil {
		return nil, fmt.Errorf("oidc: Config.%w", err)
	}
	rp.member = signon.NewMember(rp.flow)
	return rp, nil
}

// Check discovers each provider that is not yet known, and says which it cannot. Call
// it at start to find a wrong issuer before a user does.
func (rp *RelyingParty) Check(ctx context.Context) error {
	var errs []error
	for _, c := range rp.clients {
		_, err := c.discover(ctx)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// Require passes on the requests that have a session from one of the providers. It
// sends other navigations to log in, and back to their URL afterwards. Fetches, images
// and WebSockets get 401. With [Config.KeepTokens] it refreshes the tokens when that is due.
func (rp *RelyingParty) Require(next http.Handler) http.Handler {
	return rp.RequirePolicy(reseal.Policy{}, next)
}

// RequirePolicy is [RelyingParty.Require] for a route with a policy. A session that falls
// short is stepped up at its provider, by acr_values and max_age; see [Provider.Levels].
// It panics as [reseal.Manager.RequirePolicy] does.
func (rp *RelyingParty) RequirePolicy(p reseal.Policy, next http.Handler) http.Handler {
	return rp.flow.Guard(p, next)
}

func (rp *RelyingParty) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	route, name, _ := strings.Cut(rp.flow.Route(r), "/")
	c := rp.client(func(c *client) bool { return c.Name == name })
	switch {
	case route == "login" && name == "":
		rp.flow.ServeLogin(w, r)
	case route == "logout" && name == "":
		rp.logout(w, r)
	case route == "callback" && c != nil:
		c.callback(w, r)
	case route == "backchannel-logout" && c != nil:
		c.backChannelLogout(w, r)
	case route == "frontchannel-logout" && c != nil && c.FrontChannelLogout:
		c.frontChannelLogout(w, r)
	default:
		http.NotFound(w, r)
	}
}

func (rp *RelyingParty) client(is func(*client) bool) *client {
	if i := slices.IndexFunc(rp.clients, is); i >= 0 {
		return rp.clients[i]
	}
	return nil
}

func (rp *RelyingParty) clientOf(s *reseal.Session) *client {
	return rp.client(func(c *client) bool { return c.Issuer == s.Issuer() })
}
