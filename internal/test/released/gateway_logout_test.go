package released

import (
	"bytes"
	"compress/flate"
	"encoding/base64"
	"io"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// awaitRevoked waits for a logout to reach each gateway.
func (v *visitor) awaitRevoked(gateways ...*gateway) {
	v.t.Helper()
	for _, g := range gateways {
		await(v.t, "the "+g.build.String()+" gateway refuses a session", func() bool { return v.report(g).Error == "revoked" })
	}
}

// logoutElsewhere ends on b a session from a, and returns the query that b sends its provider.
func (d *deployment) logoutElsewhere(t *testing.T, provider string, a, b *gateway) (*visitor, url.Values) {
	t.Helper()
	bystander, v := d.login(t, provider, a), d.login(t, provider, a)
	copied := v.copy()
	redirect, err := url.Parse(v.post(b, "/reseal/logout", url.Values{}).location)
	require.NoError(t, err)
	assert.Equal(t, "none", v.report(a).Error)
	copied.awaitRevoked(a, b)
	bystander.open(a, "/")
	return v, redirect.Query()
}

func oidcLogout(t *testing.T, d *deployment, a, b *gateway) {
	_, query := d.logoutElsewhere(t, staff, a, b)
	assert.Equal(t, d.oidc.latestTokens().ID, query.Get("id_token_hint"))
}

func samlLogout(t *testing.T, d *deployment, a, b *gateway) {
	v, query := d.logoutElsewhere(t, campus, a, b)
	deflated, err := base64.StdEncoding.DecodeString(query.Get("SAMLRequest"))
	require.NoError(t, err)
	request, err := io.ReadAll(flate.NewReader(bytes.NewReader(deflated)))
	require.NoError(t, err)
	assert.Contains(t, string(request), ">name-of-"+v.name+"<")
	assert.Contains(t, string(request), ">index-of-"+v.name+"<")
}

func backChannelLogout(t *testing.T, d *deployment, a, b *gateway) {
	v := d.login(t, staff, a)
	v.get(a, d.oidc.Issuer+"/logout")
	require.Len(t, d.oidc.logoutTokens, 1)
	form := url.Values{"logout_token": {<-d.oidc.logoutTokens}}
	require.Equal(t, http.StatusOK, newVisitor(t, "provider").post(b, "/reseal/backchannel-logout/staff", form).status)
	v.awaitRevoked(a, b)
}
