// Package demoprovider is an OpenID provider for demonstrations. It believes any
// name, so serve it only on loopback. Its refresh tokens rotate, and a second use of
// one revokes the grant.
package demoprovider

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// The provider's one client, and its kinds of authentication.
const (
	ClientID     = "demo"
	ClientSecret = "demo-secret"

	Password     = "password"
	SecondFactor = "second-factor"
)

// maxEntries bounds each table. A full one is emptied.
const maxEntries = 10_000

// Config sets up a Provider.
type Config struct {
	Issuer string
	// The client's addresses. BackChannel may be empty.
	RedirectURI, AfterLogout, BackChannel string

	TokenLife time.Duration
	Now       func() time.Time
	// These, if not nil, can change the claims of an ID token, and of UserInfo.
	Edit, EditUserInfo func(claims map[string]json.RawMessage)
}

// A Provider is an [http.Handler] for its issuer's host.
type Provider struct {
	Config
	http.Handler
	signer jose.Signer

	mu        sync.Mutex
	sessions  map[string]*login // by cookie
	grants    map[string]*grant // by code, access token or refresh token
	refreshes int
}

// A login is a user's session at the provider.
type login struct {
	user, sid, acr string
	at             time.Time
}

// New makes a Provider with a key of its own.
func New(c Config) (*Provider, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	jwk := jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: string(jose.ES256), Use: "sig"}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: jwk}, nil)
	mux := http.NewServeMux()
	p := &Provider{Config: c, Handler: http.MaxBytesHandler(mux, 64<<10), signer: signer, sessions: map[string]*login{}, grants: map[string]*grant{}}
	mux.HandleFunc("GET /.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		send(w, http.StatusOK, object{
			"issuer": raw(c.Issuer), "authorization_endpoint": raw(c.Issuer + "/authorize"), "token_endpoint": raw(c.Issuer + "/token"),
			"jwks_uri": raw(c.Issuer + "/keys"), "userinfo_endpoint": raw(c.Issuer + "/userinfo"), "end_session_endpoint": raw(c.Issuer + "/logout"),
			"id_token_signing_alg_values_supported": raw([]string{jwk.Algorithm}), "authorization_response_iss_parameter_supported": raw(true),
		})
	})
	mux.HandleFunc("GET /keys", func(w http.ResponseWriter, _ *http.Request) {
		send(w, http.StatusOK, object{"keys": raw([]jose.JSONWebKey{jwk.Public()})})
	})
	mux.HandleFunc("/authorize", p.authorize)
	mux.HandleFunc("POST /token", p.token)
	mux.HandleFunc("GET /userinfo", p.userInfo)
	mux.HandleFunc("GET /logout", p.logout)
	return p, err
}

// Refreshes returns how often a refresh token was presented.
func (p *Provider) Refreshes() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.refreshes
}

type object = map[string]json.RawMessage

func raw[T string | int64 | bool | []string | []jose.JSONWebKey | object](value T) json.RawMessage {
	text, _ := json.Marshal(value) // None of these fails.
	return text
}

func send(w http.ResponseWriter, status int, body object) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = w.Write(raw(body))
}

// sign adds the claims that every token has.
func (p *Provider) sign(l login, claims object, edit func(object)) string {
	now := p.Now()
	claims["iss"], claims["aud"], claims["sub"], claims["sid"] = raw(p.Issuer), raw(ClientID), raw(l.user), raw(l.sid)
	claims["iat"], claims["exp"] = raw(now.Unix()), raw(now.Add(2*time.Minute).Unix())
	if edit != nil {
		edit(claims)
	}
	signed, err := p.signer.Sign(raw(claims))
	if err != nil {
		return ""
	}
	token, _ := signed.CompactSerialize()
	return token
}

// add puts a value under a new random key. The caller holds the mutex.
func add[V *login | *grant](table map[string]V, value V) string {
	if len(table) >= maxEntries {
		clear(table)
	}
	key := rand.Text()
	table[key] = value
	return key
}
