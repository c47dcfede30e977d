package oidc

import (
	"context"
	"crypto"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"
	"golang.org/x/oauth2"

	"github.com/reseal-go/reseal/internal/signon"
)

const requestTimeout = 10 * time.Second

func newHTTPClient(transport http.RoundTripper) *http.Client {
	return &http.Client{Transport: bounded{transport}, Timeout: requestTimeout, CheckRedirect: func(r *http.Request, via []*http.Request) error {
		if via[0].Method != http.MethodGet || len(via) > 3 || !isSafe(r.URL.String()) {
			return http.ErrUseLastResponse // A token request holds the client's secret.
		}
		return nil
	}}
}

// bounded cuts off a response's body.
type bounded struct{ http.RoundTripper }

func (b bounded) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := b.RoundTripper.RoundTrip(r)
	if err == nil {
		response.Body = http.MaxBytesReader(nil, response.Body, signon.MaxResponse)
	}
	return response, err
}

func (d *discovery) tokenContext(ctx context.Context) context.Context {
	return context.WithValue(ctx, oauth2.HTTPClient, d.tokenClient)
}

// explainTokenError leaves out the response's body, and the secrets of the request
// that its description may quote.
func explainTokenError(err error, secrets ...string) error {
	refusal, ok := errors.AsType[*oauth2.RetrieveError](err)
	switch {
	case !ok:
		if failure, ok := errors.AsType[*url.Error](err); ok {
			return fmt.Errorf("%w: %w", ErrProviderDown, failure)
		}
		return fmt.Errorf("%w: the token endpoint's answer is malformed", ErrProviderDown)
	case refusal.ErrorCode == "" || refusal.Response.StatusCode >= 500 || refusal.Response.StatusCode == http.StatusTooManyRequests:
		return fmt.Errorf("%w: the token endpoint answered %d", ErrProviderDown, refusal.Response.StatusCode)
	}
	description := refusal.ErrorDescription
	for _, secret := range secrets {
		if secret != "" {
			description = strings.ReplaceAll(description, secret, "…")
		}
	}
	return signon.NewProviderError(refusal.ErrorCode, description)
}

func newSigner(key crypto.Signer, id string) (jose.Signer, error) {
	opaque := cryptosigner.Opaque(key)
	if len(opaque.Algs()) == 0 {
		return nil, errors.New("PrivateKey must be an RSA, ECDSA or Ed25519 key")
	}
	options := new(jose.SignerOptions).WithType("JWT")
	if id != "" {
		options.WithHeader("kid", id)
	}
	return jose.NewSigner(jose.SigningKey{Algorithm: opaque.Algs()[0], Key: opaque}, options)
}

// asserting adds a client assertion to each token request. Package oauth2 takes no
// parameters for a refresh.
type asserting struct {
	*client
	audience string
}

type assertion struct {
	Issuer    string `json:"iss"`
	Subject   string `json:"sub"`
	Audience  string `json:"aud"`
	ID        string `json:"jti"`
	IssuedAt  int64  `json:"iat"`
	NotBefore int64  `json:"nbf"`
	Expires   int64  `json:"exp"`
}

func (a asserting) RoundTrip(r *http.Request) (*http.Response, error) {
	form, err := io.ReadAll(r.Body)
	if err = errors.Join(err, r.Body.Close()); err != nil {
		return nil, err
	}
	token, err := a.sign()
	if err != nil {
		return nil, err
	}
	body := string(form) + "&" + url.Values{
		"client_assertion_type": {"urn:ietf:params:oauth:client-assertion-type:jwt-bearer"}, "client_assertion": {token},
	}.Encode()
	r = r.Clone(r.Context())
	r.Body, r.GetBody, r.ContentLength = io.NopCloser(strings.NewReader(body)), nil, int64(len(body))
	return a.rp.config.Transport.RoundTrip(r)
}

func (a asserting) sign() (string, error) {
	now := a.rp.m.Now().Unix()
	payload, _ := json.Marshal(assertion{a.ClientID, a.ClientID, a.audience, rand.Text(), now, now - 30, now + 60}) // strings and numbers
	signed, err := a.signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}
