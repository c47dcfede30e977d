package gateway

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const asked = "allow: all\ntrusted_proxies: 192.0.2.1\npass_token: true\nroutes: [{path: /admin, allow: subject=admin}, {path: /static, public: true}]"

func TestForwardAuthAnswersEachKindOfProxy(t *testing.T) {
	c := newCluster(t, asked)
	guest, user := c.browser(), c.user("user1")
	for _, x := range []struct {
		name    string
		b       *browser
		path    string
		headers []string
		want    int
	}{
		{"nginx, no session", guest, authPath, []string{"X-Original-URI: /"}, 401},
		{"nginx, its second request", guest, refusedPath, []string{"X-Original-URI: /"}, 303},
		{"nginx, no longer refused", user, refusedPath, []string{"X-Original-URI: /"}, 307},
		{"nginx knows no 400", user, authPath, []string{"X-Original-URI: /a/../b"}, 403},
		{"Caddy, no session", guest, authPath, []string{"X-Forwarded-Uri: /"}, 303},
		{"Caddy, a method that cannot log in", guest, authPath, []string{"X-Forwarded-Uri: /", "X-Forwarded-Method: PUT"}, 401},
		{"admitted", user, authPath, []string{"X-Forwarded-Uri: /", "X-Forwarded-Host: APP.example:443"}, 200},
		{"not admitted", user, authPath, []string{"X-Forwarded-Uri: /admin"}, 403},
		{"the client's path beside nginx's", guest, authPath, []string{"X-Original-URI: /admin", "X-Forwarded-Uri: /static"}, 403},
		{"the client's path beside Caddy's", guest, authPath, []string{"X-Original-URI: /static", "X-Forwarded-Uri: /admin"}, 403},
		{"no path", user, authPath, nil, 403},
		{"a URL for a path", user, authPath, []string{"X-Forwarded-Uri: https://app.example/"}, 403},
		{"unknown host", guest, authPath, []string{"X-Forwarded-Uri: /static", "X-Forwarded-Host: other.example"}, 403},
		{"a header that the proxy would pass", user, authPath, []string{"X-Forwarded-Uri: /", "X_Forwarded_User: admin"}, 403},
		{"one of our own routes", guest, authPath, []string{"X-Forwarded-Uri: /reseal/callback"}, 403},
		{"no upstream", user, "/", nil, 404},
	} {
		assert.Equal(t, x.want, x.b.get(x.path, x.headers...).status, x.name)
	}
	assert.Empty(t, c.browser().get(authPath, "X-Original-URI: /").header["Set-Cookie"], "nginx's question starts no login")
}

func TestPageIsNeverTakenForAnApproval(t *testing.T) {
	c := newCluster(t, `
allow: all
providers:
  - {name: a, oidc: {issuer: ISSUER, client_id: demo}}
  - {name: b, oidc: {issuer: ISSUER/b, client_id: demo}}`)
	got := c.browser().get(authPath, "X-Forwarded-Uri: /")
	assert.Equal(t, http.StatusUnauthorized, got.status)
	assert.Contains(t, got.body, "Choose where you have your account")
}

func TestApprovalHasSecretsOnlyForAProxy(t *testing.T) {
	c := newCluster(t, asked)
	cookies := "Cookie: own=1; " + c.user("user1").cookies()
	c.wait(2 * time.Minute)
	script := c.browser().get(authPath, "X-Forwarded-Uri: /", cookies).header
	assert.Equal(t, "user1", script.Get("X-Forwarded-User"))
	for name := range script {
		assert.False(t, name == "Authorization" || name == "Cookie" || strings.HasPrefix(name, cookieHeader), name)
	}
	proxy := c.browser().get(authPath, "X-Forwarded-Uri: /", askerHeader+": 8", cookies).header
	assert.Regexp(t, `^Bearer \w+$`, proxy.Get("Authorization"))
	assert.Equal(t, "own=1", proxy.Get("Cookie"))
	assert.Contains(t, proxy.Get(cookieHeader+"1")+proxy.Get(cookieHeader+"2"), "__Host-reseal.at=")
	assert.Empty(t, proxy["Set-Cookie"])
}

func TestClientOfAProxyingGatewayCannotAskForItsToken(t *testing.T) {
	for _, text := range []string{"trusted_proxies: 192.0.2.1\nroutes: [{path: /app, upstream: BACKEND}]", ""} {
		got := newCluster(t, "allow: all\npass_token: true\n"+text).user("user1").get(authPath, "X-Forwarded-Uri: /", askerHeader+": 8")
		require.Equal(t, http.StatusOK, got.status)
		assert.Empty(t, got.header.Get("Authorization"))
	}
}

func TestClientCannotNameAnotherHostThanTheProxyDoes(t *testing.T) {
	b := newCluster(t, "allow: subject=admin\nroutes: [{host: www.example, public: true}]").browser()
	assert.Equal(t, http.StatusForbidden, b.get(authPath, "X-Original-URI: /", "X-Forwarded-Host: www.example").status)
	assert.Equal(t, http.StatusOK, b.get("https://10.0.0.11"+authPath, "X-Original-URI: /", "X-Forwarded-Host: www.example").status)
}
