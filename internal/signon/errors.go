package signon

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
)

// The adapters export and document these.
var (
	ErrProviderDown   = errors.New("reseal: the identity provider is unavailable")
	ErrBadAnswer      = errors.New("reseal: the identity provider's answer is not valid")
	ErrNoPendingLogin = errors.New("reseal: the browser has not kept the cookie of its login")
	ErrLoginLoop      = errors.New("reseal: the browser has no good session after two logins in a row")
	ErrFormTooLarge   = errors.New("reseal: the form cannot be kept during a login")

	errBadLink = errors.New("reseal: the link names no known provider, or has a login_hint of over 256 bytes")
)

// BadAnswer returns an [ErrBadAnswer] that says why.
func BadAnswer(why string) error { return fmt.Errorf("%w: %s", ErrBadAnswer, why) }

// A ProviderError is an identity provider's refusal. Its texts are the provider's,
// cut to 500 bytes; show them only as text.
type ProviderError struct {
	// Code is such as "access_denied", or a SAML status code.
	Code        string
	Description string
}

// NewProviderError bounds the texts.
func NewProviderError(code, description string) *ProviderError {
	cut := func(s string) string { return strings.ToValidUTF8(s[:min(len(s), 500)], "") }
	return &ProviderError{cut(code), cut(description)}
}

func (e *ProviderError) Error() string {
	return fmt.Sprintf("reseal: the identity provider refused with %q: %q", e.Code, e.Description)
}

// explanations are in order of precedence.
var explanations = []struct {
	err         error
	status      int
	title, text string
}{
	{ErrNoPendingLogin, http.StatusBadRequest, "Cookies are needed", "Your browser did not keep this site's cookie during the login. Allow cookies for this site, and try again."},
	{ErrLoginLoop, http.StatusBadRequest, "Your login was not kept", "You logged in, but your next request had no session that this site accepts. Your browser may be dropping cookies, or your network address may keep changing."},
	{ErrFormTooLarge, http.StatusUnauthorized, "Your form was not sent", "Your session has ended. Log in again in another tab, and then reload this page to send the form."},
	{ErrProviderDown, http.StatusBadGateway, "Login is unavailable", "The identity provider does not answer. Try again in a moment."},
	{ErrBadAnswer, http.StatusBadRequest, "Login failed", "The identity provider's answer was not valid."},
	{errBadLink, http.StatusBadRequest, "Login failed", "The link that you followed is not valid."},
	{reseal.ErrLocked, http.StatusForbidden, "Your session is locked", "Log in again to go on."},
	{reseal.ErrDevice, http.StatusForbidden, "This browser cannot be used", "This page needs a browser that can tie your login to your device, such as a current Chrome."},
	{reseal.ErrStepUp, http.StatusForbidden, "A stronger login is needed", "This page needs a stronger or more recent login than the identity provider gave."},
	{reseal.ErrTooManySessions, http.StatusForbidden, "Too many sessions", "Log out on another device, and try again."},
	{reseal.ErrTooLarge, http.StatusInternalServerError, "Login failed", "Your account has more data than a session can hold. Tell the site's operator."},
	{reseal.ErrUnavailable, http.StatusServiceUnavailable, "The site is unavailable", "Try again in a moment."},
	{reseal.ErrTooManyRevocations, http.StatusServiceUnavailable, "The site is unavailable", "Try again later."},
	{keys.ErrNoKey, http.StatusServiceUnavailable, "The site is unavailable", "Try again in a moment."},
}

// Fail logs an error, and answers with it.
func (f *Flow) Fail(w http.ResponseWriter, r *http.Request, err error) { f.fail(w, r, err, "/") }

func (f *Flow) fail(w http.ResponseWriter, r *http.Request, err error, back string) {
	status, p := http.StatusForbidden, Page{Title: "Login refused", Text: "This site does not let you in."}
	if refusal, ok := errors.AsType[*ProviderError](err); ok {
		p.Text, p.Detail = "The identity provider did not log you in.", strings.TrimSuffix(refusal.Code+": "+refusal.Description, ": ")
	}
	for _, e := range explanations {
		if errors.Is(err, e.err) {
			status, p.Title, p.Text = e.status, e.title, e.text
			break
		}
	}
	if reason := reseal.Reason(err); reason != "" {
		p.Detail = "Reason: " + reason
	}
	f.Log.Lazy(slog.LevelWarn, p.Text, "reseal: a login failed", func() []slog.Attr { return []slog.Attr{slog.String("error", err.Error())} })
	if w.Header().Set("Cache-Control", "no-store"); f.OnError != nil {
		f.OnError(w, r, err)
		return
	}
	p.NewTab = errors.Is(err, ErrFormTooLarge)
	p.Links = []Choice{{Title: "Log in again", URL: f.loginURL(url.Values{"return": {back}})}}
	if errors.Is(err, reseal.ErrLocked) || errors.Is(err, reseal.ErrStepUp) {
		p.Action, p.Button = f.URL.EscapedPath()+"/logout", "Log out"
	}
	f.Show(w, status, p)
}
