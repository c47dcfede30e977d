package released

import (
	"encoding/json"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
)

// The providers' names in cluster.yaml.
const (
	staff  = "staff"  // OpenID Connect
	campus = "campus" // SAML
)

const link = "/reports/2024?sort=name&q=a%20b"

// authenticate takes a gateway's redirect to its provider, and the provider's answer to g.
// It returns what g makes of that.
func (v *visitor) authenticate(provider string, redirect page, g *gateway) page {
	v.t.Helper()
	require.NotEmpty(v.t, redirect.location, "no redirect in %+v", redirect)
	if provider == staff {
		return v.get(g, v.post(g, redirect.location, url.Values{"user": {v.name}}).location)
	}
	action, fields := v.get(g, redirect.location).form(v.t)
	return v.post(g, action, fields)
}

// login returns a new visitor, who has logged in on g and opened no page yet.
func (d *deployment) login(t *testing.T, provider string, g *gateway) *visitor {
	t.Helper()
	v := d.newVisitor(t)
	require.Equal(t, "/", v.authenticate(provider, v.get(g, "/reseal/login?provider="+provider), g).location)
	return v
}

// A report is the answer of /reseal/session.
type report struct {
	Error, Subject, Issuer, Provider, Handle, Created, Expires string

	Attributes   map[string][]string
	Level        int
	AuthnContext string `json:"authn_context"`
	IdleSeconds  int    `json:"idle_timeout_seconds"`
}

func (v *visitor) report(g *gateway) (r report) {
	v.t.Helper()
	p := v.get(g, "/reseal/session")
	require.NoError(v.t, json.Unmarshal([]byte(p.body), &r), "%+v", p)
	return r
}

func identityHeaders(t *testing.T, d *deployment, a, b *gateway) {
	employee, student := d.login(t, staff, a), d.login(t, campus, a)
	for v, want := range map[*visitor]map[string]string{
		employee: {
			"User": employee.name, "Email": employee.name + "@example.org", "Groups": "staff", "Issuer": d.oidc.Issuer,
			"Name": "Demo " + employee.name, "Provider": staff, "Domain": "example.org",
		},
		student: {
			"User": student.name, "Email": student.name + "@campus.example", "Groups": "faculty,chess", "Issuer": d.saml.url + "/metadata",
			"Name": "Zo%C3%AB%2C " + student.name, "Provider": campus, "Domain": "campus.example",
		},
	} {
		onB, onA := v.open(b, "/"), v.open(a, "/")
		for name, value := range want {
			assert.Equal(t, []string{value}, onB.Header["X-Forwarded-"+name], name)
		}
		assert.Equal(t, onA, onB)
		assert.Equal(t, v.report(a), v.report(b))
	}
}

func deepLink(t *testing.T, d *deployment, a, b *gateway) {
	for _, provider := range []string{staff, campus} {
		v := d.newVisitor(t)
		redirect := v.get(a, v.get(a, link).choice(t, provider))
		require.Equal(t, link, v.authenticate(provider, redirect, b).location, provider)
		assert.Equal(t, v.name, v.open(a, link).Header.Get("X-Forwarded-User"))
	}
}

// choiceOfProvider posts a form, which the link to a provider cannot carry by itself.
func choiceOfProvider(t *testing.T, d *deployment, a, b *gateway) {
	v, form := d.newVisitor(t), url.Values{"comment": {"hello"}}
	redirect := v.get(b, v.post(a, link, form).choice(t, staff))
	action, fields := v.authenticate(staff, redirect, b).form(t)
	assert.Equal(t, link, action)
	assert.Equal(t, form, fields)
}

func keptForm(t *testing.T, d *deployment, a, b *gateway) {
	for _, provider := range []string{staff, campus} {
		v, form := d.newVisitor(t), url.Values{"comment": {`Zoë says "1 < 2" & leaves`}, "tag": {"one", "two"}}
		redirect := v.get(a, v.post(a, link, form).choice(t, provider))
		action, fields := v.authenticate(provider, redirect, b).form(t)
		assert.Equal(t, link, action, provider)
		assert.Equal(t, form, fields, provider)
	}
}

// lostPendingLogin leaves the state as b's only word of the deep link.
func lostPendingLogin(t *testing.T, d *deployment, a, b *gateway) {
	v := d.newVisitor(t)
	redirect := v.get(a, v.get(a, link).choice(t, staff))
	v = newVisitor(t, v.name)
	again := v.authenticate(staff, redirect, b)
	require.Equal(t, link, v.authenticate(staff, again, a).location)
}

// gatewayStepUp keeps the session only if b reads whose it is, and what the route demands.
func gatewayStepUp(t *testing.T, d *deployment, a, b *gateway) {
	v := d.login(t, staff, a)
	want := v.report(a)
	require.Equal(t, 1, want.Level)
	require.Equal(t, "/admin", v.authenticate(staff, v.get(a, "/admin"), b).location)
	want.Level, want.AuthnContext = 2, demoprovider.SecondFactor
	assert.Equal(t, want, v.report(a))
	assert.Equal(t, http.StatusOK, v.get(a, "/admin").status)
}
