package upstream_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/upstream"
)

func TestConnectReachesNoBackend(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{Headers: userAndRoles}, app)
	// As it arrives over HTTP/2: no path, and a body of unknown length.
	r := g.browser.NewRequest(http.MethodPost, "/", strings.NewReader("GET /inner HTTP/1.1\r\nHost: app\r\nX-User: user2\r\n\r\n"))
	r.Method, r.URL, r.ContentLength = http.MethodConnect, &url.URL{Host: app.Listener.Addr().String()}, -1
	assert.Equal(t, http.StatusNotImplemented, g.send(0, r).Code)
	app.Close() // waits for its requests
	assert.Empty(t, app.requestsFor("/"))
	assert.Empty(t, app.requestsFor("/inner"))
}

func TestAPathCannotClimb(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{Backends: []string{app.URL + "/base"}})
	for _, target := range []string{"/../x", "/a/..", "/a/%2e%2E/x", "/a%2F..%2Fx", "/a/..;v=1/x", "/a/..%5Cx"} {
		assert.Equal(t, http.StatusBadRequest, g.get(0, target).Code, target)
	}
	require.Empty(t, app.seen)
	for _, target := range []string{"/a..b", "/..a/b..", "/a/.../b", "/a/./b", "/a?next=../b"} {
		assert.Equal(t, http.StatusOK, g.get(0, target).Code, target)
	}
}

func TestAClientCannotSpeakAsAProxy(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{Headers: map[string]upstream.Source{"X-Forwarded-User": upstream.Subject}}, app)
	r := g.browser.NewRequest(http.MethodPost, "/", strings.NewReader("body"))
	r.ContentLength, r.Trailer = -1, http.Header{}
	for _, name := range []string{
		"Forwarded", "X-Forwarded-For", "X-Forwarded-Prefix", "X_Forwarded_Ssl", "X-Forwarded-User",
		"X-Real-Ip", "Client-Ip", "X-Client-Ip", "True-Client-Ip", "X-Original-Url", "X-Rewrite-Url", "Proxy",
	} {
		r.Header[name], r.Trailer[name] = []string{"forged"}, []string{"forged"}
	}
	require.Equal(t, http.StatusOK, g.send(0, r).Code)
	for name, values := range app.last().Header {
		assert.NotContains(t, values, "forged", name)
	}
	assert.Empty(t, app.last().Trailer)
	assert.Equal(t, "user1", app.last().Header.Get("X-Forwarded-User"))
}

func TestAnUnknownClientDoesNotPassForTheBalancer(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, app)
	g.Restart(0, func(c *reseal.Config) { c.TrustedProxies = []string{"192.0.2.1/32"} })
	for forwarded, want := range map[string][]string{"198.51.100.7": {"198.51.100.7"}, "unknown": nil} {
		r := g.NewBrowser().NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("X-Forwarded-For", forwarded)
		g.send(0, r)
		assert.Equal(t, want, app.last().Header["X-Forwarded-For"])
	}
}
