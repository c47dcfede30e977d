package saml

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/crewjam/saml"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// requestID starts with a letter, as an XML ID must.
func requestID(l *signon.Login) string { return "id-" + l.Secret("request") }

// begin sends the browser to the provider with an AuthnRequest.
func (idp *identityProvider) begin(w http.ResponseWriter, r *http.Request, l *signon.Login) error {
	p, err := idp.current(r.Context())
	if err != nil {
		return err
	}
	settings := &p.sp.ServiceProvider
	binding, location := signOnService(settings)
	request, err := settings.MakeAuthenticationRequest(location, saml.HTTPRedirectBinding, saml.HTTPPostBinding) // unsigned as yet
	if err != nil {
		return err
	}
	request.ID = requestID(l)
	if *request.NameIDPolicy.Format == "" { // Some providers refuse a policy without a format.
		request.NameIDPolicy = nil
	}
	if classes := l.Acceptable(idp.Levels); len(classes) > 0 {
		request.RequestedAuthnContext = &saml.RequestedAuthnContext{Comparison: "exact", AuthnContextClassRefs: classes}
	}
	if force := l.Fresh || l.MaxAge > 0; force { // SAML cannot ask for an age.
		request.ForceAuthn = &force
	}
	if binding == saml.HTTPPostBinding {
		return postRequest(w, settings, request, l.State)
	}
	target, err := request.Redirect(l.State, settings)
	if err != nil {
		return err
	}
	if l.Hint != "" {
		target.RawQuery += "&login_hint=" + url.QueryEscape(l.Hint)
	}
	signon.Redirect(w, target.String())
	return nil
}

func postRequest(w http.ResponseWriter, settings *saml.ServiceProvider, request *saml.AuthnRequest, state string) error {
	if settings.SignatureMethod != "" {
		if err := settings.SignAuthnRequest(request); err != nil {
			return err
		}
	}
	nonce := rand.Text()
	w.Header().Set("Cache-Control", "no-store")
	writeForm(w, "Logging in", nonce, request.PostWithNonce(state, nonce))
	return nil
}

// An envelope is what a Response says outside its assertions. It is read unverified,
// and so only chooses among checks, or explains a refusal.
type envelope struct {
	InResponseTo string `xml:",attr"`
	Detail       struct {
		Value string `xml:",attr"`
	} `xml:"Status>StatusCode>StatusCode"`
	Message string `xml:"Status>StatusMessage"`
}

type response struct {
	envelope
	document []byte
}

func responseIn(r *http.Request) (answer response, ok bool) {
	document, err := base64.StdEncoding.DecodeString(r.PostForm.Get("SAMLResponse"))
	answer.document = document
	ok = err == nil && xml.Unmarshal(document, &answer.envelope) == nil
	return answer, ok
}

func (idp *identityProvider) serveACS(w http.ResponseWriter, r *http.Request) {
	flow := idp.owner.flow
	if !flow.ParseAnswer(w, r) {
		return
	}
	answer, ok := responseIn(r)
	if !ok {
		flow.Fail(w, r, signon.BadAnswer("it is not a posted SAMLResponse"))
		return
	}
	state := r.PostForm.Get("RelayState")
	switch l := flow.Pending(w, r, state); {
	case l != nil && l.Provider() != idp.Name:
		flow.Abort(w, r, l, signon.BadAnswer("it came to another provider's ACS"))
	case l != nil:
		idp.finish(w, r, l, answer, []string{requestID(l)})
	case answer.InResponseTo == "" && !idp.AllowIDPInitiated:
		flow.Fail(w, r, signon.BadAnswer("no login has asked for it; link to /login, or set Provider.AllowIDPInitiated"))
	case flow.Bounce(w, r):
	case answer.InResponseTo == "":
		if _, err := idp.owner.m.Session(r.Context()); errors.Is(err, reseal.ErrLocked) {
			flow.Fail(w, r, err) // Single sign-on would unlock it without a credential.
			return
		}
		idp.finish(w, r, flow.Unsolicited(state), answer, nil)
	default:
		flow.Restart(w, r, idp.Name, state)
	}
}

func (idp *identityProvider) finish(w http.ResponseWriter, r *http.Request, l *signon.Login, answer response, requestIDs []string) {
	id, err := idp.authenticate(r, answer, requestIDs)
	if err != nil {
		idp.owner.flow.Abort(w, r, l, err)
		return
	}
	if id.SubjectFormat == string(saml.TransientNameIDFormat) {
		idp.transientWarning.Do(func() {
			idp.owner.config.Logger.Warn("reseal/saml: with a transient NameID, Limit and LogoutSubject see a new user at each login; set Provider.SubjectAttribute",
				slog.String("provider", idp.EntityID))
		})
	}
	idp.owner.flow.Finish(w, r, l, id, func(s *reseal.Session) bool {
		return s.SubjectFormat() == id.SubjectFormat &&
			slices.Equal(s.Note(aliasNote), id.Notes[aliasNote]) && slices.Equal(s.Note(qualifiersNote), id.Notes[qualifiersNote])
	})
}

// authenticate returns whom a response names. Without requestIDs it must be unsolicited.
func (idp *identityProvider) authenticate(r *http.Request, answer response, requestIDs []string) (reseal.Identity, error) {
	p, err := idp.current(r.Context())
	if err != nil {
		return reseal.Identity{}, err
	}
	settings, uses := &p.sp.ServiceProvider, &singleUse{ctx: r.Context(), m: idp.owner.m, issuer: idp.EntityID}
	settings.AllowIDPInitiated, settings.ReplayCache = requestIDs == nil, uses
	assertion, err := settings.ParseXMLResponse(answer.document, requestIDs, settings.AcsURL)
	switch status, refused := errors.AsType[saml.ErrBadStatus](err); {
	case refused && requestIDs != nil: // A refusal need not be signed, but only the provider knows the request's ID.
		return reseal.Identity{}, signon.NewProviderError(cmp.Or(answer.Detail.Value, status.Status), answer.Message)
	case uses.failure != nil:
		return reseal.Identity{}, uses.failure
	case err != nil:
		return reseal.Identity{}, withoutMessage(err)
	}
	return p.identify(r, assertion)
}

// singleUse lets one request use an assertion: of all nodes if they have a back end,
// and otherwise of each.
type singleUse struct {
	ctx     context.Context
	m       *reseal.Manager
	issuer  string
	failure error // why it could not tell
}

// Consume implements [saml.AssertionReplayCache].
func (u *singleUse) Consume(id string, expires time.Time) error {
	first := false
	task := reseal.Task{
		Name: fmt.Sprintf("saml assertion %q %q", u.issuer, id), Step: 1,
		Keep: u.m.Now().Add(max(time.Until(expires), 0) + saml.MaxClockSkew),
	}
	_, u.failure = u.m.Once(u.ctx, task, func(context.Context) ([]byte, error) {
		first = true
		return []byte{1}, nil
	})
	if u.failure == nil && !first {
		return saml.ErrAssertionReplayed
	}
	return u.failure
}
