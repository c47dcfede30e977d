package upstream_test

import (
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/upstream"
)

var userAndRoles = map[string]upstream.Source{"X-User": upstream.Subject, "X_Roles": upstream.Attribute("roles")}

func TestClientsIdentityHeadersAreRemoved(t *testing.T) {
	for name, want := range map[string][]string{"session without the attribute": {"user1"}, "no session": nil} {
		t.Run(name, func(t *testing.T) {
			app := newBackend(t, nil)
			g := newGateway(t, upstream.Config{Headers: userAndRoles}, app)
			if want == nil {
				g.browser = g.NewBrowser()
			}
			r := g.browser.NewRequest(http.MethodPost, "/", strings.NewReader("body"))
			r.ContentLength, r.Trailer = -1, http.Header{"Sum": {"7"}, "Cookie": {"a=forged"}}
			for _, name := range []string{"X-User", "x-user", "X_USER", "X.User", "x~user", "X-Roles", "X_roles", "X*Roles"} {
				r.Header[name], r.Trailer[name] = []string{"forged"}, []string{"forged"}
			}
			r.Header["X_Forwarded_For"], r.Header["X-Forwarded-For"] = []string{"forged"}, []string{"forged"}
			r.Header["Connection"], r.Header["X-Username"] = []string{"X-User, X-Forwarded-For"}, []string{"other"}
			require.Equal(t, "body", g.send(1, r).Body.String())

			got := app.last()
			for name, values := range got.Header {
				assert.NotContains(t, values, "forged", name)
			}
			assert.Equal(t, want, got.Header["X-User"])
			assert.NotContains(t, got.Header, "X_roles")
			assert.Equal(t, "other", got.Header.Get("X-Username"))
			assert.Equal(t, "192.0.2.1", got.Header.Get("X-Forwarded-For"))
			assert.Equal(t, http.Header{"Sum": {"7"}}, got.Trailer)
		})
	}
}

func TestValuesStayText(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{Headers: userAndRoles}, app)
	header := func(values ...string) string {
		require.NoError(t, g.browser.With(0, func(s *reseal.Session) error { return s.Set("roles", values...) }))
		require.Equal(t, http.StatusOK, g.get(1, "/").Code)
		require.Len(t, app.last().Header.Values("X_Roles"), 1)
		return app.last().Header.Get("X_Roles")
	}
	for want, values := range map[string][]string{
		"a+b@example.org,two words": {"a+b@example.org", "two words"},
		"a%0D%0AX-User: root":       {"a\r\nX-User: root"},
		"cn=a%2Cou=b,,%22%2541":     {"cn=a,ou=b", "", `"%41`},
		"%20%C3%A9%00%09%7F %20":    {" é\x00\t\x7f  "},
		"":                          {""},
	} {
		assert.Equal(t, want, header(values...))
	}

	random := rand.NewChaCha8([32]byte{})
	for n := range 50 {
		raw := make([]byte, n)
		_, _ = random.Read(raw)
		values := []string{string(raw[:n/2]), string(raw[n/2:])}
		var back []string
		for part := range strings.SplitSeq(header(values...), ",") {
			v, err := url.PathUnescape(part)
			require.NoError(t, err)
			back = append(back, v)
		}
		require.Equal(t, values, back)
	}
}

func TestOnlyWebSocketsUpgrade(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, app)
	for protocol, want := range map[string]string{"h2c": "", "websocket, h2c": "", "WebSocket": "WebSocket"} {
		r := g.request("/")
		r.Header["Connection"], r.Header["Upgrade"] = []string{"Upgrade"}, []string{protocol}
		g.send(0, r)
		assert.Equal(t, want, app.last().Header.Get("Upgrade"))
	}
}

func TestApplicationsHooksCannotUndoTheRules(t *testing.T) {
	app, other := newBackend(t, nil), newBackend(t, nil)
	g := newGateway(t, upstream.Config{Headers: userAndRoles, ReverseProxy: httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.Header, r.Out.Host = r.In.Header.Clone(), "app.example" },
		ModifyResponse: func(res *http.Response) error {
			assert.Empty(t, res.Cookies())
			res.Header.Set("Cache-Control", "public")
			res.Header.Set("Modified", "yes")
			return nil
		},
	}}, app)
	g.get(0, setting("/", "a=1"))
	r := g.request(other.URL + "/")
	r.Header.Set("X-Roles", "forged")
	w := g.send(0, r)
	assert.Empty(t, other.requestsFor("/"), "the client does not choose the host")
	assert.Equal(t, "app.example", app.last().Host)
	assert.Equal(t, "a=1", app.cookies())
	assert.NotContains(t, app.last().Header, "X-Roles")
	assert.Equal(t, "private", w.Header().Get("Cache-Control"))
	assert.Equal(t, "yes", w.Header().Get("Modified"))
}

func TestErrorHandlerGetsTheCause(t *testing.T) {
	g := newGateway(t, upstream.Config{ReverseProxy: httputil.ReverseProxy{
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			assert.ErrorIs(t, err, reseal.ErrTooLarge)
			_, _ = io.WriteString(w, "handled")
		},
	}}, newBackend(t, nil))
	assert.Equal(t, "handled", g.get(0, setting("/", "a="+strings.Repeat("x", 9000))).Body.String())
}
