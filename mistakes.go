package reseal

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/respond"
)

// mistakes names the settings and calls that silently lose data or protection: each
// once, with its fix.
type mistakes struct {
	logger *slog.Logger

	// What the Config leaves open to them.
	persistsNothing bool
	persisted       []string
	secure          bool
	proxyChecks     atomic.Int32 // how many more requests are looked at; logins always are
	trustsNoProxy   bool

	unpersisted, miscased, plainHTTP, untrustedProxy, lateWrite, proxyBuffer, noMiddleware atomic.Bool
}

// requestsChecked bounds what a correct set-up pays for the check of its proxies.
const requestsChecked = 1000

func newMistakes(c *Config, logger *slog.Logger) *mistakes {
	m := &mistakes{logger: logger, secure: !c.Cookie.PlainHTTP, trustsNoProxy: len(c.TrustedProxies) == 0 && !c.Address.Disabled}
	if !c.DisableRecovery && !slices.Contains(c.PersistedAttributes, "*") {
		m.persistsNothing, m.persisted = c.PersistedAttributes == nil, slices.Clone(c.PersistedAttributes)
	}
	if m.trustsNoProxy {
		m.proxyChecks.Store(requestsChecked)
	}
	return m
}

func (m *mistakes) name(named *atomic.Bool, text string, attrs ...slog.Attr) {
	if !named.Load() && !named.Swap(true) {
		m.logger.LogAttrs(context.Background(), slog.LevelWarn, "reseal: "+text, attrs...)
	}
}

func (m *mistakes) checkRequest(q *request) {
	if m.proxyChecks.Load() > 0 && m.proxyChecks.Add(-1) >= 0 {
		m.checkProxy(q)
	}
}

// checkStart is for a request that has started a session.
func (m *mistakes) checkStart(v *visit, attributes map[string][]string) {
	q := v.request
	if m.trustsNoProxy {
		m.checkProxy(q)
	}
	if m.secure && !m.plainHTTP.Load() && usesPlainHTTP(&q.http) {
		m.name(&m.plainHTTP, "a session was started over plain HTTP, where browsers drop its Secure cookies; serve the site by HTTPS, "+
			"have a proxy that ends TLS send X-Forwarded-Proto, or for a test set Cookie.PlainHTTP")
	}
	if m.persistsNothing || len(m.persisted) > 0 {
		for name := range attributes {
			m.checkAttribute(v.realm, name)
		}
	}
}

// sharedAddresses is where carriers and hosting platforms keep their own machines.
var sharedAddresses = netip.MustParsePrefix("100.64.0.0/10")

func (m *mistakes) checkProxy(q *request) {
	a := q.address
	if (a.IsPrivate() || a.IsLoopback() || a.IsLinkLocalUnicast() || sharedAddresses.Contains(a)) && isForwarded(q.http.Header) {
		m.name(&m.untrustedProxy, "requests come from a private address with a forwarding header, so every client has the proxy's address "+
			"and the address check protects nothing; add the proxy to Config.TrustedProxies", slog.String("peer", a.String()))
	}
}

func isForwarded(h http.Header) bool {
	return h["X-Forwarded-For"] != nil || h["Forwarded"] != nil || h["X-Real-Ip"] != nil || h["Cf-Connecting-Ip"] != nil
}

// usesPlainHTTP is false for localhost, for the host of package httptest, and if TLS may have ended in a proxy.
func usesPlainHTTP(r *http.Request) bool {
	if r.TLS != nil || r.Header["Sec-Fetch-Site"] != nil { // which browsers send only where they keep Secure cookies
		return false
	}
	host := (&url.URL{Host: r.Host}).Hostname()
	if address, _ := netip.ParseAddr(host); address.IsLoopback() || strings.HasSuffix("."+host, ".localhost") || host == "example.com" {
		return false
	}
	_, proto, _ := strings.Cut(strings.ToLower(r.Header.Get("Forwarded")), "proto=")
	word := strings.ToLower(cmp.Or(r.Header.Get("X-Forwarded-Proto"), strings.TrimPrefix(proto, `"`), r.Header.Get("Origin")))
	return strings.HasPrefix(word, "http") && !strings.HasPrefix(word, "https") || word == "" && !isForwarded(r.Header)
}

// checkAttribute quotes only the name from the Config, since the other may be a user's.
func (m *mistakes) checkAttribute(r *realm, name string) {
	if r.Rules.Stored {
		return
	}
	if m.persistsNothing {
		m.name(&m.unpersisted, `a session has attributes, but none is persisted, so other nodes and a restart lose them; `+
			`list them in Config.PersistedAttributes, or give "*" for all, or an empty list if that is meant`)
	} else if i := slices.IndexFunc(m.persisted, func(listed string) bool { return strings.EqualFold(listed, name) }); i >= 0 && !slices.Contains(m.persisted, name) {
		m.name(&m.miscased, "an attribute's name differs from one in Config.PersistedAttributes only by case, so other nodes and a restart lose it; spell the two alike",
			slog.String("listed", m.persisted[i]))
	}
}

// checkWrite returns err, which may say that the response's headers were sent.
func (m *mistakes) checkWrite(err error) error {
	if err == ErrHeadersSent { //nolint:errorlint // when it is wrapped, the client has gone
		m.name(&m.lateWrite, "a session was changed after the response's headers were sent, so the change failed; "+
			"call Login, Set, Flashes and the like before the first Write, WriteHeader or Flush")
	}
	return err
}

// checkResponse is for a response that sets cookies.
func (m *mistakes) checkResponse(h http.Header, buffer int) {
	if !m.proxyBuffer.Load() && respond.Size(h) > buffer {
		m.name(&m.proxyBuffer, "a response's headers pass Cookie.ProxyBuffer, 4 KB by default, which nginx answers with 502 unless proxy_buffer_size is raised",
			slog.Int("bytes", respond.Size(h)))
	}
}
