package gateway

import (
	"cmp"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
	"github.com/reseal-go/reseal/internal/test/fixture"
	"github.com/reseal-go/reseal/internal/test/testproc"
)

const recipes = "forward-auth.md"

// A site is a backend behind a proxy that follows its recipe, and asks a cluster.
type site struct {
	*cluster
	variant
	proxy string
	// With HTTPS, pem is the file of the proxy's key and certificate, and transport trusts that.
	pem       string
	transport http.RoundTripper
	backend   *backend
	staff     *demoprovider.Provider
}

const siteSettings = `
keys: sealer.keys
allow: all
routes:
  - {path: /open, public: true}
  - {path: /admin, allow: mail=admin@example.org}
  - {path: /api, pass_token: true}
  - {host: open.localhost, public: true}
`

// A variant is what a test changes about a site.
type variant struct {
	session     string
	tokenLife   time.Duration
	oneProvider bool
	oneNode     bool // The proxy asks only the first, so that the other learns of use from cookies alone.
	https       bool
}

func throughEachProxy(t *testing.T, v variant, test func(*testing.T, *site)) {
	t.Parallel()
	for name, start := range map[string]func(*site){"nginx": (*site).startNginx, "caddy": (*site).startCaddy} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testproc.Find(t, name)
			s := &site{cluster: newCluster(t), variant: v, proxy: name, backend: startBackend(t)}
			if v.https {
				s.useHTTPS()
			}
			var staff, guests string
			s.staff, staff = s.startProvider("staff")
			if !v.oneProvider {
				_, guests = s.startProvider("guests")
			}
			s.start(siteSettings+"session: {cookie: {proxy_buffer: 16384}, "+v.session+"}\nproviders:\n"+staff+guests, "SECRET="+demoprovider.ClientSecret)
			start(s)
			test(t, s)
		})
	}
}

// useHTTPS borrows the loopback certificate of package httptest.
func (s *site) useHTTPS() {
	lender := httptest.NewTLSServer(nil)
	s.t.Cleanup(lender.Close)
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	require.NoError(s.t, err)
	s.pem = writeFile(s.t, s.dir, "site.pem", encodePEM("CERTIFICATE", lender.Certificate().Raw)+encodePEM("PRIVATE KEY", key))
	transport := lender.Client().Transport.(*http.Transport)
	transport.ForceAttemptHTTP2 = true
	s.url, s.transport = "https://"+s.front, transport
}

func encodePEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

// startProvider also returns the provider's settings. The user "large" has 200 groups,
// and "bare" has neither groups nor a mail address.
func (s *site) startProvider(name string) (*demoprovider.Provider, string) {
	groups, err := json.Marshal(manyGroups())
	require.NoError(s.t, err)
	server := httptest.NewUnstartedServer(nil)
	issuer := "http://" + server.Listener.Addr().String()
	p, err := demoprovider.New(demoprovider.Config{
		Issuer: issuer, RedirectURI: s.url + "/reseal/callback/" + name, AfterLogout: s.url + "/reseal/logged-out",
		TokenLife: cmp.Or(s.tokenLife, time.Hour), Now: time.Now,
		Edit: func(claims map[string]json.RawMessage) {
			switch string(claims["sub"]) {
			case `"large"`:
				claims["groups"] = groups
			case `"bare"`:
				delete(claims, "groups")
				delete(claims, "email")
			}
		},
	})
	require.NoError(s.t, err)
	server.Config.Handler = p
	server.Start()
	s.t.Cleanup(server.Close)
	return p, "  - {name: " + name + ", oidc: {issuer: '" + issuer + "', client_id: demo, client_secret: {env: SECRET}}}\n"
}

func manyGroups() []string { return fixture.Identity(fixture.GroupsUUID).Attributes["entitlement"] }

// recipe returns one from the manual, with the site's addresses and further changes.
func (s *site) recipe(language string, changes ...string) string {
	second := s.nodes[1]
	if s.oneNode {
		second = s.nodes[0]
	}
	return replace(s.t, codeBlock(s.t, recipes, language), append(changes,
		"10.0.0.11:8080", s.nodes[0].addr, "10.0.0.12:8080", second.addr,
		"10.0.0.20:3000", s.backend.Listener.Addr().String(), "app.example.org", "127.0.0.1")...)
}

func (s *site) startNginx() {
	config := s.recipe("nginx", "443", s.front, "/etc/ssl/private/site.pem", s.pem, "location / {", "location / { client_max_body_size 4m;")
	if s.pem == "" {
		config = regexp.MustCompile(` ssl\b|ssl_certificate.*`).ReplaceAllString(config, "")
	}
	startNginx(s.t, s.front, config)
}

func (s *site) startCaddy() {
	dir, block := s.t.TempDir(), s.url+" {\n\tbind 127.0.0.1"
	if s.pem != "" {
		block += "\n\ttls " + s.pem + " " + s.pem
	}
	config := "{\n\tadmin off\n\tauto_https off\n}\n" + s.recipe("caddyfile", "app.example.org {", block)
	testproc.Start(s.t, testproc.Command{
		Path: testproc.Find(s.t, "caddy"), Args: []string{"run", "--config", writeFile(s.t, dir, "Caddyfile", config)},
		Env: []string{"HOME=" + dir, "XDG_CONFIG_HOME=" + dir, "XDG_DATA_HOME=" + dir}, Addr: s.front,
	})
}

// login returns a client that has logged in at the provider "staff", and opened no page yet.
func (s *site) login(t *testing.T, user string) *client {
	c := newClient(t)
	form := c.following().get(s.url + "/reseal/login?provider=staff")
	callback := c.post(form.url, url.Values{"user": {user}}.Encode()).header.Get("Location")
	done := c.get(callback)
	require.Equal(t, http.StatusSeeOther, done.status, done.body)
	return c
}
