package gateway

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/keys"
)

// A gateway is one node. It is an [http.Handler] for the public address.
type gateway struct {
	*Config
	logger *slog.Logger
	log    *ratelog.Logger
	m      *reseal.Manager

	public       *url.URL
	main         *site            // at the public address
	sites        map[string]*site // by hostName
	issuers      map[string]*provider
	headers      []header
	applications map[*upstreamSettings]*application
	certificate  *certificate // nil if TLS ends elsewhere
	adminToken   string
	anyPassive   bool // of the routes

	closers []func() error // in the order of opening
}

// surroundings are what a gateway may be given in place of the real thing.
type surroundings struct {
	// standIns leaves the back ends alone, for a check.
	standIns bool
	ring     *keys.Ring
	now      func() time.Time
}

// open assembles a gateway. It reports all the mistakes that it can find at once.
func open(ctx context.Context, c *Config, logger *slog.Logger, in surroundings) (_ *gateway, err error) {
	g := &gateway{
		Config: c, logger: logger, log: ratelog.New(logger, time.Now), public: c.publicURL(),
		sites: map[string]*site{}, issuers: map[string]*provider{}, applications: map[*upstreamSettings]*application{},
	}
	defer func() {
		if err != nil {
			_ = g.close()
		}
	}()
	tables := c.tables(g.public)
	g.headers = g.identityHeaders()
	g.certificate = c.openCertificate(g.log)
	g.adminToken = c.checkListeners()
	logins := g.prepareLogins(tables)
	for _, t := range tables {
		for _, rt := range t {
			g.openApplication(rt)
			g.anyPassive = g.anyPassive || rt.Passive
		}
	}
	if err := g.openSessions(ctx, in); err != nil {
		return nil, err
	}
	for _, host := range slices.Sorted(maps.Keys(tables)) {
		g.sites[hostName(host)] = g.newSite(host, tables[host], logins)
	}
	g.main = g.sites[hostName(g.public.Host)]
	return g, c.err()
}

func (c *Config) publicURL() *url.URL {
	u, err := url.Parse(strings.TrimSuffix(c.URL, "/"))
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" || !strings.EqualFold(u.Scheme+"://"+u.Host, strings.TrimSuffix(c.URL, "/")) {
		c.wrong("url", "must be the address that users open, without a path, such as https://app.example.org")
		return &url.URL{Scheme: "https", Host: "example.org"}
	}
	u.Host = strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	return u
}

func isLoopback(host string) bool {
	address, _ := netip.ParseAddr(hostName(host))
	return address.IsLoopback() || strings.HasSuffix("."+hostName(host), ".localhost")
}

// close ends what is open, the last first.
func (g *gateway) close() (err error) {
	for _, closer := range slices.Backward(g.closers) {
		err = errors.Join(err, closer())
	}
	g.closers = nil
	return err
}

// warn names the settings that work, but lose protection.
func (g *gateway) warn() {
	asked := slices.ContainsFunc(g.main.routes, func(rt *route) bool { return rt.application == nil })
	behindProxy := asked || g.public.Scheme == "https" && g.certificate == nil
	if behindProxy && len(g.TrustedProxies) == 0 && !g.Session.Address.Disabled {
		g.logger.Warn("gateway: a proxy is in front, but none is trusted, so every client has its address and the address check protects nothing; give --trusted-proxy or trusted_proxies")
	}
	for _, network := range g.TrustedProxies {
		g.doubt(strings.HasSuffix(network, "/0"), "trusted_proxies", "trusts everyone, so a client can choose its address; name only your proxies")
	}
	for _, line := range g.doubts {
		g.logger.Warn("gateway: " + line)
	}
	if len(g.Share) == 0 && !g.has("session.storage.store") {
		g.logger.Warn("gateway: a logout holds only on the node that saw it, and only until that restarts; give --share or share")
	}
}

// ServeHTTP gives a request for an unknown host to the public address, since a balancer
// may have put in its own. The backend is told the site's host, never the client's word.
func (g *gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == authPath || r.URL.Path == refusedPath {
		g.serveForwardAuth(w, r)
		return
	}
	g.siteOf(r).serve.ServeHTTP(w, r)
}

func (g *gateway) siteOf(r *http.Request) *site {
	if len(g.sites) == 1 {
		return g.main
	}
	s := g.sites[hostName(r.Host)]
	if s == nil && g.m.TrustsPeer(r) {
		s = g.sites[hostName(r.Header.Get("X-Forwarded-Host"))]
	}
	return cmp.Or(s, g.main)
}

// isPassive is [reseal.Config.Passive]. A page may ask for its session as often as it likes.
func (g *gateway) isPassive(r *http.Request) bool {
	if !g.anyPassive || r.URL.Path == sessionPath {
		return r.URL.Path == sessionPath
	}
	path, ok := readPath(r.URL)
	rt, _ := g.siteOf(r).routes.find(path)
	return ok && rt != nil && rt.Passive && !within(r.URL.Path, ownPath)
}
