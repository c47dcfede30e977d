package saml

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/crewjam/saml"
	"github.com/crewjam/saml/samlsp"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
	"github.com/reseal-go/reseal/sealer"
)

// logout ends the session, and then has the provider end its own.
func (sp *ServiceProvider) logout(w http.ResponseWriter, r *http.Request) {
	if !sp.flow.AdmitLogout(w, r) {
		return
	}
	back := sp.config.AfterLogout
	if asked := returnParameter(w, r); asked != "" {
		back = sp.flow.Return(asked)
	}
	_, refusal := sp.m.Session(r.Context())
	s, found := sp.m.Peek(r.Context())
	idp := sp.idp(func(idp *identityProvider) bool { return found && idp.EntityID == s.Issuer() })
	switch {
	case !sp.flow.Logout(w, r):
	case errors.Is(refusal, reseal.ErrUnavailable):
		sp.failLogout(w, r, refusal) // The user must know that single sign-on lives on.
	case idp == nil:
		signon.Redirect(w, back)
	default:
		p, err := idp.current(r.Context())
		if err == nil {
			err = p.propagate(w, r, session{s}, back)
		}
		if err != nil {
			sp.failLogout(w, r, err)
		}
	}
}

func (idp *identityProvider) serveSLO(w http.ResponseWriter, r *http.Request) {
	sp := idp.owner
	r.Body = http.MaxBytesReader(w, r.Body, signon.MaxResponse)
	if r.ParseForm() != nil || !saml.IsSOAPRequest(r) && r.Form.Get("SAMLRequest")+r.Form.Get("SAMLResponse") == "" {
		sp.failLogout(w, r, signon.BadAnswer("it is not a logout message of up to 1 MiB"))
		return
	}
	p, err := idp.current(r.Context())
	switch {
	case err != nil:
		sp.failLogout(w, r, err)
	case isLogoutResponse(r) && p.pendingLogout(r) == nil && sp.flow.Bounce(w, r):
	default:
		r = r.Clone(r.Context())
		r.URL.Path = p.sp.ServiceProvider.SloURL.Path // DeleteSession goes by it, and http.StripPrefix changes it.
		p.ServeSLO(w, r)
	}
}

func (sp *ServiceProvider) failLogout(w http.ResponseWriter, r *http.Request, err error) {
	if status, ok := errors.AsType[saml.ErrBadStatus](err); ok {
		err = signon.NewProviderError(status.Status, "")
	} else if _, ok := errors.AsType[*saml.InvalidResponseError](err); ok {
		err = withoutMessage(err)
	}
	sp.flow.FailLogout(w, r, err)
}

const (
	pendingLogoutSuffix = "o"
	pendingLogoutLife   = 30 * time.Minute
)

// A logoutTracker keeps a browser's latest logout in one sealed cookie.
type logoutTracker struct {
	m      *reseal.Manager
	sealer *sealer.Sealer
}

func newLogoutTracker(m *reseal.Manager) logoutTracker {
	return logoutTracker{m, m.Sealer("reseal pending SAML logout")}
}

func (t logoutTracker) TrackRequest(w http.ResponseWriter, r *http.Request, id string) (index string, _ error) {
	index = rand.Text()
	sealed, err := t.sealer.Seal([]byte(id+" "+r.URL.String()), []byte(index), t.m.Now().Add(pendingLogoutLife))
	if err != nil {
		return "", err
	}
	signon.SetCookie(w, t.m, pendingLogoutSuffix, base64.RawURLEncoding.EncodeToString(sealed), pendingLogoutLife)
	return index, nil
}

func (t logoutTracker) GetTrackedRequest(r *http.Request, index string) (*samlsp.TrackedRequest, error) {
	for _, c := range r.CookiesNamed(t.m.NewCookie(pendingLogoutSuffix).Name) {
		sealed, _ := base64.RawURLEncoding.DecodeString(c.Value)
		if plain, err := t.sealer.Open(sealed, []byte(index), t.m.Now()); err == nil {
			id, uri, _ := strings.Cut(string(plain), " ")
			return &samlsp.TrackedRequest{Index: index, SAMLRequestID: id, URI: uri}, nil
		}
	}
	return nil, http.ErrNoCookie
}

// GetTrackedRequests lists none, since the cookie opens only with its index.
func (logoutTracker) GetTrackedRequests(*http.Request) []samlsp.TrackedRequest { return nil }

func (t logoutTracker) StopTrackingRequest(w http.ResponseWriter, _ *http.Request, _ string) error {
	signon.SetCookie(w, t.m, pendingLogoutSuffix, "", 0)
	return nil
}
