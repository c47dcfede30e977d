package saml

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/crewjam/saml"
	"github.com/crewjam/saml/samlsp"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// DeleteSession ends the request's session and deletes its cookies. A failure
// that must not keep the identity provider from hearing of the logout, such as
// [reseal.ErrNotShared], goes to sp.OnError, whose response is discarded.
//
// During a LogoutRequest from the identity provider it does nothing: the request
// may name another user, and [SessionProvider.TerminateSessions] follows.
func (p *SessionProvider) DeleteSession(_ http.ResponseWriter, r *http.Request) error {
	if r.URL.Path == p.sp.ServiceProvider.SloURL.Path && r.Form.Get("SAMLRequest") != "" {
		return nil
	}
	return p.logout(r)
}

func (p *SessionProvider) logout(r *http.Request) error {
	err := p.sessions.Logout(r.Context())
	if errors.Is(err, reseal.ErrHeadersSent) {
		return err
	}
	for _, passable := range []error{reseal.ErrNotShared, reseal.ErrUnknownKey, reseal.ErrAddress, reseal.ErrChannel} {
		if errors.Is(err, passable) {
			p.report(r, err)
			return nil
		}
	}
	return err
}

// StartLogout ends the request's session, and asks the identity provider to end
// its own. Use it in place of sp.HandleStartLogout, whose settings it follows.
// Unlike that, it sends the NameID as it was issued on every binding, and serves
// a session that is locked, or timed out within [reseal.Config.CacheAllowance].
//
// Without a session that has a NameID, or if the identity provider has no
// logout service, it logs out here and redirects to "/".
//
// The parameter "return" names a path on this site to end at instead. To keep it
// through a visit to the identity provider, route sp's SloURL to [SessionProvider.ServeSLO].
func (p *SessionProvider) StartLogout(w http.ResponseWriter, r *http.Request) {
	if p.sp.RequirePOSTToStartLogout && r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "log out with POST", http.StatusMethodNotAllowed)
		return
	}
	w.Header().Set("Cache-Control", "no-cache, no-store")
	w.Header().Set("Pragma", "no-cache")
	if err := p.startLogout(w, r); err != nil {
		p.sp.OnError(w, r, err)
	}
}

func (p *SessionProvider) startLogout(w http.ResponseWriter, r *http.Request) error {
	_, refusal := p.sessions.Session(r.Context())
	s, found := p.sessions.Peek(r.Context())
	if err := p.logout(r); err != nil {
		return err
	}
	if errors.Is(refusal, reseal.ErrUnavailable) {
		return refusal // the identity provider's session lives on, and the user must know
	}
	back := signon.LocalURL(returnParameter(w, r))
	if found && p.trusts(s.Issuer()) {
		return p.propagate(w, r, session{s}, back)
	}
	redirect(w, back)
	return nil
}

// returnParameter reads a form of up to 1 MiB.
func returnParameter(w http.ResponseWriter, r *http.Request) string {
	if r.Body != nil {
		r.Body = http.MaxBytesReader(w, r.Body, signon.MaxResponse)
	}
	return r.FormValue("return")
}

// redirect leaves its target as it is. [http.Redirect] cleans the path, which can
// turn a local URL into another site's.
func redirect(w http.ResponseWriter, target string) {
	w.Header().Set("Cache-Control", "no-cache, no-store")
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusFound)
}

// propagate asks the identity provider to end its side of s. The browser ends at back.
func (p *SessionProvider) propagate(w http.ResponseWriter, r *http.Request, s session, back string) error {
	name, ok := s.GetSAMLNameID()
	if !ok {
		redirect(w, back)
		return nil
	}
	binding, indexes := p.browserBinding(), saml.WithSessionIndexes(s.indexes()...)
	if p.sp.LogoutBinding == saml.SOAPBinding && p.offers(saml.SOAPBinding) {
		switch err := p.sendSOAP(r.Context(), name, indexes); {
		case err == nil:
			binding = ""
		case binding == "":
			return err
		default:
			p.report(r, err)
		}
	}
	if binding == "" {
		redirect(w, back)
		return nil
	}
	sp := &p.sp.ServiceProvider
	req, err := sp.MakeLogoutRequest(sp.GetSLOBindingLocation(binding), name.Value, indexes,
		func(req *saml.LogoutRequest) { req.NameID = &name })
	if err != nil {
		return err
	}
	tracked := r.WithContext(r.Context()) // A tracker keeps the request's URL.
	tracked.URL = &url.URL{Path: "/", RawQuery: url.Values{"return": {back}}.Encode()}
	if len(tracked.URL.RawQuery) > maxTrackedQuery {
		tracked.URL.RawQuery = ""
	}
	return p.sendByBrowser(w, tracked, binding, req)
}

// maxTrackedQuery keeps a pending logout within one cookie.
const maxTrackedQuery = 2000

// ServeSLO is sp.ServeSLO, but a logout that [SessionProvider.StartLogout] began
// ends at the URL that it was given.
func (p *SessionProvider) ServeSLO(w http.ResponseWriter, r *http.Request) {
	pending := p.pendingLogout(r)
	if pending == nil {
		p.sp.ServeSLO(w, r)
		return
	}
	_, err := p.sp.ServiceProvider.ParseLogoutResponse(r, []string{pending.SAMLRequestID})
	if err == nil {
		err = p.sp.LogoutRequestTracker.StopTrackingRequest(w, r, pending.Index)
	}
	if err != nil {
		p.sp.OnError(w, r, err)
		return
	}
	_, query, _ := strings.Cut(pending.URI, "?")
	parameters, _ := url.ParseQuery(query)
	redirect(w, signon.LocalURL(parameters.Get("return")))
}

// pendingLogout returns the browser's logout that r answers, or nil.
func (p *SessionProvider) pendingLogout(r *http.Request) *samlsp.TrackedRequest {
	if p.sp.LogoutRequestTracker == nil || r.ParseForm() != nil || !isLogoutResponse(r) {
		return nil
	}
	pending, err := p.sp.LogoutRequestTracker.GetTrackedRequest(r, r.Form.Get("RelayState"))
	if err != nil {
		return nil
	}
	return pending
}

func isLogoutResponse(r *http.Request) bool {
	return r.Form.Get("SAMLResponse") != "" && r.Form.Get("SAMLRequest") == ""
}

func (p *SessionProvider) offers(binding string) bool {
	return binding != "" && p.sp.ServiceProvider.GetSLOBindingLocation(binding) != ""
}

func (p *SessionProvider) browserBinding() string {
	for _, binding := range []string{p.sp.LogoutBinding, saml.HTTPRedirectBinding, saml.HTTPPostBinding} {
		if binding != saml.SOAPBinding && p.offers(binding) {
			return binding
		}
	}
	return ""
}

func (p *SessionProvider) sendSOAP(ctx context.Context, name saml.NameID, indexes saml.LogoutRequestOption) error {
	req, err := p.sp.ServiceProvider.MakeSOAPLogoutRequest(name, indexes)
	if err == nil {
		_, err = p.sp.ServiceProvider.SendSOAPLogoutRequest(ctx, req)
	}
	if err != nil {
		return fmt.Errorf("reseal/saml: logout by SOAP: %w", err)
	}
	return nil
}

func (p *SessionProvider) sendByBrowser(w http.ResponseWriter, r *http.Request, binding string, req *saml.LogoutRequest) error {
	if p.sp.LogoutRequestTracker == nil {
		return errors.New("reseal/saml: single logout needs samlsp.Middleware.LogoutRequestTracker")
	}
	relayState, err := p.sp.LogoutRequestTracker.TrackRequest(w, r, req.ID)
	if err != nil {
		return err
	}
	if binding == saml.HTTPRedirectBinding {
		target, err := p.sp.ServiceProvider.RedirectLogoutRequestURL(req, relayState)
		if err == nil {
			http.Redirect(w, r, target.String(), http.StatusFound)
		}
		return err
	}
	nonce := p.scriptNonce(r)
	var form []byte
	if binding == saml.HTTPPostSimpleSignBinding {
		req.Signature = nil // this binding signs the form instead
		if form, err = req.SimpleSignWithNonce(relayState, nonce, &p.sp.ServiceProvider); err != nil {
			return err
		}
	} else {
		form = req.PostWithNonce(relayState, nonce)
	}
	writeForm(w, "Logging out", nonce, form)
	return nil
}

// writeForm answers with a form of package saml, whose script has the nonce.
func writeForm(w http.ResponseWriter, title, nonce string, form []byte) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Add("Content-Security-Policy", "default-src 'none'; script-src 'nonce-"+nonce+"'")
	fmt.Fprintf(w, "<!doctype html><title>%s</title>%s", title, form)
}

func (p *SessionProvider) scriptNonce(r *http.Request) string {
	if p.sp.ScriptNonce != nil {
		if nonce := p.sp.ScriptNonce(r); nonce != "" {
			return nonce
		}
	}
	return rand.Text()
}

// report lets OnError log a failure after which the logout goes on, as samlsp does.
func (p *SessionProvider) report(r *http.Request, err error) { p.sp.OnError(unsent{}, r, err) }

// unsent is a response that goes nowhere.
type unsent http.Header

func (u unsent) Header() http.Header       { return http.Header(u) }
func (unsent) Write(b []byte) (int, error) { return len(b), nil }
func (unsent) WriteHeader(int)             {}
