package released

import (
	"encoding/json"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

const (
	publicHost = "app.example.org"
	publicURL  = "https://" + publicHost

	// userHeader stands in for the SAML provider's login form.
	userHeader = "Test-User"
)

// A gateway is a running reseal serve.
type gateway struct {
	build build
	addr  string
}

// RoundTrip is the balancer, which ends TLS, and the way to the providers.
func (g *gateway) RoundTrip(r *http.Request) (*http.Response, error) {
	out := r.Clone(r.Context())
	switch {
	case r.URL.Host == publicHost:
		out.URL.Scheme, out.URL.Host = "http", g.addr
		out.Header.Set("X-Real-IP", "192.0.2.1")
		out.Header.Set("X-Forwarded-Proto", "https")
	case r.URL.Hostname() != "127.0.0.1":
		return nil, fmt.Errorf("%s is none of the test's servers", r.URL.Host)
	}
	return http.DefaultTransport.RoundTrip(out)
}

// A visitor is a browser in front of the gateways. It follows no redirect by itself:
// single sign-on would hide a gateway that cannot read what the other has left.
type visitor struct {
	t    *testing.T
	name string
	jar  *cookiejar.Jar
}

type page struct {
	status         int
	location, body string
}

func newVisitor(t *testing.T, name string) *visitor {
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	return &visitor{t, name, jar}
}

var publicRoot = &url.URL{Scheme: "https", Host: publicHost, Path: "/"}

// copy returns a visitor with the site's cookies as they are now.
func (v *visitor) copy() *visitor {
	other := newVisitor(v.t, v.name)
	other.jar.SetCookies(publicRoot, v.jar.Cookies(publicRoot))
	return other
}

// fetch gets a path or a URL, or posts to it if there is a form. It may run on any goroutine.
func (v *visitor) fetch(g *gateway, target string, form url.Values) (page, error) {
	address, err := publicRoot.Parse(target)
	if err != nil {
		return page{}, err
	}
	r, err := http.NewRequestWithContext(v.t.Context(), http.MethodGet, address.String(), strings.NewReader(form.Encode()))
	if err != nil {
		return page{}, err
	}
	r.Header = http.Header{"Accept": {"text/html"}, userHeader: {v.name}}
	if form != nil {
		r.Method = http.MethodPost
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		r.Header.Set("Origin", publicURL)
	}
	client := http.Client{
		Transport: g, Jar: v.jar, Timeout: testproc.Patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(r)
	if err != nil {
		return page{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return page{response.StatusCode, response.Header.Get("Location"), string(body)}, err
}

func (v *visitor) get(g *gateway, target string) page {
	v.t.Helper()
	return v.post(g, target, nil)
}

func (v *visitor) post(g *gateway, target string, form url.Values) page {
	v.t.Helper()
	p, err := v.fetch(g, target, form)
	require.NoError(v.t, err, "on the %s gateway", g.build)
	return p
}

// open requires that the application gets the request, and returns what it got.
func (v *visitor) open(g *gateway, target string) received {
	v.t.Helper()
	return v.get(g, target).received(v.t)
}

func (p page) received(t *testing.T) (r received) {
	t.Helper()
	require.Equal(t, http.StatusOK, p.status, "%+v", p)
	require.NoError(t, json.Unmarshal([]byte(p.body), &r), p.body)
	return r
}

var (
	formAction  = regexp.MustCompile(`<form method="post" action="([^"]*)"`)
	hiddenField = regexp.MustCompile(`<input type="hidden" name="([^"]*)" value="([^"]*)"`)
)

// form returns the one that a page would post.
func (p page) form(t *testing.T) (action string, fields url.Values) {
	t.Helper()
	match := formAction.FindStringSubmatch(p.body)
	require.NotNil(t, match, "no form in %+v", p)
	fields = url.Values{}
	for _, field := range hiddenField.FindAllStringSubmatch(p.body, -1) {
		fields.Add(html.UnescapeString(field[1]), html.UnescapeString(field[2]))
	}
	return html.UnescapeString(match[1]), fields
}

// choice returns the link to a provider, on the page that offers several.
func (p page) choice(t *testing.T, provider string) string {
	t.Helper()
	match := regexp.MustCompile(`href="([^"]*provider=` + provider + `[^"]*)"`).FindStringSubmatch(p.body)
	require.NotNil(t, match, "no link to %s in %+v", provider, p)
	return html.UnescapeString(match[1])
}
