package gateway

import (
	"cmp"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

const (
	loggedOutPath = ownPath + "/logged-out"
	sessionPath   = ownPath + "/session"
)

// serveOwn serves the routes below /reseal.
func (s *site) serveOwn(w http.ResponseWriter, r *http.Request) {
	switch name, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, ownPath+"/"), "/"); {
	case name == "login" || name == "logout":
		s.partyOf(r).ServeHTTP(w, r)
	case s.oidc != nil && (name == "callback" || name == "backchannel-logout" || name == "frontchannel-logout"):
		s.oidc.ServeHTTP(w, r)
	case s.saml != nil && (name == "metadata" || name == "acs" || name == "slo"):
		s.saml.ServeHTTP(w, r)
	case r.URL.Path == sessionPath:
		s.serveSession(w, r)
	case r.URL.Path == loggedOutPath:
		s.serveLoggedOut(w, r)
	default:
		s.notFound(w, r)
	}
}

// show answers with a page, or with its title if no person will see it.
func (s *site) show(w http.ResponseWriter, r *http.Request, status int, p signon.Page) {
	if signon.IsNavigation(r, true) {
		s.flow.Show(w, status, p)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, p.Title, status)
}

func (s *site) notFound(w http.ResponseWriter, r *http.Request) {
	s.show(w, r, http.StatusNotFound, signon.Page{Title: "Not found", Text: "There is no page at this address."})
}

func (s *site) forbid(w http.ResponseWriter, r *http.Request, rt *route) {
	p := signon.Page{Title: "You have no access", Text: "Your account may not open this page.", Action: ownPath + "/logout", Button: "Log out"}
	if rt.Path != "" {
		p.Links = []signon.Choice{{Title: "Go to the front page", URL: "/"}}
	}
	if session, err := s.m.Session(r.Context()); err == nil {
		p.Text = "You are logged in as " + cmp.Or(session.Get(mailName), session.Subject()) + ", who may not open this page."
		s.log.Log(slog.LevelInfo, "gateway: no rule admits a user",
			slog.String("issuer", session.Issuer()), slog.String("subject", session.Subject()), slog.String("route", s.host+cmp.Or(rt.Path, "/")))
	}
	s.show(w, r, http.StatusForbidden, p)
}

// serveLoggedOut says only what is true, since any site can link to it.
func (s *site) serveLoggedOut(w http.ResponseWriter, r *http.Request) {
	p := signon.Page{Title: "You are logged out", Links: []signon.Choice{{Title: "Log in again", URL: ownPath + "/login"}}}
	if _, err := s.m.Session(r.Context()); err == nil {
		p = signon.Page{Title: "You are logged in", Links: []signon.Choice{{Title: "Continue", URL: "/"}}, Action: ownPath + "/logout", Button: "Log out"}
	}
	s.flow.Show(w, http.StatusOK, p)
}

// A sessionReport is the answer of /reseal/session: a session, or an Error.
type sessionReport struct {
	Error string `json:"error,omitempty"`

	Subject      string              `json:"subject,omitempty"`
	Issuer       string              `json:"issuer,omitempty"`
	Provider     string              `json:"provider,omitempty"`
	Handle       string              `json:"handle,omitempty"`
	Attributes   map[string][]string `json:"attributes,omitempty"`
	Level        int                 `json:"level,omitempty"`
	AuthnContext string              `json:"authn_context,omitempty"`
	DeviceBound  bool                `json:"device_bound,omitempty"`
	Created      time.Time           `json:"created,omitzero"`
	Expires      time.Time           `json:"expires,omitzero"`
	IdleSeconds  int64               `json:"idle_timeout_seconds,omitempty"`
}

func (s *site) serveSession(w http.ResponseWriter, r *http.Request) {
	status, report := http.StatusOK, sessionReport{}
	switch session, err := s.m.Session(r.Context()); {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		status, report.Error = http.StatusMethodNotAllowed, "method"
	case errors.Is(err, reseal.ErrUnavailable):
		status, report.Error = http.StatusServiceUnavailable, reseal.Reason(err)
	case err != nil || s.flow.ProviderOf(session) == nil:
		status, report.Error = http.StatusUnauthorized, reseal.Reason(cmp.Or(err, reseal.ErrNoSession))
	default:
		report = sessionReport{
			Subject: session.Subject(), Issuer: session.Issuer(), Provider: s.flow.ProviderOf(session).Name, Handle: session.Handle(),
			Attributes: session.Attributes(), Level: session.Level(), AuthnContext: session.AuthnContext(), DeviceBound: session.DeviceBound(),
			Created: session.Created().UTC(), Expires: session.Expires().UTC(), IdleSeconds: int64(session.IdleTimeout() / time.Second),
		}
	}
	h := w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(report) // It fails only if the client has gone.
}
