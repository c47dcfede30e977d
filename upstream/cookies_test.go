package upstream_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/upstream"
)

func TestKeptCookiesHonourPathAndExpiryOnAnotherNode(t *testing.T) {
	type set = []string
	for _, tt := range []struct {
		name, at string
		set      set
		wait     time.Duration
		path     string
		want     string
	}{
		{"same path", "/", set{"a=1; Path=/x"}, 0, "/x", "a=1"},
		{"below the path", "/", set{"a=1; Path=/x"}, 0, "/x/y", "a=1"},
		{"longer segment", "/", set{"a=1; Path=/x"}, 0, "/xy", ""},
		{"path's case", "/", set{"a=1; Path=/x"}, 0, "/X", ""},
		{"escaped slash", "/", set{"a=1; Path=/x"}, 0, "/x%2Fy", ""},
		{"trailing slash", "/", set{"a=1; Path=/x/"}, 0, "/x", ""},
		{"default path", "/x/login", set{"a=1"}, 0, "/x", "a=1"},
		{"outside the default path", "/x/login", set{"a=1"}, 0, "/y", ""},
		{"default path at the top", "/login", set{"a=1"}, 0, "/y", "a=1"},
		{"default path with a semicolon", "/x;v=1/login", set{"a=1"}, 0, "/x;v=1/y", "a=1"},
		{"relative path", "/x/login", set{"a=1; Path=y"}, 0, "/x/z", "a=1"},
		{"longer paths first, then older", "/", set{"b=1", "a=2", "a=3; Path=/x", "b=4"}, 0, "/x", "a=3; b=4; a=2"},
		{"any value", "/", set{`a={"k": "é"}`, `b="q"`, "c[d]=", "e = f=g "}, 0, "/", `a={"k": "é"}; b="q"; c[d]=; e=f=g`},
		{"no name", "/", set{"=a=1", "b"}, 0, "/", ""},
		{"other attributes", "/", set{"a=1; Domain=other.example; Secure; HttpOnly"}, 0, "/", "a=1"},
		{"within Max-Age", "/", set{"a=1; Max-Age=60"}, 59 * time.Second, "/", "a=1"},
		{"past Max-Age", "/", set{"a=1; max-age=060"}, time.Minute, "/", ""},
		{"huge Max-Age", "/", set{"a=1; Max-Age=99999999999999999999"}, time.Minute, "/", "a=1"},
		{"bad Max-Age", "/", set{"a=1; Max-Age=; Max-Age=+1; Max-Age=1s"}, time.Minute, "/", "a=1"},
		{"Max-Age beats Expires", "/", set{"a=1; Max-Age=60; Expires=Thu, 01 Jan 1970 00:00:00 GMT"}, 0, "/", "a=1"},
		{"before Expires", "/", set{"a=1; Expires=SOON"}, 59 * time.Second, "/", "a=1"},
		{"past Expires", "/", set{"a=1; Expires=SOON"}, time.Minute, "/", ""},
		{"deleted by Max-Age", "/", set{"a=1", "b=1", "a=; Max-Age=0", "b=; Max-Age=-1"}, 0, "/", ""},
		{"deleted at the epoch", "/", set{"a=1", "a=; Expires=Thu, 01 Jan 1970 00:00:00 GMT"}, 0, "/", ""},
		{"deleted by RFC 850", "/", set{"a=1", "a=; expires=Thursday, 01-Jan-70 00:00:01 GMT"}, 0, "/", ""},
		{"deleted by asctime", "/", set{"a=1", "a=; Expires=Sun Nov  6 08:49:37 1994"}, 0, "/", ""},
		{"no such date", "/", set{"a=1; Expires=30 Feb 1999 00:00:00", "b=1; Expires=0"}, 0, "/", "a=1; b=1"},
		{"deleted on another path", "/", set{"a=1", "a=; Max-Age=0; Path=/x"}, 0, "/x", "a=1"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			app := newBackend(t, nil)
			g := newGateway(t, upstream.Config{}, app)
			for _, line := range tt.set {
				line = strings.Replace(line, "SOON", g.Now().Add(time.Minute).UTC().Format(http.TimeFormat), 1)
				assert.Empty(t, g.foreign(g.get(0, setting(tt.at, line)).Header()))
			}
			g.Advance(tt.wait)
			g.get(1, tt.path)
			assert.Equal(t, tt.want, app.cookies())
		})
	}
}

func TestPathsAreTheBackends(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{Backends: []string{app.URL + "/base"}})
	g.get(0, setting("/", "a=1; Path=/base/x", "b=2; Path=/x"))
	g.get(1, "/x")
	assert.Equal(t, "/base/x", app.last().URL.Path)
	assert.Equal(t, "a=1", app.cookies())
}

func TestBrowserCannotShadowOrInject(t *testing.T) {
	keep := upstream.Cookies{Keep: []string{"SID", "my_id", "wp_*"}}
	pass := upstream.Cookies{Pass: []string{"lang", "ui*"}}
	for _, tt := range []struct {
		name       string
		cookies    upstream.Cookies
		sent, want string
	}{
		{"all are kept by default", upstream.Cookies{}, "SID=x; other=1", "SID=1"},
		{"only those named pass", pass, "SID=x; lang=en; Lang=x; ui_a=2; b=3", "SID=1; lang=en; ui_a=2"},
		{"hidden in one that passes", pass, "lang=en, SID=x", "SID=1"},
		{"same name", keep, "SID=x; a=1; SID=y", "SID=1; a=1"},
		{"not yet set", keep, "my_id=x; wp_=x; wp_a=x; wpa=1", "SID=1; wpa=1"},
		{"other spellings", keep, "sid=x; SID =x; %53ID=x; my.id=x; my[id=x; SID[a]=x; \xa0SID=x; SID", "SID=1"},
		{"hidden in a value", keep, "a=1,SID=x; b=1 SID =x; c= SID=x; d SID=x", "SID=1"},
		{"behind an empty name", keep, "=SID=x; = SID=x; a=1", "SID=1; a=1"},
		{"behind a closing quote", keep, `a="1"SID=x; b="\""c=""SID=x`, "SID=1"},
		{"padding in quotes", pass, `lang="YQ=="; ui="{\"a\":\"YQ==\"}"`, `SID=1; lang="YQ=="; ui="{\"a\":\"YQ==\"}"`},
		{"others byte for byte", keep, `a={"k": 1,"é"=2};b="open;  c = %zz;bare; a=2`, `SID=1; a={"k": 1,"é"=2};b="open;  c = %zz;bare; a=2`},
	} {
		t.Run(tt.name, func(t *testing.T) {
			app := newBackend(t, nil)
			g := newGateway(t, upstream.Config{Cookies: tt.cookies}, app)
			g.get(0, setting("/", "SID=1"))
			g.getWith("/", tt.sent)
			assert.Equal(t, []string{tt.want}, app.last().Header["Cookie"])
		})
	}
}

func TestSessionCookiesCrossInNeitherDirection(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{Cookies: upstream.Cookies{Pass: []string{"*"}}}, app)
	g.get(0, "/")
	guest := g.NewBrowser()
	require.NoError(t, guest.Do(0, func(ctx context.Context, m *reseal.Manager) error {
		_, err := m.StartAnonymous(ctx)
		return err
	}))
	anonymous := guest.NewRequest(http.MethodGet, "/", nil)
	g.getWith("/", anonymous.Header.Get("Cookie"))
	assert.Empty(t, app.last().Header["Cookie"])

	const other = `lang=é "x";  Weird;path=/`
	lines := []string{other}
	for _, c := range append(g.request("/").Cookies(), anonymous.Cookies()...) {
		lines = append(lines, c.Name+"=x", c.Name+" =; Max-Age=0", "="+c.Name+"=x")
	}
	assert.Equal(t, []string{other}, g.get(0, setting("/", lines...)).Header()["Set-Cookie"])
}

func TestUnchangedCookieCausesNoWrite(t *testing.T) {
	for _, tt := range []struct {
		name, first, second string
		wait                time.Duration
		writes              bool
	}{
		{"same", "a=1", "a=1; Path=/; HttpOnly", time.Second, false},
		{"sliding a little", "a=1; Max-Age=100", "a=1; Max-Age=100", 10 * time.Second, false},
		{"sliding beyond the session", "a=1; Max-Age=90000", "a=1; Max-Age=99000", 0, false},
		{"deleting nothing", "a=1", "b=; Max-Age=0", 0, false},
		{"sliding further", "a=1; Max-Age=100", "a=1; Max-Age=100", 11 * time.Second, true},
		{"shortened", "a=1; Max-Age=100", "a=1; Max-Age=99", 0, true},
		{"new value", "a=1; Max-Age=100", "a=2; Max-Age=100", 0, true},
	} {
		t.Run(tt.name, func(t *testing.T) {
			g := newGateway(t, upstream.Config{}, newBackend(t, nil))
			g.get(0, setting("/", tt.first))
			g.Advance(tt.wait)
			assert.Equal(t, tt.writes, g.get(0, setting("/", tt.second)).Header()["Set-Cookie"] != nil)
		})
	}
}

func TestCookiesThatDoNotFitFailTheResponse(t *testing.T) {
	var many []string
	for i := range 51 {
		many = append(many, fmt.Sprintf("c%d=secret", i))
	}
	for name, lines := range map[string][]string{"too large": {"big=" + strings.Repeat("secret", 1500)}, "too many": many} {
		t.Run(name, func(t *testing.T) {
			app := newBackend(t, nil)
			g := newGateway(t, upstream.Config{}, app)
			g.get(0, setting("/", "a=1", "b=2"))
			w := g.get(0, setting("/", append(lines, "b=; Max-Age=0")...))
			assert.Equal(t, http.StatusBadGateway, w.Code)
			assert.Empty(t, g.foreign(w.Header()))
			assert.Contains(t, g.log.String(), reseal.ErrTooLarge.Error())
			assert.NotContains(t, g.log.String(), "secret")
			g.get(1, "/")
			assert.Equal(t, "a=1", app.cookies())
		})
	}
}

func TestCookieWithoutSessionIsDropped(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, app)
	g.browser = g.NewBrowser()
	w := g.get(0, setting("/", "a=1"))
	assert.Equal(t, http.StatusOK, w.Code)
	assert.Empty(t, w.Header()["Set-Cookie"])
	g.getWith("/", "a=1")
	assert.Empty(t, app.cookies())
}

func TestCookieOfSessionThatEndedMeanwhileIsDropped(t *testing.T) {
	var g *gateway
	g = newGateway(t, upstream.Config{}, newBackend(t, func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, g.Node(0).LogoutAll(r.Context()))
	}))
	w := g.get(0, setting("/", "a=1"))
	assert.Equal(t, http.StatusOK, w.Code)
	assert.Empty(t, w.Header()["Set-Cookie"])
}

func TestAnonymousSessionKeepsCookiesUntilLogin(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{
		Cookies: upstream.Cookies{Anonymous: true},
		Headers: map[string]upstream.Source{"X-User": upstream.Subject},
	}, app)
	g.browser = g.NewBrowser()
	assert.Empty(t, g.get(0, setting("/", "a=; Max-Age=0")).Header()["Set-Cookie"], "nothing to keep")
	assert.Empty(t, g.foreign(g.get(0, setting("/", "a=1")).Header()))
	g.get(1, "/")
	assert.Equal(t, "a=1", app.cookies())
	assert.NotContains(t, app.last().Header, "X-User")

	require.NoError(t, g.browser.Login(1, reseal.Identity{Subject: "user1"}))
	g.get(1, "/")
	assert.Empty(t, app.cookies())
}

func TestProxiesOnOneSessionDoNotMix(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, app)
	for _, name := range []string{"wiki", "mail"} {
		g.configure(upstream.Config{Name: name}, app)
		g.get(0, setting("/", "SID="+name))
		assert.Empty(t, app.cookies())
	}
	for _, name := range []string{"wiki", "mail"} {
		g.configure(upstream.Config{Name: name}, app)
		g.get(1, "/")
		assert.Equal(t, "SID="+name, app.cookies())
	}
}

func TestParallelResponsesMerge(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, app)
	var wg sync.WaitGroup
	for i := range 10 {
		r := g.request(setting("/", fmt.Sprintf("c%d=1", i)))
		wg.Go(func() { g.send(0, r) })
	}
	wg.Wait()
	g.get(0, "/")
	assert.Len(t, app.last().Cookies(), 10)
}

func TestTraceShowsNoKeptCookie(t *testing.T) {
	app := newBackend(t, nil)
	g := newGateway(t, upstream.Config{}, app)
	g.get(0, setting("/", "a=1"))
	g.send(0, g.browser.NewRequest(http.MethodTrace, "/", nil))
	assert.Equal(t, http.MethodTrace, app.last().Method)
	assert.Empty(t, app.cookies())
}
