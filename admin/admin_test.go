package admin_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/admin"
	"github.com/reseal-go/reseal/resealtest"
)

const ofUser1 = "/sessions?issuer=idp1&subject=user1"

var user1 = reseal.Identity{Issuer: "idp1", Subject: "user1"}

func anyone(*http.Request, admin.Operation) error { return nil }

// A site has the handler on node 0.
type site struct {
	*resealtest.Cluster
	t         *testing.T
	authorize admin.Authorize
}

func newSite(t *testing.T, nodes int, config reseal.Config) *site {
	c := resealtest.NewCluster(nodes, config)
	t.Cleanup(c.Close)
	return &site{c, t, anyone}
}

func (s *site) login(id reseal.Identity) (b *resealtest.Browser, handle string) {
	s.t.Helper()
	b = s.NewBrowser()
	require.NoError(s.t, b.Login(0, id))
	session, err := b.Session(0)
	require.NoError(s.t, err)
	return b, session.Handle()
}

type answer struct {
	Error, Reason, Reach, Problem, Subject string

	Healthy  bool
	Stats    reseal.Stats
	Total    int
	Sessions []struct{ Handle, State string }

	code   int
	header http.Header
	text   string
}

// send also checks what must hold of every answer.
func (s *site) send(r *http.Request) answer {
	s.t.Helper()
	h, err := admin.New(s.Node(0), s.authorize)
	require.NoError(s.t, err)
	w := s.Serve(0, r, h)
	assert.Contains(s.t, w.Header().Get("Cache-Control"), "no-store")
	assert.Equal(s.t, "application/json", w.Header().Get("Content-Type"))
	a := answer{code: w.Code, header: w.Header(), text: w.Body.String()}
	require.NoError(s.t, json.Unmarshal(w.Body.Bytes(), &a))
	for _, c := range r.Cookies() {
		assert.NotContains(s.t, a.text, c.Value)
	}
	return a
}

// ask sends a request without a session.
func (s *site) ask(method, target string) answer {
	s.t.Helper()
	return s.send(httptest.NewRequest(method, target, nil))
}

func refusal(b *resealtest.Browser, node int) string {
	_, err := b.Session(node)
	return reseal.Reason(err)
}

func TestNewNeedsAManagerAndAnAuthorization(t *testing.T) {
	_, err := admin.New(newSite(t, 1, reseal.Config{}).Node(0), nil)
	assert.ErrorContains(t, err, "authorizes")
	_, err = admin.New(nil, anyone)
	assert.ErrorContains(t, err, "Manager")
}

func TestAuthorizeLearnsTheOperationAndCanStopIt(t *testing.T) {
	s := newSite(t, 1, reseal.Config{})
	b, handle := s.login(user1)
	for request, want := range map[string]admin.Operation{
		"GET /status":                          {Action: admin.Status},
		"GET /sessions":                        {Action: admin.List, Issuer: "idp1", Subject: "user1"},
		"HEAD /sessions?issuer=&subject=a%26b": {Action: admin.List, Subject: "a&b"},
		"DELETE " + ofUser1:                    {Action: admin.End, Issuer: "idp1", Subject: "user1"},
		"DELETE /sessions?handle=" + handle:    {Action: admin.End, Issuer: "idp1", Subject: "user1", Handle: handle},
	} {
		for denial, code := range map[error]int{
			errors.New("private"):                            http.StatusForbidden,
			fmt.Errorf("private: %w", reseal.ErrStepUp):      http.StatusUnauthorized,
			fmt.Errorf("private: %w", reseal.ErrUnavailable): http.StatusServiceUnavailable,
		} {
			var asked []admin.Operation
			s.authorize = func(_ *http.Request, op admin.Operation) error {
				asked = append(asked, op)
				return denial
			}
			method, target, _ := strings.Cut(request, " ")
			a := s.send(b.NewRequest(method, target, nil))
			assert.Equal(t, []admin.Operation{want}, asked, request)
			assert.Equal(t, code, a.code, request)
			assert.NotContains(t, a.text, "private")
			assert.NotContains(t, a.text, handle)
		}
	}
	assert.Empty(t, refusal(b, 0))
}

func TestOwnSessionsAllowsNothingElse(t *testing.T) {
	s := newSite(t, 1, reseal.Config{})
	s.authorize = admin.OwnSessions(s.Node(0))
	owner, handle := s.login(user1)
	other, _ := s.login(reseal.Identity{Issuer: "idp1", Subject: "user2"})
	namesake, _ := s.login(reseal.Identity{Issuer: "idp2", Subject: "user1"})
	locked, _ := s.login(user1)
	require.NoError(t, locked.With(0, (*reseal.Session).Lock))

	for name, test := range map[string]struct {
		caller         *resealtest.Browser
		method, target string
		code           int
		reason         string
	}{
		"own list":                {owner, "GET", ofUser1, 200, ""},
		"status":                  {owner, "GET", "/status", 403, ""},
		"another's list":          {other, "GET", ofUser1, 403, ""},
		"another's sessions":      {other, "DELETE", ofUser1, 403, ""},
		"another's handle as own": {other, "DELETE", "/sessions?handle=" + handle, 200, ""},
		"another issuer's":        {namesake, "DELETE", ofUser1, 403, ""},
		"locked":                  {locked, "DELETE", ofUser1, 401, "locked"},
		"no session":              {s.NewBrowser(), "DELETE", ofUser1, 401, "none"},
		"no session nor subject":  {s.NewBrowser(), "GET", "/sessions", 401, "none"},
	} {
		a := s.send(test.caller.NewRequest(test.method, test.target, nil))
		assert.Equal(t, test.code, a.code, name)
		assert.Equal(t, test.reason, a.Reason, name)
		assert.Empty(t, refusal(owner, 0), name)
	}
}

func TestOnlyTheSameOriginCanEndSessions(t *testing.T) {
	for header, allowed := range map[string]bool{
		"Sec-Fetch-Site: same-origin":   true,
		"Origin: https://example.com":   true,
		"User-Agent: curl":              true,
		"Sec-Fetch-Site: same-site":     false,
		"Sec-Fetch-Site: cross-site":    false,
		"Origin: https://other.example": false,
		"Origin: null":                  false,
	} {
		t.Run(header, func(t *testing.T) {
			s := newSite(t, 1, reseal.Config{})
			b, _ := s.login(user1)
			r := b.NewRequest(http.MethodDelete, "/sessions", nil)
			name, value, _ := strings.Cut(header, ": ")
			r.Header.Set(name, value)
			assert.Equal(t, !allowed, s.send(r).Error == "cross_origin")
			assert.Equal(t, allowed, refusal(b, 0) == "revoked")
		})
	}
}

func TestABadRequestEndsNothing(t *testing.T) {
	s := newSite(t, 1, reseal.Config{})
	b, handle := s.login(user1)
	for name, test := range map[string]struct {
		method, target string
		body           io.Reader
		code           int
	}{
		"empty handle":         {"DELETE", ofUser1 + "&handle=", nil, 400},
		"short handle":         {"DELETE", ofUser1 + "&handle=" + handle[2:], nil, 400},
		"misspelt handle":      {"DELETE", ofUser1 + "&handel=" + handle, nil, 400},
		"handle in the body":   {"DELETE", ofUser1, strings.NewReader("handle=" + handle), 400},
		"handle in the path":   {"DELETE", "/sessions/" + handle, nil, 404},
		"empty handle in path": {"DELETE", "/sessions/", nil, 404},
		"after a semicolon":    {"DELETE", "/sessions?;handle=" + handle, nil, 400},
		"bad escape":           {"DELETE", "/sessions?handle=%zz", nil, 400},
		"no issuer":            {"DELETE", "/sessions?subject=user1", nil, 400},
		"no subject":           {"DELETE", "/sessions?issuer=idp1", nil, 400},
		"empty subject":        {"DELETE", "/sessions?issuer=idp1&subject=", nil, 400},
		"two subjects":         {"DELETE", ofUser1 + "&subject=user2", nil, 400},
		"too long":             {"DELETE", ofUser1 + strings.Repeat("x", 50<<10), nil, 400},
		"handle in a list":     {"GET", ofUser1 + "&handle=" + handle, nil, 400},
		"a form":               {"POST", ofUser1, nil, 405},
		"a preflight":          {"OPTIONS", ofUser1, nil, 405},
		"deleting the status":  {"DELETE", "/status", nil, 405},
	} {
		a := s.send(b.NewRequest(test.method, test.target, test.body))
		assert.Equal(t, test.code, a.code, name)
		assert.Equal(t, test.code == 405, a.header.Get("Allow") != "", name)
		assert.Empty(t, refusal(b, 0), name)
	}
}

func TestAnySubjectCanBeNamedAndStaysText(t *testing.T) {
	s := newSite(t, 1, reseal.Config{Cookie: reseal.Cookie{Budget: 30_000}})
	for _, subject := range []string{"<script>\n\"a/b&c=%;+", strings.Repeat("ü", 8000)} {
		b, _ := s.login(reseal.Identity{Subject: subject})
		target := "/sessions?issuer=&subject=" + url.QueryEscape(subject)
		a := s.ask(http.MethodGet, target)
		assert.Equal(t, subject, a.Subject)
		assert.Len(t, a.Sessions, 1)
		assert.NotContains(t, a.text, "<")
		s.ask(http.MethodDelete, target)
		assert.Equal(t, "revoked", refusal(b, 0))
	}
}

func TestItMountsUnderAnyPrefix(t *testing.T) {
	h, err := admin.New(newSite(t, 1, reseal.Config{}).Node(0), anyone)
	require.NoError(t, err)
	mux := http.NewServeMux() // outside the middleware, as on an operator's port
	mux.Handle("/", h)
	mux.Handle("/a/{tenant}/", h)
	mux.Handle("/b/", http.StripPrefix("/b", h))
	mux.Handle("/c/", http.StripPrefix("/c/", h))
	for _, prefix := range []string{"", "/a/status", "/b", "/c"} {
		for target, field := range map[string]string{"/status": `"healthy"`, ofUser1: `"sessions":[]`} {
			w := httptest.NewRecorder()
			mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, prefix+target, nil))
			assert.Contains(t, w.Body.String(), field, prefix+target)
		}
	}
}
