package released

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
	"github.com/reseal-go/reseal/internal/test/testproc"
)

// Cookies ignore the port, so a browser takes all nodes for one site. It sends Secure cookies to loopback too.
var site = &url.URL{Scheme: "http", Host: "127.0.0.1", Path: api.Prefix + "/"}

// The names of each kind of cookie.
var (
	idCookie       = regexp.MustCompile(`^(__Host-)?reseal$`)
	recoveryChunk  = regexp.MustCompile(`^reseal\.[ab]\d$`)
	activityCookie = regexp.MustCompile(`^reseal\.[ab]t$`)
	patchCookie    = regexp.MustCompile(`^reseal\.w.{4}$`)
	spareCookie    = regexp.MustCompile(`^reseal\.s$`)
	proofCookie    = regexp.MustCompile(`^__Host-reseal\.d.{4}$`)
	sessionCookie  = regexp.MustCompile(`^__Host-reseal(\.[ab].)?$`) // a bound session's, without the proof
	anyCookie      = regexp.MustCompile(``)
)

// A browser calls the nodes' routes, and keeps their cookies.
type browser struct {
	t       *testing.T
	jar     *cookiejar.Jar
	session api.Session // as the latest call that used it left it
	header  http.Header // of the latest response
}

func newBrowser(t *testing.T) *browser {
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	return &browser{t: t, jar: jar}
}

// login returns a new browser that has logged in on n.
func login(t *testing.T, n *node, id reseal.Identity) *browser {
	t.Helper()
	b := newBrowser(t)
	b.do(n, "login", api.Request{Identity: id})
	return b
}

// call calls a route, on any goroutine.
func (b *browser) call(n *node, route string, request api.Request) (answer api.Answer, _ error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	client := http.Client{Jar: b.jar, Timeout: testproc.Patience}
	response, err := client.Post("http://"+n.addr+api.Prefix+"/"+route, "application/json", bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	b.header = response.Header
	if response.StatusCode != http.StatusOK {
		return answer, fmt.Errorf("status %s", response.Status)
	}
	err = json.NewDecoder(response.Body).Decode(&answer)
	return answer, err
}

// try calls a route, which may fail.
func (b *browser) try(n *node, route string, request api.Request) api.Answer {
	b.t.Helper()
	answer, err := b.call(n, route, request)
	require.NoError(b.t, err, "%s on the %s node", route, n.build)
	return answer
}

// do calls a route, which must succeed.
func (b *browser) do(n *node, route string, request api.Request) api.Answer {
	b.t.Helper()
	answer := b.try(n, route, request)
	require.Empty(b.t, answer.Failure, "%s on the %s node", route, n.build)
	if answer.Session.Handle != "" {
		b.session = answer.Session
	}
	return answer
}

func (b *browser) set(n *node, name string, values ...string) {
	b.t.Helper()
	b.do(n, "set", api.Request{Name: name, Values: values, Anonymous: b.session.Anonymous})
	require.Equal(b.t, values, b.session.Attributes[name])
}

func (b *browser) read(n *node) api.Answer {
	b.t.Helper()
	return b.try(n, "read", api.Request{Anonymous: b.session.Anonymous})
}

// requireServed requires each node to show the session as the latest call left it.
func (b *browser) requireServed(nodes ...*node) {
	b.t.Helper()
	for _, n := range nodes {
		require.Equal(b.t, api.Answer{Session: b.session}, b.read(n), "on the %s node", n.build)
	}
}

func (b *browser) requireRefused(reason string, nodes ...*node) {
	b.t.Helper()
	for _, n := range nodes {
		require.Equal(b.t, reason, b.read(n).Failure, "on the %s node", n.build)
	}
}

// awaitRefused waits for a revocation record to reach each node.
func (b *browser) awaitRefused(reason string, nodes ...*node) {
	b.t.Helper()
	for _, n := range nodes {
		await(b.t, "the "+n.build.String()+" node refuses a session as "+reason, func() bool { return b.read(n).Failure == reason })
	}
}

func (b *browser) cookies(names *regexp.Regexp) []*http.Cookie {
	return slices.DeleteFunc(b.jar.Cookies(site), func(c *http.Cookie) bool { return !names.MatchString(c.Name) })
}

// copy returns a browser with the cookies as they are now.
func (b *browser) copy() *browser { return b.copyOnly(anyCookie) }

func (b *browser) copyOnly(names *regexp.Regexp) *browser {
	other := newBrowser(b.t)
	other.take(b.cookies(names))
	other.session = b.session
	return other
}

// take sets cookies of another browser, as a response would.
func (b *browser) take(cookies []*http.Cookie) {
	for _, c := range cookies {
		c.Path = "/"
	}
	b.jar.SetCookies(site, cookies)
}
