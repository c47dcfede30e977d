package upstream_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/upstream"
)

func (g *gateway) backendOn(node int) string { return g.get(node, "/").Header().Get("Backend") }

func TestSessionStaysOnItsBackend(t *testing.T) {
	a, b, c := newBackend(t, nil), newBackend(t, nil), newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, a, b)
	homes, used := map[*resealtest.Browser]string{}, map[string]bool{}
	for range 40 {
		g.browser = g.login()
		parallel := g.request("/")
		home := g.backendOn(0)
		assert.Equal(t, home, g.Serve(1, parallel, g.proxy.Handler(g.Node(1))).Header().Get("Backend"), "first requests on two nodes")
		homes[g.browser], used[home] = home, true
	}
	assert.Len(t, used, 2)

	for name, config := range map[string]upstream.Config{
		"reordered": {Backends: []string{b.URL, a.URL + "/"}},
		"grown":     {Backends: []string{c.URL, a.URL, b.URL}},
		"failover":  {Backends: []string{c.URL, a.URL, b.URL}, Failover: true},
		"draining":  {Backends: []string{c.URL}, Draining: []string{a.URL, b.URL}, Failover: true},
	} {
		g.configure(config)
		g.Restart(1)
		for browser, home := range homes {
			g.browser = browser
			require.Equal(t, home, g.backendOn(1), name)
		}
	}
	g.configure(upstream.Config{Draining: []string{a.URL, b.URL}}, c)
	for range 10 {
		g.browser = g.login()
		assert.Equal(t, c.URL, g.backendOn(0))
	}
}

func TestSessionMovesWithoutItsCookies(t *testing.T) {
	for _, name := range []string{"removed", "down with Failover"} {
		t.Run(name, func(t *testing.T) {
			a, b, c := newBackend(t, nil), newBackend(t, nil), newBackend(t, nil)
			g := newGateway(t, upstream.Config{}, a)
			g.get(0, setting("/", "old=1"))
			if g.configure(upstream.Config{}, b); name != "removed" {
				g.configure(upstream.Config{Failover: true}, a, b)
				a.Close()
			}
			w := g.send(1, g.browser.NewRequest(http.MethodPost, setting("/", "new=1"), strings.NewReader("body")))
			require.Equal(t, "body", w.Body.String())
			assert.Empty(t, b.cookies())

			g.configure(upstream.Config{}, a, b, c)
			assert.Equal(t, b.URL, g.backendOn(0), "it does not move back")
			assert.Equal(t, "new=1", b.cookies())
		})
	}
}

func TestBackendThatIsDownKeepsItsSessionsAndGetsNoMore(t *testing.T) {
	a, b := newBackend(t, nil), newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, a)
	g.get(0, setting("/", "a=1"))
	g.configure(upstream.Config{}, a, b)
	a.Close()
	w := g.get(0, "/")
	assert.Equal(t, http.StatusBadGateway, w.Code)
	assert.Empty(t, w.Header()["Set-Cookie"], "the session is unchanged")
	assert.Contains(t, g.log.String(), "dial")
	for range 20 {
		g.browser = g.login()
		assert.Equal(t, b.URL, g.backendOn(0))
	}
}

func TestRequestThatReachedABackendGoesToNoOther(t *testing.T) {
	a, b := newBackend(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/pay" {
			panic(http.ErrAbortHandler)
		}
	}), newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, a)
	g.get(0, "/")
	g.configure(upstream.Config{Failover: true}, a, b)
	assert.Equal(t, http.StatusBadGateway, g.send(0, g.browser.NewRequest(http.MethodPost, "/pay", nil)).Code)
	assert.Len(t, a.requestsFor("/pay"), 1)
	assert.Empty(t, b.requestsFor("/pay"))
}

func TestLateResponseDoesNotMoveASessionBack(t *testing.T) {
	var g *gateway
	b := newBackend(t, nil)
	a := newBackend(t, func(http.ResponseWriter, *http.Request) {
		g.configure(upstream.Config{}, b)
		g.get(0, setting("/", "b=1"))
	})
	g = newGateway(t, upstream.Config{}, a)
	g.get(0, setting("/", "a=1"))
	g.configure(upstream.Config{}, a, b)
	assert.Equal(t, b.URL, g.backendOn(1))
	assert.Equal(t, "b=1", b.cookies())
}
