package saml

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/crewjam/saml"
	"github.com/crewjam/saml/samlsp"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
	"github.com/reseal-go/reseal/keys"
)

// A SessionProvider keeps the sessions of a [samlsp.Middleware], and ends them for
// single logout. Make one with [Install]. It is safe for concurrent use.
type SessionProvider struct {
	// Attributes, if not nil, chooses the attributes to keep and renames them:
	// it maps a Name or FriendlyName to the name in the session. By default all
	// are kept, under their FriendlyName or else their Name. Set it before serving.
	//
	// A FriendlyName is ignored if it is the Name of an attribute in the same
	// assertion, and always under samlsp.Options.KeyAttributesByName. No attribute
	// becomes "SessionIndex", which samlsp reserves.
	Attributes map[string]string

	// SubjectAttribute and Levels are as in [Provider], and OnLogin as in [Config].
	// Set them before serving, and alike on every node.
	SubjectAttribute string
	Levels           map[string]int
	OnLogin          func(r *http.Request, login Login, id *reseal.Identity) error

	sp       *samlsp.Middleware
	sessions *reseal.Manager
	byName   bool
	embedded bool // whether the session's cookies reach a frame on another site
}

var (
	_ samlsp.SessionProvider   = (*SessionProvider)(nil)
	_ samlsp.SessionTerminator = (*SessionProvider)(nil)
)

// Install makes sp keep its sessions in sessions, by setting sp.Session. Serve
// sp and the routes that it guards inside [reseal.Manager.Middleware].
//
// It also bounds the pending logins of a [samlsp.CookieRequestTracker] to five for
// each browser, and wraps sp.OnError to answer [ErrNotNavigation] with 401. So set
// sp.RequestTracker and sp.OnError first.
func Install(sp *samlsp.Middleware, sessions *reseal.Manager) *SessionProvider {
	p := &SessionProvider{
		sp: sp, sessions: sessions, byName: keyedByName(sp.Session),
		embedded: sessions.NewCookie("").SameSite == http.SameSiteNoneMode,
	}
	sp.Session, sp.RequestTracker, sp.OnError = p, withLedger(sp.RequestTracker, sessions), withUnauthorized(sp.OnError)
	return p
}

func withUnauthorized(next samlsp.ErrorFunction) samlsp.ErrorFunction {
	return func(w http.ResponseWriter, r *http.Request, err error) {
		if !errors.Is(err, ErrNotNavigation) {
			next(w, r, err)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		http.Error(w, http.StatusText(http.StatusUnauthorized), http.StatusUnauthorized)
	}
}

// keyedByName finds samlsp.Options.KeyAttributesByName, of which a Middleware
// keeps no trace but in its session provider.
func keyedByName(previous samlsp.SessionProvider) bool {
	switch previous := previous.(type) {
	case *samlsp.CookieSessionProvider:
		return keyedByName(*previous)
	case samlsp.CookieSessionProvider:
		if codec, ok := previous.Codec.(*samlsp.JWTSessionCodec); ok {
			return codec.KeyAttributesByName
		}
		codec, _ := previous.Codec.(samlsp.JWTSessionCodec)
		return codec.KeyAttributesByName
	case *SessionProvider:
		return previous.byName
	}
	return false
}

// CreateSession logs in the subject of an assertion that samlsp has validated.
// It fails as [reseal.Manager.Login] does. If SessionNotOnOrAfter has passed, the
// error also matches [samlsp.ErrSessionEnded].
func (p *SessionProvider) CreateSession(w http.ResponseWriter, r *http.Request, assertion *saml.Assertion) error {
	if assertion == nil || !p.trusts(assertion.Issuer.Value) {
		return errors.New("reseal/saml: the assertion is not from the identity provider in IDPMetadata")
	}
	strikeFromLedger(w, r, p.sessions)
	id, err := p.identify(r, assertion)
	if err != nil {
		return err
	}
	_, err = p.sessions.Login(r.Context(), id)
	if errors.Is(err, reseal.ErrExpired) {
		return fmt.Errorf("%w: %w", samlsp.ErrSessionEnded, err)
	}
	return err
}

// GetSession returns the request's session, if sp's identity provider vouched
// for it, and makes the response private as [reseal.Manager.Require] does. The
// error matches Reseal's refusal. It also matches
// [samlsp.ErrNoSession], on which RequireAccount starts a login, unless a login
// cannot help or would undo a lock. These go to sp.OnError instead:
//
//   - [reseal.ErrLocked]: single sign-on would unlock it without a credential.
//   - [reseal.ErrUnavailable], and [keys.ErrNoKey] if the ring is empty.
//   - [reseal.ErrAddress] if the client's address cannot be determined.
//   - [reseal.ErrChannel] if the request has no channel.
//   - [ErrNotNavigation] for a fetch, an image or a WebSocket.
//   - A request that did not pass through [reseal.Manager.Middleware].
func (p *SessionProvider) GetSession(r *http.Request) (samlsp.Session, error) {
	s, err := p.sessions.Session(r.Context())
	switch {
	case err == nil && p.trusts(s.Issuer()):
		p.sessions.Require(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(unsent{}, r)
		return session{s}, nil
	case err == nil:
		err = fmt.Errorf("%w: the session is another issuer's", reseal.ErrNoSession)
	case !signon.LoginHelps(p.sessions, r, err):
		return nil, err
	}
	if ill := p.sessions.Health(); errors.Is(ill, reseal.ErrUnavailable) || errors.Is(ill, keys.ErrNoKey) {
		return nil, ill
	}
	if !signon.IsNavigation(r, p.embedded) {
		return nil, fmt.Errorf("%w: %w", ErrNotNavigation, err)
	}
	return nil, fmt.Errorf("%w: %w", samlsp.ErrNoSession, err)
}

func (p *SessionProvider) trusts(issuer string) bool { return issuer != "" && issuer == p.idp() }

// idp is read anew each time, since an application may replace the metadata.
func (p *SessionProvider) idp() string {
	if metadata := p.sp.ServiceProvider.IDPMetadata; metadata != nil {
		return metadata.EntityID
	}
	return ""
}
