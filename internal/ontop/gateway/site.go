package gateway

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/adapter/saml"
	"github.com/reseal-go/reseal/internal/signon"
)

// A site is one public host. Each logs users in by itself, since cookies belong to a host.
type site struct {
	*gateway
	host, origin string
	routes       table

	oidc *oidc.RelyingParty    // nil without such a provider
	saml *saml.ServiceProvider // likewise
	flow *signon.Flow          // of all providers

	// These take a request to the site, and one that another proxy asks about.
	serve, judge http.Handler
}

func (g *gateway) newSite(host string, routes table, l logins) *site {
	s := &site{gateway: g, host: host, origin: g.public.Scheme + "://" + host, routes: routes}
	if !s.connect(l) {
		return s
	}
	for _, rt := range routes {
		if !s.checkPolicy(rt) {
			continue
		}
		rt.approve = s.guard(rt, s.withToken(rt, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.approve(w, r, rt) })))
		rt.proxy = s.guard(rt, s.withToken(rt, s.proxyFor(rt)))
	}
	s.serve = g.m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host = host; within(r.URL.Path, ownPath) {
			s.serveOwn(w, r)
			return
		}
		s.route(w, r, func(rt *route) http.Handler { return rt.proxy })
	}))
	s.judge = g.m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.route(w, r, func(rt *route) http.Handler { return rt.approve })
	}))
	return s
}

// checkPolicy words the panic of [reseal.Manager.RequirePolicy] as a mistake.
func (s *site) checkPolicy(rt *route) (ok bool) {
	defer func() {
		if err, failed := recover().(error); failed {
			s.blame(rt.at, errors.New(strings.Replace(err.Error(), "Policy.", "Config.", 1)), nil)
		}
	}()
	if rt.Device && !s.BindDevice {
		s.when(s.has(join(rt.at, "device")), join(rt.at, "device"), "needs bind_device; set that, or remove it")
		return false
	}
	s.m.RequirePolicy(rt.Policy, http.NotFoundHandler())
	reachable := rt.Level == 0
	for _, p := range s.Providers {
		for _, level := range p.levels() {
			reachable = reachable || level >= rt.Level
		}
	}
	at := join(rt.at, "level")
	s.when(!reachable && s.has(at), at, "is one that no login reaches; give a provider levels, such as {\"urn:example:mfa\": 2}")
	return true
}

func (p provider) levels() map[string]int {
	if p.OIDC != nil {
		return p.OIDC.Levels
	}
	return p.SAML.Levels
}

func (s *site) route(w http.ResponseWriter, r *http.Request, handlerOf func(*route) http.Handler) {
	path, ok := readPath(r.URL)
	if !ok {
		s.show(w, r, http.StatusBadRequest, signon.Page{Title: "Bad address", Text: "The address that you opened is not valid."})
		return
	}
	to, others := s.routes.find(path)
	if to == nil {
		s.notFound(w, r)
		return
	}
	next := handlerOf(to)
	for _, rt := range others {
		if next = s.guard(rt, next); rt.PassToken && !rt.Public {
			delete(r.Header, "Authorization") // which the backend would take for the gateway's
		}
	}
	next.ServeHTTP(w, r)
}

// guard passes on the requests that meet a route's rules.
func (s *site) guard(rt *route, next http.Handler) http.Handler {
	if rt.Public {
		return next
	}
	return s.flow.Guard(rt.Policy, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.user(r, rt) == nil {
			s.forbid(w, r, rt)
			return
		}
		next.ServeHTTP(w, r)
	}))
}

// user returns the request's session if the route's rules admit it, and otherwise nil.
func (s *site) user(r *http.Request, rt *route) *reseal.Session {
	if session, err := s.m.Session(r.Context()); err == nil && s.admits(rt.Allow, session) {
		return session
	}
	return nil
}

// withToken puts a fresh access token in place of the client's Authorization.
func (s *site) withToken(rt *route, next http.Handler) http.Handler {
	if !rt.PassToken || rt.Public {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		delete(r.Header, "Authorization")
		if s.partyOf(r) != http.Handler(s.oidc) {
			next.ServeHTTP(w, r) // SAML has none.
			return
		}
		token, err := s.oidc.TokenSource(r.Context()).Token()
		switch _, refusal := s.m.Session(r.Context()); {
		case err == nil:
			r.Header["Authorization"] = []string{"Bearer " + token.AccessToken}
			next.ServeHTTP(w, r)
		case refusal != nil:
			s.flow.Refuse(w, r, signon.DemandOf(rt.Policy), refusal)
		case errors.Is(err, oidc.ErrNoToken), errors.Is(err, oidc.ErrGrantRevoked), errors.Is(err, reseal.ErrNoSession):
			s.log.Log(slog.LevelInfo, "gateway: a user has no token left, and logs in again; for a refresh token, the provider may need the scope offline_access")
			s.flow.Refuse(w, r, signon.DemandOf(rt.Policy), fmt.Errorf("%w: %w", reseal.ErrStepUp, err))
		default:
			s.show(w, r, http.StatusBadGateway, signon.Page{Title: "Login is unavailable", Text: "The identity provider does not answer. Try again in a moment."})
		}
	})
}

// partyOf returns the adapter of the session's provider, or else any.
func (s *site) partyOf(r *http.Request) http.Handler {
	session, err := s.m.Session(r.Context())
	if err != nil {
		session, _ = s.m.Peek(r.Context())
	}
	if session != nil {
		if p := s.flow.ProviderOf(session); p != nil {
			return p.Routes
		}
	}
	if s.saml != nil { // Without a session, its logout goes to no provider.
		return s.saml
	}
	return s.oidc
}

func (s *site) proxyFor(rt *route) http.Handler {
	if rt.application == nil {
		return http.HandlerFunc(s.notFound)
	}
	users := rt.application.users.Handler(s.m)
	if !rt.Public {
		return users
	}
	strangers := rt.application.strangers.Handler(s.m)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := s.m.Session(r.Context()); err == nil && s.user(r, rt) == nil {
			strangers.ServeHTTP(w, r)
		} else {
			users.ServeHTTP(w, r)
		}
	})
}
