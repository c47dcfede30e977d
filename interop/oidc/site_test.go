package oidc_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/interop/testbrowser"
	"github.com/reseal-go/reseal/interop/testprovider"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/gossip"
)

func TestMain(m *testing.M) { testproc.Main(m) }

const (
	nodeCount = 3
	tokenLife = 5 * time.Minute
	byGossip  = "gossip"
)

var forLargeCookies = reseal.Config{Cookie: reseal.Cookie{ProxyBuffer: 16 << 10, Budget: 7300}}

// A setup describes a site. The zero value has cookies alone, and one oidc-provider.
type setup struct {
	sessions reseal.Config
	party    oidc.Config // newSite fills in the addresses and the client
	npm      testprovider.NPMSettings
	zitadel  bool   // takes the place of oidc-provider as the last provider
	backEnd  string // byGossip, or a database's URL
	storage  bool   // the database is Storage, and not just for Sharing
	nginx    bool
}

// A site is three nodes behind a balancer that sends each request to the next. It is on
// localhost and its providers are on 127.0.0.1, which to a browser is another site.
type site struct {
	t     *testing.T
	url   string
	npm   testprovider.NPM // the first
	nodes [nodeCount]http.Handler
	ahead atomic.Int64 // of the real time

	// These run, if set, before a node serves a request, and before it sends one to a provider.
	onRequest, onProviderRequest atomic.Pointer[func(*http.Request)]

	mu            sync.Mutex
	turn          int
	largestHeader int      // Cookie
	unauthorized  []string // the paths that got 401
	forms         []string // that the application has received
}

func newSite(t *testing.T, c setup) *site {
	t.Helper()
	s := &site{t: t}
	balancer := httptest.NewUnstartedServer(s)
	address := balancer.Listener.Addr().String()
	if c.nginx {
		address, c.sessions.TrustedProxies = startNginx(t, address, c.sessions.Cookie.ProxyBuffer), []string{"127.0.0.1/32"}
	}
	s.url = "http://" + strings.Replace(address, "127.0.0.1", "localhost", 1)

	c.party.URL, c.party.AfterLogout, c.party.Transport = s.url+"/auth", s.url+"/public", s
	c.party.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	if c.party.Providers == nil {
		c.party.Providers = make([]oidc.Provider, 1)
	}
	for i := range c.party.Providers {
		s.register(&c.party.Providers[i], c.npm, c.zitadel && i == len(c.party.Providers)-1)
	}

	c.sessions.Keys, c.sessions.Logger = must(keys.NewRing([]*keys.Key{keys.Generate("1")})), silent
	c.sessions.PersistedAttributes, c.sessions.Sharing.Timeout = []string{"*"}, testproc.Patience
	c.sessions.Now = func() time.Time { return time.Now().Add(time.Duration(s.ahead.Load())) }
	var peers []string
	for i := range s.nodes {
		config := c.sessions
		if c.backEnd == byGossip {
			peer := must(gossip.New(gossip.Config{Keys: config.Keys, Bind: testproc.FreeAddr(t), Join: peers, Logger: silent}))
			t.Cleanup(func() { assert.NoError(t, peer.Close()) })
			peers, config.Sharing.Stores = append(peers, peer.Addr()), []store.Revocations{peer}
		} else if c.backEnd != "" {
			db, closer, err := shareurl.Open(t.Context(), c.backEnd, nil)
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, closer.Close()) })
			if c.storage {
				config.Storage.Store = db.(store.Sessions)
			} else {
				config.Sharing.Stores = []store.Revocations{db}
			}
		}
		m := must(reseal.New(config))
		t.Cleanup(func() { m.Close() })
		s.nodes[i] = s.application(m, must(oidc.New(m, c.party)))
	}
	balancer.Start()
	t.Cleanup(balancer.Close)
	return s
}

// register starts a provider that knows the site, and completes p.
func (s *site) register(p *oidc.Provider, npm testprovider.NPMSettings, isZitadel bool) {
	route := func(name string) string { return strings.TrimSuffix(s.url+"/auth/"+name+"/"+p.Name, "/") }
	p.ClientID, p.Levels = clientID, map[string]int{"password": 1, "second-factor": 2}
	if p.PrivateKey == nil {
		p.ClientSecret = clientSecret
	} else {
		p.KeyID = rand.Text()
		npm.ClientKey = &jose.JSONWebKey{Key: p.PrivateKey.Public(), KeyID: p.KeyID, Use: "sig"}
	}
	if isZitadel {
		z := newZitadel(s.t, route("callback"))
		z.mu.Lock()
		defer z.mu.Unlock()
		z.clientKey, z.afterLogout, z.logoutURI = npm.ClientKey, s.url+"/public", route("backchannel-logout")
		p.Issuer, p.KeyAudience, p.Parameters = z.issuer, z.issuer, map[string]string{"login_hint": "user1"}
		return
	}
	npm.RedirectURI, npm.AfterLogout = route("callback"), s.url+"/public"
	npm.BackChannelURI, npm.FrontChannelURI = route("backchannel-logout"), route("frontchannel-logout")
	npm.TokenSeconds, npm.Groups = tokenLife.Seconds(), cmp.Or(npm.Groups, 2)
	started := testprovider.StartNPM(s.t, npm)
	p.Issuer, s.npm = started.Issuer, cmp.Or(s.npm, started)
}

func sqlite(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "sessions.db") }

// startNginx returns the address of an nginx with the default limits, but for proxyBuffer if that is set.
func startNginx(t *testing.T, upstream string, proxyBuffer int) string {
	const config = `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	server {
		listen %s;
		location / {
			proxy_pass http://%s;
			proxy_set_header Host $http_host;
			proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
			proxy_buffer_size %[3]d; proxy_buffers 8 %[3]d;
		}
	}
}`
	dir, address := t.TempDir(), testproc.FreeAddr(t)
	path := filepath.Join(dir, "nginx.conf")
	require.NoError(t, os.WriteFile(path, fmt.Appendf(nil, config, address, upstream, cmp.Or(proxyBuffer, 4096)), 0o600))
	testproc.Start(t, testproc.Command{Path: testproc.Find(t, "nginx"), Args: []string{"-p", dir, "-c", path, "-e", "stderr"}, Addr: address})
	return address
}

// ServeHTTP is the balancer. The parameter "node" overrides its choice.
func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/favicon.ico" { // It would take a node's turn.
		return
	}
	s.mu.Lock()
	s.turn, s.largestHeader = s.turn+1, max(s.largestHeader, len(r.Header.Get("Cookie")))
	node, err := strconv.Atoi(r.URL.Query().Get("node"))
	if err != nil {
		node = s.turn
	}
	s.mu.Unlock()
	if hook := s.onRequest.Load(); hook != nil {
		(*hook)(r)
	}
	s.nodes[node%nodeCount].ServeHTTP(statusWatcher{w, func(status int) {
		if status == http.StatusUnauthorized {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.unauthorized = append(s.unauthorized, r.URL.Path)
		}
	}}, r)
}

type statusWatcher struct {
	http.ResponseWriter
	note func(status int)
}

func (w statusWatcher) WriteHeader(status int) {
	w.note(status)
	w.ResponseWriter.WriteHeader(status)
}

// RoundTrip carries the nodes' requests to the providers.
func (s *site) RoundTrip(r *http.Request) (*http.Response, error) {
	if hook := s.onProviderRequest.Load(); hook != nil {
		(*hook)(r)
	}
	return http.DefaultTransport.RoundTrip(r)
}

// advance moves the clocks of the nodes and the first oidc-provider.
func (s *site) advance(d time.Duration) {
	s.ahead.Add(int64(d))
	s.npm.Control(fmt.Sprint("/advance?milliseconds=", d.Milliseconds()))
}

// A report is what a guarded page shows.
type report struct {
	URL, Subject, Issuer string
	Level                int
	Attributes           map[string][]string
}

func (s *site) application(m *reseal.Manager, rp *oidc.RelyingParty) http.Handler {
	show := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		session := must(m.Session(r.Context()))
		text := must(json.Marshal(report{r.RequestURI, session.Subject(), session.Issuer(), session.Level(), session.Attributes()}))
		fmt.Fprintf(w, `<!doctype html><pre id="report">%s</pre>`, html.EscapeString(string(text)))
	})
	mux := http.NewServeMux()
	mux.Handle("/auth/", rp)
	mux.Handle("/", rp.Require(show))
	mux.Handle("/strong", rp.RequirePolicy(reseal.Policy{Level: 2}, show))
	mux.Handle("/recent", rp.RequirePolicy(reseal.Policy{MaxAge: 10 * time.Minute}, show))
	mux.HandleFunc("/public", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `<!doctype html><meta charset="utf-8"><p id="public">Welcome</p>
			<form method="post" action="/form?draft=1"><textarea name="text"></textarea><input name="submit" value="a"><button id="send">Send</button></form>
			<form method="post" action="/auth/logout"><button id="logout">Log out</button></form>`)
	})
	mux.Handle("POST /form", http.NewCrossOriginProtection().Handler(rp.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(s.t, r.ParseForm())
		s.mu.Lock()
		defer s.mu.Unlock()
		s.forms = append(s.forms, r.Form.Encode())
		http.Redirect(w, r, "/sent", http.StatusSeeOther)
	}))))
	mux.Handle("/token", rp.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if token, err := rp.TokenSource(r.Context()).Token(); err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
		} else {
			fmt.Fprint(w, token.AccessToken)
		}
	})))
	return m.Middleware(mux)
}

// arrival waits for a guarded page.
func (s *site) arrival(b *testbrowser.Browser) (r report) {
	s.t.Helper()
	require.NoError(s.t, json.Unmarshal([]byte(b.Await("#report")), &r))
	return r
}

func (s *site) visit(b *testbrowser.Browser, target string) report {
	s.t.Helper()
	b.Open(s.url + target)
	return s.arrival(b)
}

// An answer has the status 0 if its request failed.
type answer struct {
	status int
	body   string
}

// fetch sends what a script would, and drops the response's cookies.
func (s *site) fetch(ctx context.Context, target, cookies string) answer {
	r := must(http.NewRequestWithContext(ctx, http.MethodGet, s.url+target, nil))
	r.Header = http.Header{"Cookie": {cookies}, "Sec-Fetch-Mode": {"cors"}}
	response, err := http.DefaultTransport.RoundTrip(r)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	return answer{response.StatusCode, strings.TrimSpace(string(must(io.ReadAll(response.Body))))}
}

// gather returns a hook that holds the requests for a path until count of them have come.
func gather(path string, count int64) *func(*http.Request) {
	var arrived atomic.Int64
	full := make(chan struct{})
	return new(func(r *http.Request) {
		if r.URL.Path != path {
			return
		}
		if arrived.Add(1) == count {
			close(full)
		}
		select {
		case <-full:
		case <-r.Context().Done():
		}
	})
}

// cookiesOf returns the Cookie header that the browser would send to its page.
func cookiesOf(b *testbrowser.Browser) string {
	var pairs []string
	for _, c := range b.Cookies() {
		pairs = append(pairs, c.Name+"="+c.Value)
	}
	return strings.Join(pairs, "; ")
}

// requireStatusOnEveryNode waits until each node gives that answer to a fetch with the cookies.
func (s *site) requireStatusOnEveryNode(cookies string, status int) {
	s.t.Helper()
	for node := range nodeCount {
		require.EventuallyWithT(s.t, func(t *assert.CollectT) {
			assert.Equal(t, status, s.fetch(s.t.Context(), fmt.Sprint("/?node=", node), cookies).status)
		}, patience, poll, "node %d", node)
	}
}

// logIn returns the Cookie header of a new login, made without Chromium.
func (s *site) logIn() string {
	s.t.Helper()
	client := &http.Client{Jar: must(cookiejar.New(nil))}
	require.Contains(s.t, fetch(s.t, client, s.url+"/auth/login?return=/public"), "Welcome")
	var pairs []string
	for _, c := range client.Jar.Cookies(must(url.Parse(s.url))) {
		pairs = append(pairs, c.String())
	}
	return strings.Join(pairs, "; ")
}
