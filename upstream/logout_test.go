package upstream_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/upstream"
)

func TestLogoutCallHasTheSessionsCookiesAndBackend(t *testing.T) {
	redirect := func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/next", http.StatusFound) }
	a, b := newBackend(t, redirect), newBackend(t, redirect)
	g := newGateway(t, upstream.Config{
		Headers: userAndRoles,
		Logout:  upstream.Logout{Path: "/auth/logout?all=1", Method: http.MethodPost},
	}, a, b)
	if g.get(0, setting("/", "a=1", "b=2; Path=/auth", "c=3; Path=/other", "d=4; Max-Age=1")).Header().Get("Backend") == b.URL {
		a, b = b, a
	}
	g.Advance(2 * time.Second)
	g.get(1, "/")
	require.NoError(t, g.browser.Logout(1))
	g.settle()

	calls := a.requestsFor("/auth/logout")
	require.Len(t, calls, 1)
	assert.Equal(t, "POST /auth/logout?all=1", calls[0].Method+" "+calls[0].RequestURI)
	assert.Equal(t, "b=2; a=1", calls[0].Header.Get("Cookie"))
	assert.Equal(t, "user1", calls[0].Header.Get("X-User"))
	assert.Empty(t, a.requestsFor("/next"))
	assert.Empty(t, b.requestsFor("/auth/logout"))
	assert.Empty(t, g.log.String())
}

func TestWhichEndsCallTheBackend(t *testing.T) {
	passing := func(d time.Duration) func(*gateway) {
		return func(g *gateway) {
			g.Advance(d)
			g.awaitEnd()
		}
	}
	for _, tt := range []struct {
		name      string
		uncertain bool
		end       func(*gateway)
		calls     int
	}{
		{"expired", false, passing(9 * time.Hour), 1},
		{"idle here", false, passing(2 * time.Hour), 0},
		{"idle here, if asked", true, passing(2 * time.Hour), 1},
		{"replaced", false, func(g *gateway) { require.NoError(t, g.browser.Login(0, reseal.Identity{Subject: "user2"})) }, 1},
		{"renewed", false, func(g *gateway) { require.NoError(t, g.browser.With(0, (*reseal.Session).Renew)) }, 0},
		{"never reached the backend", false, func(g *gateway) { require.NoError(t, g.login().Logout(0)) }, 0},
		{"once for each node that has it", false, func(g *gateway) {
			g.get(1, "/")
			passing(9 * time.Hour)(g)
			g.awaitEnd()
		}, 2},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			app := newBackend(t, nil)
			g := newGateway(t, upstream.Config{Logout: upstream.Logout{Path: "/logout", Uncertain: tt.uncertain}}, app)
			g.get(0, setting("/", "a=1; Max-Age=60"))
			tt.end(g)
			g.settle()
			require.Len(t, app.requestsFor("/logout"), tt.calls)
			for _, call := range app.requestsFor("/logout") {
				assert.Equal(t, "a=1", call.Header.Get("Cookie"))
			}
		})
	}
}

func TestEndOnAnotherNodeCallsToo(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{Logout: upstream.Logout{Path: "/logout"}}, app)
	g.get(0, "/")
	s, err := g.browser.Session(0)
	require.NoError(t, err)
	g.proxy.OnEvent(reseal.Event{Kind: reseal.Ended, Session: s, Remote: true})
	g.settle()
	assert.Len(t, app.requestsFor("/logout"), 1)
}

// stalling answers a logout call only once release is closed.
func stalling(release <-chan struct{}) http.HandlerFunc {
	return func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/logout" {
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
	}
}

func TestSlowBackendBlocksNoHookAndTheQueueIsBounded(t *testing.T) {
	release := make(chan struct{})
	app := newBackend(t, stalling(release))
	g := newGateway(t, upstream.Config{
		Cookies: upstream.Cookies{Anonymous: true},
		Logout:  upstream.Logout{Path: "/logout", QueueSize: 4, Timeout: patience},
	}, app)
	end := func(cookie string) {
		g.get(0, setting("/", cookie))
		require.NoError(t, g.browser.Logout(0))
		g.awaitEnd()
	}
	for i := range 4 {
		g.browser = g.login()
		end("who=first")
		require.Eventually(t, func() bool { return len(app.requestsFor("/logout")) == i+1 }, patience, time.Millisecond)
	}
	for range 5 {
		g.browser = g.NewBrowser()
		end("who=anonymous")
	}
	for range 5 {
		g.browser = g.login()
		end("who=later")
	}
	close(release)
	g.settle()

	counts := map[string]int{}
	for _, call := range app.requestsFor("/logout") {
		counts[call.Header.Get("Cookie")]++
	}
	assert.Equal(t, map[string]int{"who=first": 4, "who=anonymous": 2, "who=later": 2}, counts)
	assert.Contains(t, g.log.String(), "Logout.QueueSize is full")
}

func TestFailedLogoutCallIsLogged(t *testing.T) {
	for want, tt := range map[string]struct {
		handler http.HandlerFunc
		timeout time.Duration
	}{
		context.DeadlineExceeded.Error(): {stalling(nil), 50 * time.Millisecond},
		"status 404":                     {http.NotFound, patience},
	} {
		g := newGateway(t, upstream.Config{Logout: upstream.Logout{Path: "/logout", Timeout: tt.timeout}}, newBackend(t, tt.handler))
		g.get(0, setting("/", "a=secret"))
		require.NoError(t, g.browser.Logout(0))
		require.Eventually(t, func() bool { return strings.Contains(g.log.String(), want) }, patience, time.Millisecond)
		assert.NotContains(t, g.log.String(), "secret")
	}
}

func TestCloseGivesUpOnAStalledBackend(t *testing.T) {
	g := newGateway(t, upstream.Config{Logout: upstream.Logout{Path: "/logout", Timeout: 100 * time.Millisecond}}, newBackend(t, stalling(nil)))
	g.get(0, "/")
	s, err := g.browser.Session(0)
	require.NoError(t, err)
	ended := reseal.Event{Kind: reseal.Ended, Session: s}
	for range 2000 {
		g.proxy.OnEvent(ended)
	}
	require.ErrorContains(t, g.proxy.Close(), "gave up")
	g.proxy.OnEvent(ended)
	assert.Contains(t, g.log.String(), "dropped a logout call")
	assert.NoError(t, g.proxy.Close())
}

func TestMissingHookIsLogged(t *testing.T) {
	for _, wired := range []bool{true, false} {
		c, app := upstream.Config{Logout: upstream.Logout{Path: "/logout"}}, newBackend(t, nil)
		g := newGateway(t, c, app)
		require.NoError(t, g.login().Logout(0))
		if g.awaitEnd(); !wired {
			g.configure(c, app)
		}
		g.get(0, "/")
		g.Advance(time.Minute)
		g.get(0, "/")
		assert.Equal(t, !wired, strings.Contains(g.log.String(), "Proxy.OnEvent"))
	}
}
