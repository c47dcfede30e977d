package oidc_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"time"

	gooidc "github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"golang.org/x/oauth2"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
	"github.com/reseal-go/reseal/resealtest"
)

// exampleProvider returns a provider on loopback, and a function that has it sign
// some claims for the client "app".
func exampleProvider() (server *httptest.Server, sign func(claims string) string) {
	public, private, _ := ed25519.GenerateKey(nil)
	keys := &oidctest.Server{
		PublicKeys: []oidctest.PublicKey{{PublicKey: public, KeyID: "1", Algorithm: gooidc.EdDSA}},
		Algorithms: []string{gooidc.EdDSA},
	}
	server = httptest.NewServer(keys)
	keys.SetIssuer(server.URL)
	return server, func(claims string) string {
		now := time.Now().Unix()
		return oidctest.SignIDToken(private, "1", gooidc.EdDSA, fmt.Sprintf(`{"iss":%q,"aud":"app","iat":%d,"exp":%d,%s}`, server.URL, now, now+120, claims))
	}
}

// An exampleSite is one node, a provider that believes any name, and a browser.
type exampleSite struct {
	*resealtest.Cluster
	url, issuer string
	mux         *http.ServeMux
	browser     http.Client
	close       func()
}

func newExampleSite() *exampleSite {
	s := &exampleSite{mux: http.NewServeMux(), browser: http.Client{Jar: must(cookiejar.New(nil))}}
	s.Cluster = resealtest.NewCluster(1, reseal.Config{PersistedAttributes: []string{"email"}, Cookie: reseal.Cookie{PlainHTTP: true}})
	site, provider := httptest.NewServer(s.Node(0).Middleware(s.mux)), httptest.NewUnstartedServer(nil)
	s.url, s.issuer = site.URL, "http://"+provider.Listener.Addr().String()
	provider.Config.Handler = must(demoprovider.New(demoprovider.Config{
		Issuer: s.issuer, RedirectURI: s.url + "/auth/callback", TokenLife: 5 * time.Minute, Now: s.Now,
	}))
	provider.Start()
	s.close = func() { site.Close(); provider.Close(); s.Close() }
	return s
}

// visit prints a page, after logging in as user1 if the provider asks.
func (s *exampleSite) visit(path string) {
	response, err := s.browser.Get(s.url + path)
	if err == nil && strings.HasPrefix(response.Request.URL.String(), s.issuer) {
		fmt.Println("the provider asks for a login")
		response.Body.Close()
		response, err = s.browser.PostForm(response.Request.URL.String(), url.Values{"user": {"user1"}})
	}
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	fmt.Printf("%s", must(io.ReadAll(response.Body)))
}

func ExampleNew() {
	site := newExampleSite()
	defer site.close()
	m, mux := site.Node(0), site.mux

	rp := must(oidc.New(m, oidc.Config{
		URL:       site.url + "/auth",
		Providers: []oidc.Provider{{Issuer: site.issuer, ClientID: "demo", ClientSecret: "demo-secret"}},
		Claims:    []string{"email"},
	}))
	mux.Handle("/auth/", rp)
	mux.Handle("/", rp.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, _ := m.Session(r.Context())
		fmt.Fprintln(w, s.Get("email"), "at", r.URL)
	})))

	site.visit("/orders?page=2")
	site.visit("/orders?page=3")
	// Output:
	// the provider asks for a login
	// user1@example.org at /orders?page=2
	// user1@example.org at /orders?page=3
}

func ExampleRelyingParty_RequirePolicy() {
	site := newExampleSite()
	defer site.close()
	m, mux := site.Node(0), site.mux

	rp := must(oidc.New(m, oidc.Config{
		URL: site.url + "/auth",
		Providers: []oidc.Provider{{
			Issuer: site.issuer, ClientID: "demo", ClientSecret: "demo-secret",
			Levels: map[string]int{"password": 1, "second-factor": 2}, // by acr
		}},
	}))
	page := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, _ := m.Session(r.Context())
		fmt.Fprintln(w, r.URL, "at level", s.Level())
	})
	mux.Handle("/auth/", rp)
	mux.Handle("/orders", rp.Require(page))
	mux.Handle("/payment", rp.RequirePolicy(reseal.Policy{Level: 2}, page))

	site.visit("/orders")
	site.visit("/payment")
	// Output:
	// the provider asks for a login
	// /orders at level 1
	// the provider asks for a login
	// /payment at level 2
}

func ExampleRelyingParty_TokenSource() {
	site := newExampleSite()
	defer site.close()
	m, mux := site.Node(0), site.mux

	rp := must(oidc.New(m, oidc.Config{
		URL:        site.url + "/auth",
		Providers:  []oidc.Provider{{Issuer: site.issuer, ClientID: "demo", ClientSecret: "demo-secret"}},
		KeepTokens: true,
	}))
	mux.Handle("/auth/", rp)
	mux.Handle("/", rp.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		api := http.Client{Transport: &oauth2.Transport{Source: rp.TokenSource(r.Context())}}
		response, err := api.Get(site.issuer + "/userinfo")
		if err != nil {
			http.Error(w, "the API is unavailable", http.StatusBadGateway)
			return
		}
		defer response.Body.Close()
		fmt.Fprintln(w, "the API answers", response.Status)
	})))

	site.visit("/")
	site.Advance(10 * time.Minute) // The first access token has expired.
	site.visit("/")
	// Output:
	// the provider asks for a login
	// the API answers 200 OK
	// the API answers 200 OK
}

func ExampleIdentity() {
	server, sign := exampleProvider()
	defer server.Close()
	ctx := context.Background()
	verifier := must(gooidc.NewProvider(ctx, server.URL)).Verifier(&gooidc.Config{ClientID: "app"})

	token := must(verifier.Verify(ctx, sign(`"sub":"user1","sid":"s1","groups":["staff","admins"],"account":9007199254740993`)))
	id := must(oidc.Identity(token, "groups", "account")) // pass it to Manager.Login
	fmt.Println(id.Subject, id.SessionIndex, id.Attributes)
	// Output: user1 s1 map[account:[9007199254740993] groups:[staff admins]]
}

func ExampleBackChannelLogout() {
	server, sign := exampleProvider()
	defer server.Close()
	c := resealtest.NewCluster(1, reseal.Config{})
	defer c.Close()
	b := c.NewBrowser()
	fmt.Println(b.Login(0, reseal.Identity{Issuer: server.URL, Subject: "user1", SessionIndex: "s1"}))

	provider := must(gooidc.NewProvider(context.Background(), server.URL))
	handler := must(oidc.BackChannelLogout(c.Node(0), oidc.LogoutConfig{Provider: provider, ClientID: "app", Logger: silent}))

	token := sign(`"jti":"t1","sid":"s1","events":{"http://schemas.openid.net/event/backchannel-logout":{}}`)
	fmt.Println(post(handler, token).Code)
	_, err := b.Session(0)
	fmt.Println(reseal.Reason(err))
	fmt.Print(post(handler, token).Body)
	// Output:
	// <nil>
	// 200
	// revoked
	// {"error":"invalid_request","error_description":"the token was received before"}
}
