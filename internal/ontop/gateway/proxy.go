package gateway

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	"github.com/reseal-go/reseal/internal/signon"
	"github.com/reseal-go/reseal/upstream"
)

// An application is one upstream setting, which the routes below it share.
type application struct {
	users *upstream.Proxy
	// strangers serves public routes for users whom the rules do not admit, and
	// names nobody. It is nil if the application has no such route.
	strangers *upstream.Proxy
}

func (*upstreamSettings) expand(n *yaml.Node) (*yaml.Node, error) { return mapping("backends", n), nil }

// shibbolethCookies are as good as ours, in a Shibboleth cluster.
var shibbolethCookies = []string{shibcookie.IDPrefix + "*", shibcookie.SealedPrefix + "*"}

func (g *gateway) openApplication(rt *route) {
	given := rt.Upstream
	if given == nil {
		return
	}
	// The name keeps the application's cookies in a session, so it comes from where
	// the setting stands, and outlasts changes to it.
	at, place := "upstream", ""
	for i, r := range g.Routes {
		if r.Upstream == given {
			at, place = element("routes", i)+".upstream", r.Host+" "+r.Path
		}
	}
	a := g.applications[given]
	if a == nil {
		if a = (&application{users: g.newProxy(at, place, given, true)}); a.users == nil {
			return
		}
		g.applications[given] = a
	}
	if rt.application = a; rt.Public && a.strangers == nil {
		a.strangers = g.newProxy(at, place, given, false)
	}
}

func (g *gateway) newProxy(at, place string, given *upstreamSettings, identifies bool) *upstream.Proxy {
	c, name := given.Config, sha256.Sum256([]byte(place))
	c.Name, c.Logger, c.Headers = hex.EncodeToString(name[:4]), g.logger, map[string]upstream.Source{}
	for _, h := range g.headers {
		if c.Headers[h.name] = h.values; !identifies {
			c.Headers[h.name], c.Logout = func(*reseal.Session) []string { return nil }, upstream.Logout{}
		}
	}
	c.KeepHost, c.EndStreams = c.KeepHost || !g.has(at+".keep_host"), c.EndStreams || !g.has(at+".end_streams")
	if c.Timeout = cmp.Or(c.Timeout, time.Minute); c.Timeout == reseal.Off {
		c.Timeout = 0
	}
	switch cookies := &c.Cookies; {
	case len(cookies.Pass) > 0:
		g.when(g.has("shibboleth") && slices.Contains(cookies.Pass, "*"), at+".cookies.pass", "would pass Shibboleth's cookies too; remove it")
	case g.has("shibboleth"):
		cookies.Keep = slices.Concat(cookies.Keep, shibbolethCookies)
	case len(cookies.Keep) == 0:
		cookies.Pass = []string{"*"}
	}
	if given.CA != "" {
		c.TLS = &tls.Config{RootCAs: g.readPool(at+".ca", given.CA)}
	}
	c.ReverseProxy = httputil.ReverseProxy{Rewrite: g.rewrite, ErrorHandler: g.failProxy, ErrorLog: slog.NewLogLogger(g.logger.Handler(), slog.LevelDebug)}
	p, err := upstream.New(c)
	if err != nil {
		g.blame(at, err, map[string]string{"headers": "headers"})
		return nil
	}
	g.closers = append(g.closers, p.Close)
	return p
}

func (c *Config) readPool(at string, path file) *x509.CertPool {
	pool := x509.NewCertPool()
	text, err := readPEM(path)
	c.when(!c.failed(at, err) && !pool.AppendCertsFromPEM(text), at, "has no certificate; give a file in PEM")
	return pool
}

func (g *gateway) rewrite(r *httputil.ProxyRequest) {
	r.Out.Header["X-Forwarded-Proto"], r.Out.Header["X-Forwarded-Host"] = []string{g.public.Scheme}, []string{r.In.Host}
	if token := r.In.Header["Authorization"]; token != nil { // even if the client has named it in Connection
		r.Out.Header["Authorization"] = token
	}
}

func (g *gateway) failProxy(w http.ResponseWriter, r *http.Request, err error) {
	status, page := http.StatusBadGateway, signon.Page{Title: "The application is unavailable", Text: "Try again in a moment."}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		status, page.Title = http.StatusGatewayTimeout, "The application did not answer in time"
	}
	if !errors.Is(err, context.Canceled) {
		g.log.Log(slog.LevelWarn, "gateway: the application gave no answer", slog.String("host", r.Host), slog.String("error", err.Error()))
	}
	if r.Method == http.MethodGet {
		page.Links = []signon.Choice{{Title: "Try again"}} // which leads to the page's own address
	}
	g.main.show(w, r, status, page)
}
