package upstream_test

import (
	"bytes"
	"cmp"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/upstream"
)

const patience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A backend records its requests. Without a handler, it sets the cookies that the
// query names, and echoes the body.
type backend struct {
	*httptest.Server
	mu   sync.Mutex
	seen []*http.Request
}

func newBackend(t *testing.T, h http.HandlerFunc) *backend {
	b := &backend{}
	b.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		b.mu.Lock()
		b.seen = append(b.seen, r.Clone(r.Context()))
		b.mu.Unlock()
		w.Header()["Set-Cookie"] = r.URL.Query()["set"]
		w.Header().Set("Backend", b.URL)
		if h != nil {
			h(w, r)
			return
		}
		_, _ = w.Write(body)
	}))
	t.Cleanup(b.Close)
	return b
}

func (b *backend) last() *http.Request {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.seen[len(b.seen)-1]
}

func (b *backend) cookies() string { return b.last().Header.Get("Cookie") }

func (b *backend) requestsFor(path string) (list []*http.Request) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, r := range b.seen {
		if r.URL.Path == path {
			list = append(list, r)
		}
	}
	return list
}

// setting returns a target at which a backend sets cookies.
func setting(path string, cookies ...string) string {
	return path + "?" + url.Values{"set": cookies}.Encode()
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// A gateway is a proxy on two nodes, with a browser that is logged in.
type gateway struct {
	*resealtest.Cluster
	t       *testing.T
	proxy   *upstream.Proxy
	browser *resealtest.Browser
	log     logBuffer
	ends    chan reseal.Event
}

func newGateway(t *testing.T, c upstream.Config, backends ...*backend) *gateway {
	g := &gateway{t: t, ends: make(chan reseal.Event, 1000)}
	g.configure(c, backends...)
	first := g.proxy
	g.Cluster = resealtest.NewCluster(2, reseal.Config{
		PersistedAttributes: []string{"*"},
		OnEvent: func(e reseal.Event) {
			if first.OnEvent(e); e.Kind == reseal.Ended {
				g.ends <- e
			}
		},
	})
	t.Cleanup(g.Close)
	g.browser = g.login()
	return g
}

// configure replaces the proxy, as a new release would.
func (g *gateway) configure(c upstream.Config, backends ...*backend) {
	c.Name, c.Logger = cmp.Or(c.Name, "app"), slog.New(slog.NewTextHandler(&g.log, nil))
	for _, b := range backends {
		c.Backends = append(c.Backends, b.URL)
	}
	p, err := upstream.New(c)
	require.NoError(g.t, err)
	g.t.Cleanup(func() { _ = p.Close() })
	g.proxy = p
}

func (g *gateway) login() *resealtest.Browser {
	b := g.NewBrowser()
	require.NoError(g.t, b.Login(0, reseal.Identity{Subject: "user1"}))
	return b
}

func (g *gateway) request(target string) *http.Request {
	return g.browser.NewRequest(http.MethodGet, target, nil)
}

func (g *gateway) send(node int, r *http.Request) *httptest.ResponseRecorder {
	w := g.Serve(node, r, g.proxy.Handler(g.Node(node)))
	g.browser.Receive(w)
	return w
}

func (g *gateway) get(node int, target string) *httptest.ResponseRecorder {
	return g.send(node, g.request(target))
}

// getWith sends more cookies than the session's.
func (g *gateway) getWith(target, cookies string) {
	r := g.request(target)
	r.Header.Add("Cookie", cookies)
	g.send(1, r)
}

// listen serves node 0 on loopback, and returns its URL and a session's headers.
func (g *gateway) listen() (string, http.Header) {
	s := httptest.NewServer(g.Node(0).Middleware(g.proxy.Handler(g.Node(0))))
	g.t.Cleanup(s.Close)
	g.browser = g.NewBrowser()
	g.browser.Address = "127.0.0.1"
	require.NoError(g.t, g.browser.Login(0, reseal.Identity{Subject: "user1"}))
	return s.URL, g.request("/").Header
}

func (g *gateway) awaitEnd() reseal.Event {
	select {
	case e := <-g.ends:
		return e
	case <-time.After(patience):
		require.FailNow(g.t, "no session ended")
		return reseal.Event{}
	}
}

// settle waits for every event and logout call.
func (g *gateway) settle() {
	g.Close()
	require.NoError(g.t, g.proxy.Close())
}

// foreign returns the Set-Cookie lines that are not the session's.
func (g *gateway) foreign(h http.Header) (lines []string) {
	for _, line := range h["Set-Cookie"] {
		if c, err := http.ParseSetCookie(line); err != nil || !g.Node(0).OwnsCookie(c.Name) {
			lines = append(lines, line)
		}
	}
	return lines
}
