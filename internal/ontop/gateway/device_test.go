package gateway

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testdevice"
)

const (
	bindsDevices = "allow: all\nbind_device: true\nroutes: [{path: /pay, device: true}]\n"
	proofPrefix  = "__Host-reseal.d"
	fromScript   = "Accept: application/json"
)

// A boundBrowser has a device, whose requests take turns at the nodes too.
type boundBrowser struct {
	*browser
	*testdevice.Device
}

// registered returns a browser that has logged in and has its first proof.
func (c *cluster) registered(name string) boundBrowser {
	c.t.Helper()
	b := boundBrowser{c.browser(), testdevice.New()}
	form := b.do(http.MethodGet, publicURL+"/reseal/login?return=/reseal/session", "", true)
	callback := b.do(http.MethodPost, form.url.String(), "user="+name, false).header.Get("Location")
	require.Equal(c.t, http.StatusOK, b.Register(b.get(callback).header, b.post))
	return b
}

func (b boundBrowser) post(path string, h http.Header) *httptest.ResponseRecorder {
	var headers []string
	for name := range h {
		headers = append(headers, name+": "+h.Get(name))
	}
	a, w := b.do(http.MethodPost, path, "", false, headers...), httptest.NewRecorder()
	for name, values := range a.header {
		w.Header()[name] = values
	}
	w.WriteHeader(a.status)
	_, _ = w.WriteString(a.body)
	return w
}

// A passage is how a request for a path reaches the gateway. It returns the status,
// and the Cookie header that the backend gets.
type passage func(b *browser, path string, headers ...string) (status int, cookies string)

func proxied(b *browser, path string, headers ...string) (int, string) {
	a := b.get(path, append(headers, fromScript)...)
	return a.status, a.Header.Get("Cookie")
}

func askedByCaddy(b *browser, path string, headers ...string) (int, string) {
	a := b.get(authPath, append(headers, fromScript, "X-Forwarded-Uri: "+path, askerHeader+": 0")...)
	return a.status, a.header.Get("Cookie")
}

// askedByNginx gives the browser the numbered cookies, as the proxy would.
func askedByNginx(b *browser, path string, headers ...string) (int, string) {
	a, set := b.get(authPath, append(headers, "X-Original-URI: "+path, askerHeader+": 3")...), http.Header{}
	for _, number := range []string{"1", "2", "3"} {
		set.Add("Set-Cookie", a.header.Get(cookieHeader+number))
	}
	b.jar.SetCookies(a.url, (&http.Response{Header: set}).Cookies())
	return a.status, a.header.Get("Cookie")
}

func byEachPassage(t *testing.T, test func(*testing.T, *cluster, passage)) {
	for name, x := range map[string]struct {
		upstream string
		pass     passage
	}{"proxy": {"upstream: BACKEND\n", proxied}, "Caddy": {"", askedByCaddy}, "nginx": {"", askedByNginx}} {
		t.Run(name, func(t *testing.T) { test(t, newCluster(t, x.upstream+bindsDevices), x.pass) })
	}
}

// expect asks both nodes.
func (pass passage) expect(t *testing.T, want int, b *browser, path string, headers ...string) {
	t.Helper()
	for range b.nodes {
		status, _ := pass(b, path, headers...)
		assert.Equal(t, want, status, path)
	}
}

func TestBoundBrowserOutlastsACopyOfItsCookies(t *testing.T) {
	byEachPassage(t, func(t *testing.T, c *cluster, pass passage) {
		owner := c.registered("user1")
		status, _ := pass(owner.browser, "/") // One node binds, and the other has only the cookies to go by.
		require.Equal(t, http.StatusOK, status)
		require.Regexp(t, `__Host-reseal=[\w-]{32}`, owner.cookies())
		copied := "Cookie: " + owner.cookies()
		pass.expect(t, http.StatusOK, c.browser(), "/", copied)

		for range 2 {
			c.wait(11 * time.Minute)
			pass.expect(t, http.StatusUnauthorized, c.browser(), "/", copied)
			require.Equal(t, http.StatusOK, owner.Refresh(owner.post))
			pass.expect(t, http.StatusOK, owner.browser, "/")
		}
		assert.Contains(t, owner.get("/reseal/session").body, `"device_bound"`)
		assert.Contains(t, c.browser().get("/reseal/session", copied).body, `"device"`)
	})
}

func TestRouteDemandsADevice(t *testing.T) {
	byEachPassage(t, func(t *testing.T, c *cluster, pass passage) {
		bound, plain := c.registered("user1"), c.user("user2")
		c.wait(time.Minute)
		pass.expect(t, http.StatusOK, bound.browser, "/pay")
		pass.expect(t, http.StatusOK, plain, "/")
		pass.expect(t, http.StatusUnauthorized, plain, "/pay")
		pass.expect(t, http.StatusUnauthorized, plain, "/pay/now")
		assert.NotContains(t, plain.get("/reseal/session").body, "device_bound")
	})
}

func TestBackendGetsNoCookieOfTheBinding(t *testing.T) {
	byEachPassage(t, func(t *testing.T, c *cluster, pass passage) {
		owner := c.registered("user1")
		owner.jar.SetCookies(&url.URL{Scheme: "https", Host: "app.example"}, []*http.Cookie{
			{Name: "own", Value: "1"}, {Name: "__Host-reseal.xe", Value: "1"}, {Name: "__Host-reseal.xt", Value: "1"},
		})
		for _, id := range []string{"plain", "masked"} {
			require.Contains(t, owner.cookies(), proofPrefix)
			status, cookies := pass(owner.browser, "/")
			assert.Equal(t, http.StatusOK, status, id)
			assert.Equal(t, "own=1", cookies, id)
		}
	})
}

func TestBackendCannotSetTheProof(t *testing.T) {
	owner := newCluster(t, "upstream: BACKEND\n"+bindsDevices).registered("user1")
	for name, passes := range map[string]bool{"own": true, proofPrefix + "AAAA": false} {
		owner.get(publicURL + "/?set=" + url.QueryEscape(name+"=1; Path=/; Secure"))
		assert.Equal(t, passes, strings.Contains(owner.cookies(), name+"=1"), name)
	}
}
