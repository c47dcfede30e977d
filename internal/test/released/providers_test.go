package released

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/crewjam/saml"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
)

// An oidcProvider is the demo's, and shows a test what it has issued.
type oidcProvider struct {
	*demoprovider.Provider
	logoutTokens chan string // for the test to deliver

	mu     sync.Mutex // for TokenLife too
	latest tokens
}

type tokens struct {
	Access string `json:"access_token"`
	ID     string `json:"id_token"`
}

func newOIDCProvider(t *testing.T) *oidcProvider {
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	demo, err := demoprovider.New(demoprovider.Config{
		Issuer: server.URL, RedirectURI: publicURL + "/reseal/callback/staff", AfterLogout: publicURL + "/goodbye",
		BackChannel: server.URL + "/outbox", TokenLife: time.Hour, Now: time.Now,
	})
	require.NoError(t, err)
	p := &oidcProvider{Provider: demo, logoutTokens: make(chan string, 1)}
	mux.Handle("/", demo)
	mux.HandleFunc("POST /token", p.issue)
	mux.HandleFunc("POST /outbox", func(_ http.ResponseWriter, r *http.Request) { p.logoutTokens <- r.PostFormValue("logout_token") })
	return p
}

func (p *oidcProvider) issue(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	answer := httptest.NewRecorder()
	p.ServeHTTP(answer, r)
	_ = json.Unmarshal(answer.Body.Bytes(), &p.latest) // A refusal has no tokens.
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	_, _ = answer.Body.WriteTo(w)
}

func (p *oidcProvider) setTokenLife(life time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.TokenLife = life
}

func (p *oidcProvider) latestTokens() tokens {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.latest
}

// awaitExpiry waits until the provider refuses its latest access token.
func (p *oidcProvider) awaitExpiry(t *testing.T) {
	t.Helper()
	r := httptest.NewRequest(http.MethodGet, "/userinfo", nil)
	r.Header.Set("Authorization", "Bearer "+p.latestTokens().Access)
	await(t, "the access token expires", func() bool {
		w := httptest.NewRecorder()
		p.ServeHTTP(w, r)
		return w.Code == http.StatusUnauthorized
	})
}

// A samlProvider logs in whomever userHeader names, under a transient NameID.
type samlProvider struct {
	saml.IdentityProvider
	url     string
	gateway *saml.EntityDescriptor
}

// newSAMLProvider trusts the gateway that has the certificate in dir.
func newSAMLProvider(t *testing.T, dir string) *samlProvider {
	server := httptest.NewUnstartedServer(nil)
	at := func(path string) url.URL {
		return url.URL{Scheme: "http", Host: server.Listener.Addr().String(), Path: path}
	}
	block, _ := pem.Decode([]byte(readFile(t, dir, "cert.pem")))
	p := &samlProvider{gateway: gatewayMetadata(block.Bytes)}
	key, certificate := credentials(t)
	p.IdentityProvider = saml.IdentityProvider{
		Key: key, Certificate: certificate, MetadataURL: at("/metadata"), SSOURL: at("/sso"), LogoutURL: at("/slo"),
		ServiceProviderProvider: p, SessionProvider: p,
	}
	server.Config.Handler = p.Handler()
	server.Start()
	t.Cleanup(server.Close)
	p.url = server.URL
	return p
}

// gatewayMetadata is what a user has registered with the provider, and so does not come from either build.
func gatewayMetadata(certificate []byte) *saml.EntityDescriptor {
	sp := saml.SPSSODescriptor{
		AssertionConsumerServices: []saml.IndexedEndpoint{{Binding: saml.HTTPPostBinding, Location: publicURL + "/reseal/acs/campus"}},
	}
	info := saml.KeyInfo{X509Data: saml.X509Data{X509Certificates: []saml.X509Certificate{{Data: base64.StdEncoding.EncodeToString(certificate)}}}}
	sp.KeyDescriptors = []saml.KeyDescriptor{{Use: "signing", KeyInfo: info}, {Use: "encryption", KeyInfo: info}}
	return &saml.EntityDescriptor{EntityID: "urn:example:app", SPSSODescriptors: []saml.SPSSODescriptor{sp}}
}

func (p *samlProvider) GetServiceProvider(*http.Request, string) (*saml.EntityDescriptor, error) {
	return p.gateway, nil
}

func (p *samlProvider) GetSession(_ http.ResponseWriter, r *http.Request, _ *saml.IdpAuthnRequest) *saml.Session {
	user := r.Header.Get(userHeader)
	return &saml.Session{
		ID: rand.Text(), CreateTime: time.Now(), Index: "index-of-" + user,
		NameID: "name-of-" + user, NameIDFormat: string(saml.TransientNameIDFormat),
		UserName: user, UserEmail: user + "@campus.example", UserCommonName: "Zoë, " + user,
		CustomAttributes: []saml.Attribute{{Name: "groups", Values: []saml.AttributeValue{{Value: "faculty"}, {Value: "chess"}}}},
	}
}
