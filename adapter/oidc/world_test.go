package oidc_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
	"github.com/reseal-go/reseal/resealtest"
)

const (
	nodes     = 3
	tokenLife = 5 * time.Minute
)

// A world has three nodes behind a balancer that sends each request to the next, and
// their providers.
type world struct {
	*resealtest.Cluster
	t         *testing.T
	url       string
	providers []*issuer
	parties   [nodes]*oidc.RelyingParty
	turn      atomic.Int64
	posted    atomic.Int64

	mu  sync.Mutex
	log strings.Builder
}

// An issuer is a provider whose answers a test can change.
type issuer struct {
	*demoprovider.Provider
	edit      atomic.Pointer[object]
	intercept atomic.Pointer[func(http.ResponseWriter, *http.Request) (answered bool)]
}

func (i *issuer) on(path string, f func(http.ResponseWriter, *http.Request) bool) {
	i.intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		return strings.HasPrefix(r.URL.Path, path) && f(w, r)
	}))
}

func answer(status int, body string) func(http.ResponseWriter, *http.Request) bool {
	return func(w http.ResponseWriter, _ *http.Request) bool {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
		return true
	}
}

func (w *world) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.Write(line)
}

func (w *world) logged() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.String()
}

// newWorld has one provider, unless c names more. It fills in where they are.
func newWorld(t *testing.T, c oidc.Config, config reseal.Config) *world {
	t.Helper()
	w, handlers := &world{t: t}, [nodes]http.Handler{}
	config.Cookie.PlainHTTP, config.PersistedAttributes, config.Logger = true, []string{"*"}, slog.New(slog.NewTextHandler(w, nil))
	w.Cluster = resealtest.NewCluster(nodes, config)
	t.Cleanup(w.Close)
	balancer := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		node := w.turn.Add(1) % nodes
		_, _ = fmt.Sscan(r.Header.Get("Node"), &node)
		handlers[node].ServeHTTP(rw, r)
	}))
	t.Cleanup(balancer.Close)
	w.url, c.URL, c.Logger = balancer.URL, balancer.URL+"/auth", config.Logger
	if c.Providers = append([]oidc.Provider{}, c.Providers...); len(c.Providers) == 0 {
		c.Providers = make([]oidc.Provider, 1)
	}
	for i := range c.Providers {
		p := &c.Providers[i]
		p.Issuer, p.ClientID, p.Levels = w.addProvider(p.Name).Issuer, demoprovider.ClientID, map[string]int{demoprovider.Password: 1, demoprovider.SecondFactor: 2}
		if p.PrivateKey == nil {
			p.ClientSecret = demoprovider.ClientSecret
		}
	}
	for node := range nodes {
		w.parties[node] = must(oidc.New(w.Node(node), c))
		handlers[node] = w.application(w.Node(node), w.parties[node])
	}
	return w
}

func (w *world) addProvider(name string) *issuer {
	i := new(issuer)
	server := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if f := i.intercept.Load(); f == nil || !(*f)(rw, r) {
			i.ServeHTTP(rw, r)
		}
	}))
	w.t.Cleanup(server.Close)
	route := func(route string) string { return strings.TrimSuffix(w.url+"/auth/"+route+"/"+name, "/") }
	i.Provider = must(demoprovider.New(demoprovider.Config{
		Issuer: server.URL, RedirectURI: route("callback"), BackChannel: route("backchannel-logout"), AfterLogout: w.url + "/public",
		TokenLife: tokenLife, Now: w.Now, Edit: func(claims map[string]json.RawMessage) {
			for name, value := range *cmp.Or(i.edit.Load(), new(object)) {
				claims[name] = must(json.Marshal(value))
			}
		},
	}))
	w.providers = append(w.providers, i)
	return i
}

// A report is what the application answers.
type report struct {
	Subject, Issuer, Handle, Index, URL, Form, Token, Error string
	Level                                                   int
	Attributes                                              map[string][]string
}

func (w *world) application(m *reseal.Manager, rp *oidc.RelyingParty) http.Handler {
	show := http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		s := must(m.Session(r.Context()))
		if r.URL.Query().Has("cart") {
			_ = s.Set("cart", r.URL.Query().Get("cart"))
		}
		got := report{
			Subject: s.Subject(), Issuer: s.Issuer(), Handle: s.Handle(), Index: s.SessionIndex(), Level: s.Level(),
			URL: r.RequestURI, Form: string(must(io.ReadAll(r.Body))), Attributes: s.Attributes(),
		}
		if r.Method == http.MethodPost {
			w.posted.Add(1)
		}
		if r.URL.Path == "/token" {
			if token, err := rp.TokenSource(r.Context()).Token(); err != nil {
				got.Error = err.Error()
			} else {
				got.Token = token.AccessToken + token.RefreshToken
			}
		}
		_ = json.NewEncoder(rw).Encode(got)
	})
	mux := http.NewServeMux()
	mux.Handle("/auth/", rp)
	mux.HandleFunc("/public", func(http.ResponseWriter, *http.Request) {})
	mux.Handle("/", rp.Require(show))
	mux.Handle("/strong", rp.RequirePolicy(reseal.Policy{Level: 2}, show))
	mux.Handle("/recent", rp.RequirePolicy(reseal.Policy{MaxAge: 5 * time.Minute}, show))
	return m.Middleware(mux)
}

// A user has a browser's cookies. It keeps SameSite's rule for forms that the
// provider posts.
type user struct {
	*world
	name string
	jar  *cookiejar.Jar
	// drops names the site's cookies that the browser does not keep.
	drops *regexp.Regexp
}

func (w *world) newUser() *user { return &user{world: w, name: "user1", jar: must(cookiejar.New(nil))} }

func (w *world) loggedIn() *user {
	u := w.newUser()
	require.Equal(w.t, u.name, u.visit("/").Subject)
	return u
}

func (u *user) cookies() []*http.Cookie { return u.jar.Cookies(must(url.Parse(u.url))) }

func (u *user) copy() *user {
	other := u.newUser()
	other.jar.SetCookies(must(url.Parse(u.url)), u.cookies())
	return other
}

type reply struct {
	report
	status int
	header http.Header
	body   string
	at     *url.URL
}

func (r reply) location() *url.URL { return must(r.at.Parse(r.header.Get("Location"))) }

// send makes one request, a navigation unless the headers, in pairs, say otherwise.
func (u *user) send(method, target, form string, headers ...string) reply {
	r := must(http.NewRequestWithContext(u.t.Context(), method, must(must(url.Parse(u.url)).Parse(target)).String(), strings.NewReader(form)))
	maps.Copy(r.Header, http.Header{
		"Sec-Fetch-Mode": {"navigate"}, "Sec-Fetch-Dest": {"document"}, "Sec-Fetch-Site": {"same-origin"}, "Content-Type": {"application/x-www-form-urlencoded"},
	})
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	if method != http.MethodPost || r.Header.Get("Sec-Fetch-Site") != "cross-site" {
		for _, c := range u.jar.Cookies(r.URL) {
			r.AddCookie(c)
		}
	}
	response, err := http.DefaultTransport.RoundTrip(r)
	require.NoError(u.t, err)
	defer response.Body.Close()
	for _, c := range response.Cookies() {
		if u.drops == nil || !u.drops.MatchString(c.Name) {
			u.jar.SetCookies(r.URL, []*http.Cookie{c})
		}
	}
	got := reply{status: response.StatusCode, header: response.Header, body: string(must(io.ReadAll(response.Body))), at: r.URL}
	_ = json.Unmarshal([]byte(got.body), &got.report)
	return got
}

func (u *user) get(target string, headers ...string) reply {
	return u.send(http.MethodGet, target, "", headers...)
}

func (u *user) fetch(target string, headers ...string) reply {
	return u.get(target, append(headers, "Sec-Fetch-Mode", "cors", "Sec-Fetch-Dest", "empty")...)
}

var (
	formAction = regexp.MustCompile(`<form method="post" action="([^"]*)"`)
	formField  = regexp.MustCompile(`(?s)<input type="hidden" name="([^"]*)" value="([^"]*)"`)
)

// step does what the browser or its user does next, and reports whether there is anything.
func (u *user) step(r reply) (reply, bool) {
	switch {
	case r.header.Get("Location") != "":
		return u.get(r.location().String()), true
	case r.header.Get("Refresh") != "":
		return u.get(strings.TrimPrefix(r.header.Get("Refresh"), "0; url=")), true
	case strings.Contains(r.body, `id="login"`):
		return u.send(http.MethodPost, r.at.String(), "user="+u.name), true
	case strings.Contains(r.body, "<script>"):
		var pairs []string
		for _, field := range formField.FindAllStringSubmatch(r.body, -1) {
			pairs = append(pairs, url.QueryEscape(html.UnescapeString(field[1]))+"="+url.QueryEscape(html.UnescapeString(field[2])))
		}
		action, site := must(r.at.Parse(html.UnescapeString(formAction.FindStringSubmatch(r.body)[1]))), "same-origin"
		if action.Host != r.at.Host {
			site = "cross-site"
		}
		return u.send(http.MethodPost, action.String(), strings.Join(pairs, "&"), "Sec-Fetch-Site", site), true
	}
	return r, false
}

// follow gives up after as many steps as browsers do.
func (u *user) follow(r reply) reply {
	u.t.Helper()
	for range 20 {
		var more bool
		if r, more = u.step(r); !more {
			return r
		}
	}
	require.FailNow(u.t, "the browser is in a loop")
	return r
}

func (u *user) visit(target string) reply { return u.follow(u.get(target)) }

// untilCallback returns the URL that the provider sends the browser back to.
func (u *user) untilCallback(target string) *url.URL {
	r := u.get(target)
	for more := true; !strings.Contains(r.header.Get("Location"), "/auth/callback?") && !strings.Contains(r.header.Get("Location"), "/auth/callback/"); r, more = u.step(r) {
		require.True(u.t, more, r.body)
	}
	return r.location()
}
