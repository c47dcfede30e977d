package gateway

import (
	"bytes"
	"cmp"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
	"github.com/reseal-go/reseal/keys"
)

const publicURL = "https://app.example"

// A cluster is two nodes that take turns, a provider and a backend, on one clock.
type cluster struct {
	t        *testing.T
	nodes    []*gateway
	turn     atomic.Uint64
	offset   atomic.Int64
	provider *demoprovider.Provider
	claims   func(map[string]json.RawMessage)
	log      syncBuffer
}

type syncBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (s *syncBuffer) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.b.Write(p)
}

func (s *syncBuffer) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.b.String()
}

// seen is the backend's answer.
type seen struct {
	Host, URI string
	Header    http.Header
}

func environment(name string) string {
	return map[string]string{SecretVariable: demoprovider.ClientSecret, "TOKEN": "0123456789abcdef"}[name]
}

const oneProvider = `
providers:
  - oidc: {issuer: ISSUER, client_id: demo, levels: {password: 1, second-factor: 2}}
`

// newCluster takes a file without url and keys, in which ISSUER and BACKEND stand for those.
func newCluster(t *testing.T, text string) *cluster {
	t.Helper()
	c := &cluster{t: t}
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if line := r.URL.Query().Get("set"); line != "" {
			w.Header().Set("Set-Cookie", line)
		}
		_ = json.NewEncoder(w).Encode(seen{r.Host, r.RequestURI, r.Header})
	}))
	t.Cleanup(backend.Close)
	issuer := httptest.NewUnstartedServer(nil)
	var err error
	c.provider, err = demoprovider.New(demoprovider.Config{
		Issuer: "http://" + issuer.Listener.Addr().String(), RedirectURI: publicURL + "/reseal/callback", AfterLogout: publicURL + loggedOutPath,
		TokenLife: 10 * time.Minute, Now: c.now,
		Edit: func(claims map[string]json.RawMessage) {
			if c.claims != nil {
				c.claims(claims)
			}
		},
	})
	require.NoError(t, err)
	issuer.Config.Handler = c.provider
	issuer.Start()
	t.Cleanup(issuer.Close)
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	require.NoError(t, err)

	if !strings.Contains(text, "providers:") {
		text += oneProvider
	}
	text = strings.NewReplacer("ISSUER", issuer.URL, "BACKEND", backend.URL, "DIR", t.TempDir()).Replace("url: " + publicURL + "\n" + text)
	for range 2 {
		config, err := parse("gateway.yaml", text, nil, environment)
		require.NoError(t, err)
		g, err := open(t.Context(), config, slog.New(slog.NewTextHandler(&c.log, nil)), surroundings{ring: ring, now: c.now})
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, g.close()) })
		c.nodes = append(c.nodes, g)
	}
	return c
}

func (c *cluster) now() time.Time       { return time.Now().Add(time.Duration(c.offset.Load())) }
func (c *cluster) wait(d time.Duration) { c.offset.Add(int64(d)) }

// RoundTrip is the balancer, and the way to the provider.
func (c *cluster) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Scheme == "http" {
		return http.DefaultTransport.RoundTrip(r)
	}
	in := httptest.NewRequestWithContext(r.Context(), r.Method, cmp.Or(r.URL.Opaque, r.URL.RequestURI()), r.Body)
	in.Host, in.Header = r.URL.Host, r.Header.Clone()
	w := httptest.NewRecorder()
	c.nodes[c.turn.Add(1)%2].ServeHTTP(w, in)
	res := w.Result()
	res.Request = r
	return res, nil
}

type browser struct {
	*cluster
	jar http.CookieJar
}

type answer struct {
	status int
	url    *url.URL
	header http.Header
	body   string
	seen
}

func (c *cluster) browser() *browser {
	jar, _ := cookiejar.New(nil)
	return &browser{c, jar}
}

// do takes a path as it is to be sent, or a URL, and headers as "Name: value".
func (b *browser) do(method, target, form string, follow bool, headers ...string) answer {
	b.t.Helper()
	r, err := http.NewRequestWithContext(b.t.Context(), method, publicURL, strings.NewReader(form))
	require.NoError(b.t, err)
	if strings.HasPrefix(target, "/") {
		r.URL.Opaque = target
	} else {
		r.URL, err = url.Parse(target)
		require.NoError(b.t, err)
		r.Host = r.URL.Host
	}
	r.Header.Set("Accept", "text/html")
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		r.Header.Set(name, value)
	}
	client := http.Client{Transport: b.cluster, Jar: b.jar}
	if !follow {
		client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	}
	res, err := client.Do(r)
	require.NoError(b.t, err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	require.NoError(b.t, err)
	a := answer{status: res.StatusCode, url: res.Request.URL, header: res.Header, body: string(body)}
	_ = json.Unmarshal(body, &a.seen) // if it is the backend's
	return a
}

func (b *browser) get(target string, headers ...string) answer {
	b.t.Helper()
	return b.do(http.MethodGet, target, "", false, headers...)
}

// logIn opens a page, and gives the provider's form a name.
func (b *browser) logIn(target, user string) answer {
	b.t.Helper()
	form := b.do(http.MethodGet, target, "", true)
	require.Equal(b.t, "/authorize", form.url.Path, form.body)
	return b.do(http.MethodPost, form.url.String(), "user="+user, true)
}

func (c *cluster) user(name string) *browser {
	c.t.Helper()
	b := c.browser()
	b.logIn(publicURL+"/reseal/login?return=/reseal/session", name)
	return b
}

func (b *browser) cookies() string {
	var pairs []string
	for _, c := range b.jar.Cookies(&url.URL{Scheme: "https", Host: "app.example"}) {
		pairs = append(pairs, c.String())
	}
	return strings.Join(pairs, "; ")
}

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
