package saml

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/url"

	"github.com/crewjam/saml"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// Config sets up a [ServiceProvider]. URL, Key, Certificate and Providers are
// required, and must be the same on every node.
type Config struct {
	// URL is the public address that the ServiceProvider is served at, such as
	// "https://app.example.org/saml".
	URL string

	// EntityID is this application's name at the providers. The default is the URL
	// of the metadata that it serves for each.
	EntityID string

	// Key signs every request and logout message, and decrypts assertions if it is an
	// *rsa.PrivateKey. It is an RSA or ECDSA key. Certificate is its own, and may be
	// self-signed.
	Key         crypto.Signer
	Certificate *x509.Certificate

	// Providers are where users log in: up to 64, each with an entity ID of its own.
	Providers []Provider

	// Attributes chooses and renames attributes, as [SessionProvider.Attributes] does.
	// List them in [reseal.Config.PersistedAttributes] too, or only one node has them.
	Attributes map[string]string

	// OnLogin runs once the assertion has passed its checks, at a step-up too. It may
	// change the identity, but for its Issuer, SessionIndex and Alias. An error refuses
	// the login, and goes to OnError. To change the Subject, upgrade every node first.
	OnLogin func(r *http.Request, login Login, id *reseal.Identity) error

	// ReplayForms keeps a URL-encoded form of up to about 2,000 bytes that this site's
	// own page has posted without a session, and posts it again after the login.
	ReplayForms bool

	// AfterLogout is the path on this site that a logout ends at, unless it has the
	// parameter "return". The default is "/".
	AfterLogout string

	// Choose shows the page on which a user picks one of several providers. The
	// default is a plain list.
	Choose func(w http.ResponseWriter, r *http.Request, choices []Choice)

	// OnError answers when a login or logout fails. The default is a plain page that
	// says why. Either way a sample of the errors is logged. What it writes is
	// discarded if the provider awaits a SAML answer, or the logout goes on.
	OnError func(w http.ResponseWriter, r *http.Request, err error)

	// Transport carries the requests for metadata and for logout by SOAP, each of which
	// gets 10 seconds and follows no redirect. The default is [http.DefaultTransport].
	Transport http.RoundTripper

	// Logger is [slog.Default] by default.
	Logger *slog.Logger
}

// A Provider is an identity provider. It needs one of Metadata, MetadataFile and
// MetadataURL. Whoever controls that can log in as any of its users.
type Provider struct {
	// Name tells several providers apart in URLs: up to 32 letters, digits, '-' and
	// '_'. Title is what users see instead.
	Name, Title string

	// Metadata is never read again, so it must be replaced before its validUntil.
	Metadata *saml.EntityDescriptor

	// MetadataFile is read by [New], and MetadataURL when it is first needed. The URL
	// must be https, unless it is on loopback. Either has up to 1 MiB, and is read
	// again after an hour. While that fails, the last good metadata stays.
	MetadataFile, MetadataURL string

	// EntityID is the provider's. It is required with MetadataURL, and to pick one
	// of several in a file.
	EntityID string

	// SubjectAttribute is the Name or FriendlyName of the attribute that becomes the
	// session's Subject, such as "urn:oasis:names:tc:SAML:attribute:subject-id". Set it
	// if the NameID is transient, or [reseal.Limit] and [reseal.Manager.LogoutSubject] see
	// a new user at each login. A login fails unless it has exactly one value. Single
	// logout still goes by the NameID. Upgrade every node first.
	SubjectAttribute string

	// NameIDFormat is asked for in each request. By default the provider chooses.
	NameIDFormat saml.NameIDFormat

	// Levels gives each AuthnContext class its [reseal.Session.Level]; any other has 0.
	// A policy's Level asks for those that reach it, the lowest first.
	Levels map[string]int

	// AllowIDPInitiated accepts a login that this browser has not asked for, with a
	// path on this site as its RelayState. Any user of the provider can then have
	// another's browser log in under the user's own name.
	AllowIDPInitiated bool

	// LogoutBinding is the one to send a LogoutRequest by, if the provider offers it:
	// [saml.HTTPPostBinding] or [saml.SOAPBinding], say. The default is a redirect.
	LogoutBinding string

	// Adjust changes the remaining settings of package saml, such as DecryptionKeys
	// while a key is replaced. [New] calls it once, before there is IDPMetadata. It
	// finds SHA-1 signatures, unknown conditions and expired metadata rejected.
	Adjust func(*saml.ServiceProvider)
}

// A Login is what a provider has said of a user.
type Login struct {
	// Provider is the provider's Name. It is empty for a [SessionProvider].
	Provider string

	Assertion *saml.Assertion
}

// A Choice is a provider on the page of [Config.Choose]: its Name and Title, and the
// URL to link to.
type Choice = signon.Choice

// resolve checks c but for its providers, fills in its defaults, and returns its URL.
func (c *Config) resolve() (*url.URL, error) {
	base, err := signon.ParseURL(c.URL)
	if err != nil {
		return nil, errors.New("reseal/saml: Config." + err.Error())
	}
	c.AfterLogout, c.Attributes = cmp.Or(c.AfterLogout, "/"), maps.Clone(c.Attributes)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	switch {
	case c.Key == nil || c.Certificate == nil || !certifies(c.Certificate, c.Key):
		return nil, errors.New("reseal/saml: Config.Key and Certificate must be a pair, as tls.LoadX509KeyPair gives them")
	case signon.LocalURL(c.AfterLogout) != c.AfterLogout:
		return nil, errors.New(`reseal/saml: Config.AfterLogout is no path on this site; give one such as "/goodbye"`)
	}
	return base, nil
}

func certifies(certificate *x509.Certificate, key crypto.Signer) bool {
	public, ok := certificate.PublicKey.(interface{ Equal(crypto.PublicKey) bool })
	return ok && public.Equal(key.Public())
}
