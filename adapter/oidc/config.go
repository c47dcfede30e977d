package oidc

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"slices"

	"golang.org/x/oauth2"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// Config sets up a [RelyingParty]. URL and Providers are required.
type Config struct {
	// URL is the public address that the RelyingParty is served at, such as
	// "https://app.example.org/auth".
	URL string

	// Providers are where users log in: up to 64, each with an issuer of its own.
	Providers []Provider

	// Claims become attributes of the same name, as with [Identity]. List them in
	// [reseal.Config.PersistedAttributes] too, or only one node has them.
	Claims []string

	// OnLogin runs once the ID token has passed its checks, at a step-up too. It may
	// change the identity, but for its Issuer and SessionIndex. An error refuses the
	// login, and goes to OnError.
	OnLogin func(r *http.Request, login Login, id *reseal.Identity) error

	// KeepTokens keeps the access and refresh tokens in the session, for
	// [RelyingParty.TokenSource]. They are not among its attributes.
	KeepTokens bool

	// KeepIDToken keeps the ID token, as the id_token_hint of a logout. Without it, a
	// provider may ask the user to confirm, or refuse. A token that the session has no
	// room for is left out, with a warning.
	KeepIDToken bool

	// LogoutWhenRevoked ends a session whose refresh token the provider refuses.
	LogoutWhenRevoked bool

	// ReplayForms keeps a URL-encoded form of up to about 2,000 bytes that this site's
	// own page has posted without a session, and posts it again after the login.
	ReplayForms bool

	// AfterLogout is the post_logout_redirect_uri. The default is "/" on URL's host.
	AfterLogout string

	// Choose shows the page on which a user picks one of several providers. The
	// default is a plain list.
	Choose func(w http.ResponseWriter, r *http.Request, choices []Choice)

	// OnError answers when a login or logout fails. The default is a plain page that
	// says why. Either way a sample of the errors is logged.
	OnError func(w http.ResponseWriter, r *http.Request, err error)

	// Transport carries the requests to the providers, each of which gets 10 seconds
	// and 1 MiB. The default is [http.DefaultTransport].
	Transport http.RoundTripper

	// Logger is [slog.Default] by default.
	Logger *slog.Logger
}

// A Provider is an OpenID provider, and this application's client there. Issuer and
// ClientID are required.
type Provider struct {
	// Name tells several providers apart in URLs: up to 32 letters, digits, '-' and
	// '_'. Title is what users see instead.
	Name, Title string

	// Issuer is exactly the provider's. It must be https, unless it is on loopback.
	Issuer   string
	ClientID string

	// ClientSecret is sent by client_secret_basic, unless the provider announces only
	// client_secret_post or SecretInBody is set. Without a secret or a key, the
	// client is a public one.
	ClientSecret string
	SecretInBody bool

	// PrivateKey authenticates the client by private_key_jwt. It is an RSA, ECDSA or
	// Ed25519 key. KeyID is the assertion's kid, if any. Its aud is KeyAudience, by
	// default the token endpoint. Use a key with one provider only.
	PrivateKey         crypto.Signer
	KeyID, KeyAudience string

	// Scopes are asked for beside openid. If nil, they are email and profile.
	Scopes []string

	// Parameters are added to the authorization request, such as Google's access_type.
	Parameters map[string]string

	// FormPost asks for the response in a form, so that no URL holds the code.
	FormPost bool

	// UserInfo adds the claims of the UserInfo endpoint to those of the ID token.
	UserInfo bool

	// Levels gives each acr its [reseal.Session.Level]; any other has 0. A policy's
	// Level asks for those that reach it, the lowest first.
	Levels map[string]int

	// FrontChannelLogout serves the frontchannel_logout_uri. Anyone who knows a sid can
	// call it, so prefer the back channel.
	FrontChannelLogout bool

	// BackChannel changes the defaults of back-channel logout. Its Provider and
	// ClientID are filled in, and its TrustedAudiences count for ID tokens too.
	BackChannel LogoutConfig
}

// A Login is what a provider has said of a user.
type Login struct {
	// Provider is the provider's Name.
	Provider string

	Claims Claims

	// Elsewhere names the claims that the provider has left out and says where to fetch.
	// If one is in [Config.Claims], the login fails with [ErrClaimElsewhere] unless
	// [Config.OnLogin] puts it among the attributes.
	Elsewhere []string

	// Token has the access token, for calling the provider's APIs, and no refresh token.
	Token *oauth2.Token

	addUserInfo func(context.Context) error
}

// AddUserInfo does for one login what [Provider.UserInfo] does for all. Call it in
// [Config.OnLogin] if Claims lacks one that you need, and then read Claims again.
func (l Login) AddUserInfo(ctx context.Context) error {
	if l.addUserInfo == nil {
		return nil
	}
	return l.addUserInfo(ctx)
}

// A Choice is a provider on the page of [Config.Choose]: its Name and Title, and the
// URL to link to.
type Choice = signon.Choice

// resolve checks c but for its providers, fills in its defaults, and returns its URL.
func (c *Config) resolve() (*url.URL, error) {
	base, err := signon.ParseURL(c.URL)
	if err != nil {
		return nil, errors.New("oidc: Config." + err.Error())
	}
	after, err := base.Parse(cmp.Or(c.AfterLogout, "/"))
	switch {
	case err != nil || after.Scheme != "https" && after.Scheme != "http":
		return nil, errors.New(`oidc: Config.AfterLogout is no URL; give one such as "/goodbye"`)
	case c.LogoutWhenRevoked && !c.KeepTokens:
		return nil, errors.New("oidc: Config.LogoutWhenRevoked has no effect without tokens; set KeepTokens")
	}
	c.AfterLogout, c.Claims = after.String(), slices.Clone(c.Claims)
	c.Transport, c.Logger = cmp.Or(c.Transport, http.DefaultTransport), cmp.Or(c.Logger, slog.Default())
	return base, nil
}
