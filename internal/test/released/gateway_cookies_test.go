package released

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// setCookies has the application at a path send these Set-Cookie lines.
func (v *visitor) setCookies(g *gateway, path string, lines ...string) {
	v.t.Helper()
	v.open(g, path+"?"+url.Values{"set": lines}.Encode())
}

func (v *visitor) requireCookies(g *gateway, path string, want ...string) {
	v.t.Helper()
	got := strings.Split(v.open(g, path).Header.Get("Cookie"), "; ")
	require.ElementsMatch(v.t, want, got, "at %s on the %s gateway", path, g.build)
}

func keptCookies(t *testing.T, d *deployment, a, b *gateway) {
	v := d.login(t, staff, a)
	v.setCookies(a, "/", "JSESSIONID=first; Path=/", "app_cart=tea; Path=/; Max-Age=3600")
	v.setCookies(a, "/wiki", "JSESSIONID=wiki; Path=/", "draft=open; Path=/wiki/edit")
	for _, c := range v.jar.Cookies(publicRoot) {
		require.True(t, strings.HasPrefix(c.Name, "__Host-intranet"), "the browser has got %s", c.Name)
	}
	v.requireCookies(b, "/", "JSESSIONID=first", "app_cart=tea")
	v.requireCookies(b, "/wiki", "JSESSIONID=wiki")
	v.requireCookies(b, "/wiki/edit", "JSESSIONID=wiki", "draft=open")

	v.setCookies(b, "/", "JSESSIONID=second; Path=/", "app_cart=; Path=/; Max-Age=0")
	v.requireCookies(a, "/", "JSESSIONID=second")
	v.requireCookies(a, "/wiki", "JSESSIONID=wiki")
}

// chosenBackend has several sessions, since b might choose as a did by chance.
func chosenBackend(t *testing.T, d *deployment, a, b *gateway) {
	for range 4 {
		v := d.login(t, staff, a)
		first := v.open(a, "/")
		assert.Equal(t, first.URI, v.open(b, "/").URI)
	}
}
