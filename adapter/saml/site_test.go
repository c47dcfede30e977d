package saml_test

import (
	"compress/flate"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"
	"github.com/crewjam/saml/samlsp"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	resealsaml "github.com/reseal-go/reseal/adapter/saml"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	idpID      = "https://idp.example.org/metadata"
	idpSLO     = "https://idp.example.org/slo"
	spID       = "https://sp.example.org/saml/metadata"
	spSLO      = "https://sp.example.org/saml/slo"
	persistent = string(saml.PersistentNameIDFormat)
)

var user1 = saml.NameID{Value: "user1", Format: persistent}

// credentials sign for both parties.
var credentials = sync.OnceValues(func() (*rsa.PrivateKey, *x509.Certificate) {
	key, _ := rsa.GenerateKey(rand.Reader, 2048)
	blank := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	der, _ := x509.CreateCertificate(rand.Reader, blank, blank, key.Public(), key)
	certificate, _ := x509.ParseCertificate(der)
	return key, certificate
})

// metadata describes a party that serves logouts at location.
func metadata(entityID, location string, bindings ...string) *saml.EntityDescriptor {
	_, certificate := credentials()
	var role saml.IDPSSODescriptor
	role.KeyDescriptors = []saml.KeyDescriptor{{Use: "signing"}}
	role.KeyDescriptors[0].KeyInfo.X509Data.X509Certificates = []saml.X509Certificate{{Data: base64.StdEncoding.EncodeToString(certificate.Raw)}}
	role.SingleSignOnServices = []saml.Endpoint{{Binding: saml.HTTPRedirectBinding, Location: "https://idp.example.org/sso"}}
	for _, binding := range bindings {
		role.SingleLogoutServices = append(role.SingleLogoutServices, saml.Endpoint{Binding: binding, Location: location})
	}
	return &saml.EntityDescriptor{EntityID: entityID, IDPSSODescriptors: []saml.IDPSSODescriptor{role}}
}

// bus carries logouts between the nodes of a test, unless it is down.
type bus struct {
	down     atomic.Bool
	replicas sync.Map
}

func (b *bus) Publish(_ context.Context, records []revocation.Record) error {
	if b.down.Load() {
		return errors.New("the bus is down")
	}
	for replica := range b.replicas.Range {
		replica.(store.Replica).Add(records)
	}
	return nil
}

func (b *bus) Follow(ctx context.Context, r store.Replica) error {
	b.replicas.Store(r, true)
	r.Synced()
	r.Loaded()
	<-ctx.Done()
	return nil
}

// site is a service provider of two nodes.
type site struct {
	*resealtest.Cluster
	t         *testing.T
	bus       bus
	sps       [2]*samlsp.Middleware
	providers [2]*resealsaml.SessionProvider
	errs      []error // what OnError heard
	// peer signs and checks logout messages in the identity provider's name.
	peer saml.ServiceProvider
}

func newSite(t *testing.T, config reseal.Config, changes ...func(*samlsp.Options)) *site {
	s := &site{t: t}
	config.PersistedAttributes = []string{"*"}
	config.Sharing.Stores = append(config.Sharing.Stores, &s.bus)
	s.Cluster = resealtest.NewCluster(len(s.sps), config)
	t.Cleanup(func() {
		s.bus.down.Store(false)
		s.Close()
	})
	key, certificate := credentials()
	options := samlsp.Options{
		URL: url.URL{Scheme: "https", Host: "sp.example.org"}, Key: key, Certificate: certificate, SignRequest: true,
		IDPMetadata: metadata(idpID, idpSLO, saml.HTTPRedirectBinding),
	}
	s.peer = samlsp.DefaultServiceProvider(options)
	s.peer.EntityID, s.peer.SloURL = idpID, url.URL{Scheme: "https", Host: "idp.example.org", Path: "/slo"}
	s.peer.IDPMetadata = metadata(spID, spSLO, saml.HTTPRedirectBinding, saml.SOAPBinding)
	for _, change := range changes {
		change(&options)
	}
	for i := range s.sps {
		sp, err := samlsp.New(options)
		require.NoError(t, err)
		sp.OnError = func(w http.ResponseWriter, _ *http.Request, err error) {
			s.errs = append(s.errs, err)
			w.WriteHeader(http.StatusForbidden)
		}
		s.sps[i], s.providers[i] = sp, resealsaml.Install(sp, s.Node(i))
	}
	return s
}

func assertion(name saml.NameID, indexes ...string) *saml.Assertion {
	a := &saml.Assertion{Issuer: saml.Issuer{Value: idpID}, Subject: &saml.Subject{NameID: &name}}
	for _, index := range indexes {
		a.AuthnStatements = append(a.AuthnStatements, saml.AuthnStatement{SessionIndex: index})
	}
	a.AttributeStatements = []saml.AttributeStatement{{Attributes: []saml.Attribute{attribute("role", "", "staff")}}}
	return a
}

func attribute(name, friendly string, values ...string) saml.Attribute {
	a := saml.Attribute{Name: name, FriendlyName: friendly}
	for _, value := range values {
		a.Values = append(a.Values, saml.AttributeValue{Value: value})
	}
	return a
}

// tryLogin and login use node 0.
func (s *site) tryLogin(a *saml.Assertion) (b *resealtest.Browser, err error) {
	b = s.NewBrowser()
	b.Get(0, "/saml/acs", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err = s.providers[0].CreateSession(w, r, a)
	}))
	return b, err
}

func (s *site) login(a *saml.Assertion) *resealtest.Browser {
	s.t.Helper()
	b, err := s.tryLogin(a)
	require.NoError(s.t, err)
	return b
}

// account visits a guarded page on node 1, and returns the session that it saw.
func (s *site) account(b *resealtest.Browser) (session samlsp.Session, w *httptest.ResponseRecorder) {
	w = b.Get(1, "/private", s.sps[1].RequireAccount(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		session = samlsp.SessionFromContext(r.Context())
	})))
	return session, w
}

func (s *site) requireEnded(ended bool, b *resealtest.Browser) {
	s.t.Helper()
	for node := range s.sps {
		if _, err := b.Session(node); ended {
			require.ErrorIs(s.t, err, reseal.ErrRevoked, "node %d", node)
		} else {
			require.NoError(s.t, err, "node %d", node)
		}
	}
}

var statusCode = regexp.MustCompile(`status:(\w+)`)

// statusIn returns the codes in a LogoutResponse, such as "Success PartialLogout".
func statusIn(message string) string {
	var codes []string
	for _, match := range statusCode.FindAllStringSubmatch(message, -1) {
		codes = append(codes, match[1])
	}
	return strings.Join(codes, " ")
}

// soapLogout sends a node a signed LogoutRequest, and returns the answer's status.
func (s *site) soapLogout(node int, name saml.NameID, indexes ...string) string {
	req, err := s.peer.MakeSOAPLogoutRequest(name, saml.WithSessionIndexes(indexes...))
	require.NoError(s.t, err)
	envelope := etree.NewDocument()
	root := envelope.CreateElement("soap:Envelope")
	root.CreateAttr("xmlns:soap", "http://schemas.xmlsoap.org/soap/envelope/")
	root.CreateElement("soap:Body").AddChild(req.Element())
	body, err := envelope.WriteToString()
	require.NoError(s.t, err)
	r := httptest.NewRequest(http.MethodPost, spSLO, strings.NewReader(body))
	r.Header.Set("Content-Type", "text/xml")
	return statusIn(s.Serve(node, r, s.sps[node]).Body.String())
}

// browserLogout is soapLogout through a browser, on node 0.
func (s *site) browserLogout(b *resealtest.Browser, name saml.NameID, indexes ...string) string {
	target, err := s.peer.MakeRedirectLogoutRequest("", "", saml.WithSessionIndexes(indexes...),
		func(req *saml.LogoutRequest) { req.NameID = &name })
	require.NoError(s.t, err)
	answer, err := url.Parse(b.Get(0, target.String(), s.sps[0]).Header().Get("Location"))
	require.NoError(s.t, err)
	deflated := base64.NewDecoder(base64.StdEncoding, strings.NewReader(answer.Query().Get("SAMLResponse")))
	message, err := io.ReadAll(flate.NewReader(deflated))
	require.NoError(s.t, err)
	return statusIn(string(message))
}
