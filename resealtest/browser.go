package resealtest

import (
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/reseal-go/reseal"
)

// A Browser keeps cookies by name, honouring Max-Age and Expires but not Domain
// or Path, and sends them to any node. Its methods are safe for concurrent use.
type Browser struct {
	// Address is the IP address that requests come from: 192.0.2.1 at first.
	Address string

	cluster *Cluster
	mu      sync.Mutex
	cookies map[string]storedCookie
}

type storedCookie struct {
	value   string
	expires time.Time // zero until the browser closes
}

// NewBrowser returns a browser without cookies.
func (c *Cluster) NewBrowser() *Browser {
	return &Browser{Address: "192.0.2.1", cluster: c, cookies: map[string]storedCookie{}}
}

// Login logs in on a node.
func (b *Browser) Login(node int, id reseal.Identity) error {
	return b.Do(node, func(ctx context.Context, m *reseal.Manager) error {
		_, err := m.Login(ctx, id)
		return err
	})
}

// Logout logs out on a node.
func (b *Browser) Logout(node int) error {
	return b.Do(node, func(ctx context.Context, m *reseal.Manager) error { return m.Logout(ctx) })
}

// Session visits a node and returns what [reseal.Manager.Session] said there.
func (b *Browser) Session(node int) (s *reseal.Session, err error) {
	err = b.With(node, func(found *reseal.Session) error {
		s = found
		return nil
	})
	return s, err
}

// With visits a node and calls f with the session. It returns the refusal, or
// else the error of f.
func (b *Browser) With(node int, f func(*reseal.Session) error) error {
	return b.Do(node, func(ctx context.Context, m *reseal.Manager) error {
		s, err := m.Session(ctx)
		if err != nil {
			return err
		}
		return f(s)
	})
}

// Do visits a node, calls f in place of a handler, and returns its error.
func (b *Browser) Do(node int, f func(context.Context, *reseal.Manager) error) (err error) {
	m, w := b.cluster.Node(node), httptest.NewRecorder() // once, since the node may restart meanwhile
	m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		err = f(r.Context(), m)
	})).ServeHTTP(w, b.NewRequest(http.MethodGet, "/", nil))
	b.Receive(w)
	return err
}

// Get requests a path from h, inside a node's middleware, and takes the
// response's cookies.
func (b *Browser) Get(node int, path string, h http.Handler) *httptest.ResponseRecorder {
	w := b.cluster.Serve(node, b.NewRequest(http.MethodGet, path, nil), h)
	b.Receive(w)
	return w
}

// NewRequest is [httptest.NewRequest] with the browser's address and cookies.
// With [Cluster.Serve] and [Browser.Receive] it lets a test change a request,
// or have responses arrive late.
func (b *Browser) NewRequest(method, target string, body io.Reader) *http.Request {
	r := httptest.NewRequest(method, target, body)
	r.RemoteAddr = net.JoinHostPort(b.Address, "1234")
	b.mu.Lock()
	defer b.mu.Unlock()
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(b.cookies)) {
		if c := b.cookies[name]; c.expires.IsZero() || b.cluster.Now().Before(c.expires) {
			pairs = append(pairs, name+"="+c.value)
		}
	}
	if pairs != nil {
		r.Header.Set("Cookie", strings.Join(pairs, "; "))
	}
	return r
}

// Serve passes r to h, inside a node's middleware.
func (c *Cluster) Serve(node int, r *http.Request, h http.Handler) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	c.Node(node).Middleware(h).ServeHTTP(w, r)
	return w
}

// Receive takes the cookies of a response.
func (b *Browser) Receive(w *httptest.ResponseRecorder) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, c := range cookiesOf(w) {
		switch {
		case c.MaxAge < 0:
			delete(b.cookies, c.Name)
		case c.MaxAge > 0:
			b.cookies[c.Name] = storedCookie{c.Value, b.cluster.Now().Add(time.Duration(c.MaxAge) * time.Second)}
		default:
			b.cookies[c.Name] = storedCookie{c.Value, c.Expires}
		}
	}
}

// Copy returns a browser with the same address and cookies, as a thief or a
// backup would have them.
func (b *Browser) Copy() *Browser {
	b.mu.Lock()
	defer b.mu.Unlock()
	return &Browser{Address: b.Address, cluster: b.cluster, cookies: maps.Clone(b.cookies)}
}

// Restart drops the cookies that last only until the browser closes.
func (b *Browser) Restart() {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.cookies, func(_ string, c storedCookie) bool { return c.expires.IsZero() })
}
