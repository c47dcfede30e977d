package gateway

import (
	"context"
	"crypto/x509"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/coder/websocket"
	"github.com/crewjam/saml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
	"github.com/reseal-go/reseal/internal/test/fixture/shibboleth"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/interop/testbrowser"
	"github.com/reseal-go/reseal/interop/testprovider"
)

// samlSettings writes the service provider's key and certificate.
func (c *cluster) samlSettings() string {
	key, certificate := testprovider.NewCredentials(c.t, "gateway")
	writeFile(c.t, c.dir, "sp.key", encodePEM("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(key)))
	writeFile(c.t, c.dir, "sp.crt", encodePEM("CERTIFICATE", certificate.Raw))
	return "saml: {certificate: sp.crt, key: sp.key}\n"
}

func TestOpenIDAndSAMLSideBySide(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	openID := c.startOpenID("/staff")
	idp, writeIDPFile := testprovider.StartSimpleSAML(t, saml.HTTPRedirectBinding)
	c.start(c.samlSettings()+`
keys: sealer.keys
providers:
  - name: staff
    title: Staff
    mail_domains: example.org
    oidc:
      issuer: `+openID.Issuer+`
      client_id: app
      client_secret: {env: SECRET}
      levels: {password: 1, second-factor: 2}
  - name: campus
    title: University
    saml:
      metadata_url: `+idp+`/saml2/idp/metadata.php
      entity_id: `+testprovider.SimpleSAMLID+`
      subject_attribute: urn:oasis:names:tc:SAML:attribute:subject-id
      levels: {"https://refeds.org/profile/mfa": 2}
upstream: `+startBackend(t).URL+`
allow: domain=example.org
routes:
  - {path: /payroll, level: 2}
  - {path: /library, allow: provider=campus}
`, "SECRET=secret")
	c.balance()
	writeIDPFile("sp.xml", []byte(newClient(t).get(c.url+"/reseal/metadata/campus").body))

	b := testbrowser.New(t)
	for _, p := range []struct {
		name, issuer, subject        string
		prompt                       string // on the provider's page
		logIn, stepUp, confirmLogout func()
		library                      int
	}{
		{
			name: "staff", issuer: openID.Issuer, subject: "user1", prompt: "#login", library: http.StatusForbidden,
			logIn: func() { b.Press("#login") }, stepUp: func() { b.Press("#login") }, confirmLogout: func() { b.Press("#confirm") },
		},
		{
			name: "campus", issuer: testprovider.SimpleSAMLID, subject: "u1@example.org", prompt: "#username", library: http.StatusOK,
			logIn: func() {
				b.Fill("#username", "user1")
				b.Fill("#password", "demo")
				b.Press("#submit_button")
			},
			stepUp: func() {}, confirmLogout: func() {},
		},
	} {
		choose := func() {
			b.Visit(c.url + "/page?a=1")
			assert.Regexp(t, `Staff\s+University`, b.Text("main"))
			b.Press(`a[href*="provider=` + p.name + `"]`)
			b.Await(p.prompt)
		}
		choose()
		p.logIn()
		seen := parseEcho(t, b.Await("pre"))
		assert.Equal(t, []string{"/page?a=1", p.subject, "user1@example.org", p.issuer},
			[]string{seen.Target, seen.user(), seen.Header.Get("X-Forwarded-Email"), seen.Header.Get("X-Forwarded-Issuer")})
		assert.Equal(t, p.library, b.Visit(c.url+"/library"), p.name)
		assert.Less(t, sessionOf(t, c.url, cookiesOf(b)).Level, 2, p.name)

		b.Open(c.url + "/payroll")
		p.stepUp()
		assert.Equal(t, "/payroll", parseEcho(t, b.Await("pre")).Target)
		copied := cookiesOf(b)
		for _, n := range c.nodes {
			s := sessionOf(t, n.url(), copied)
			assert.Equal(t, session{p.subject, p.name, s.Handle, 2}, s)
		}

		b.Visit(c.url + "/reseal/logout")
		b.Press("button")
		p.confirmLogout()
		assert.Equal(t, "You are logged out", b.Await("main h1"), p.name)
		c.awaitRefusal(copied, "revoked")
		choose() // The provider's session has ended too.
	}
}

func TestWebSocketClosesAtALogoutOnTheOtherNode(t *testing.T) {
	t.Parallel()
	s := &site{cluster: newCluster(t), backend: startBackend(t)}
	_, provider := s.startProvider("staff")
	s.start("keys: sealer.keys\nallow: all\nupstream: "+s.backend.URL+"\nproviders:\n"+provider, "SECRET="+demoprovider.ClientSecret)
	s.balance()
	ann, bob := s.login(t, "ann"), s.login(t, "bob")
	anns, _ := openSocket(t, s.nodes[0].url()+"/socket", ann.cookies(s.url))
	bobs, _ := openSocket(t, s.nodes[0].url()+"/socket", bob.cookies(s.url))

	require.Equal(t, http.StatusSeeOther, ann.post(s.nodes[1].url()+"/reseal/logout", "").status)
	ctx, cancel := context.WithTimeout(t.Context(), testproc.Patience)
	defer cancel()
	_, _, err := anns.Read(ctx)
	require.Error(t, err)
	require.NoError(t, ctx.Err(), "the socket stayed open")

	require.NoError(t, bobs.Write(ctx, websocket.MessageText, []byte("still here")))
	_, _, err = bobs.Read(ctx)
	assert.NoError(t, err)
}

func TestJoinsARealShibbolethCluster(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	sp := shibboleth.Start(t, c.keys)
	c.start(c.samlSettings() + `
shibboleth: {config: "` + sp.Config + `"}
providers: {saml: {metadata_file: "` + filepath.Join(filepath.Dir(sp.Config), "idp.xml") + `"}}
upstream: ` + startBackend(t).URL + `
allow: domain=example.org
routes: {path: /open, public: true}
`)
	user := newClient(t)
	a := user.post(sp.URL+"/Shibboleth.sso/ExternalAuth", url.Values{
		"protocol": {"urn:oasis:names:tc:SAML:2.0:protocol"}, "issuer": {shibboleth.Issuer}, "address": {"127.0.0.1"},
		"NameID": {"user1"}, "attributes": {"mail"}, "mail": {"user1@example.org"},
	}.Encode())
	require.Equal(t, http.StatusOK, a.status, a.body)
	theirs := user.cookies(sp.URL)
	require.Contains(t, theirs, "_shibsealed_")

	for _, n := range c.nodes {
		for _, path := range []string{"/page", "/open"} {
			seen := user.see(n.url()+path, "Cookie", "theme=dark")
			assert.Equal(t, []string{"user1", "user1@example.org"}, []string{seen.user(), seen.Header.Get("X-Forwarded-Email")})
			assert.Equal(t, []string{"theme=dark"}, seen.Header["Cookie"])
		}
		approval := user.get(n.url()+"/reseal/auth", "Cookie", "theme=dark", "Sec-Reseal-Auth", "8", "X-Forwarded-Uri", "/page")
		assert.Equal(t, []string{"user1", "theme=dark"}, []string{approval.header.Get("X-Forwarded-User"), approval.header.Get("Cookie")})
	}
	assert.Equal(t, http.StatusOK, user.get(sp.URL+"/secure").status)

	user.post(c.nodes[0].url()+"/reseal/logout", "")
	assert.NotContains(t, user.cookies(sp.URL), "_shib")
	c.awaitRefusal(theirs, "revoked")
}

func TestDemoDoesWhatItsPageSays(t *testing.T) {
	t.Parallel()
	path, addr := program(t), testproc.FreeAddr(t)
	demo := testproc.Start(t, testproc.Command{Path: path, Args: []string{"serve", "--demo", "--listen", addr}, Addr: addr})
	b, home := testbrowser.New(t), "http://"+addr
	follow := func(path string) int {
		b.Visit(home)
		return b.Click(`a[href="` + path + `"]`)
	}
	require.Equal(t, http.StatusOK, b.Visit(home))
	assert.Equal(t, "none", b.Text("#X-Forwarded-User"))

	follow("/app")
	b.Click("#cancel")
	assert.Contains(t, b.Text("main"), "cancelled")
	b.Click("main a")
	b.Click("#login")
	assert.Equal(t, []string{"/app", "user1"}, []string{b.Text("#Path"), b.Text("#X-Forwarded-User")})

	assert.Equal(t, http.StatusForbidden, follow("/admin"))
	follow("/api")
	assert.Contains(t, b.Text("#Authorization"), "Bearer")
	follow("/payroll")
	assert.Contains(t, b.Text("p"), "second factor")
	b.Click("#login")
	assert.Equal(t, "/payroll", b.Text("#Path"))
	b.Click("button")
	assert.Equal(t, "You are logged out", b.Text("h1"))

	demo.Signal(os.Interrupt)
	assert.Zero(t, demo.Wait())
	assert.Contains(t, demo.Output(), "Open "+home)
	assert.NotRegexp(t, "level=ERROR", demo.Output())
}
