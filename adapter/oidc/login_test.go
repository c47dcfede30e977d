package oidc_test

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
)

func (u *user) pendingCookies() (count, bytes int) {
	for _, c := range u.cookies() {
		if strings.HasPrefix(c.Name, "reseal.xp") {
			count, bytes = count+1, bytes+len(c.String())+2
		}
	}
	return count, bytes
}

func TestEachTabReturnsToItsOwnURL(t *testing.T) {
	for name, c := range map[string]struct {
		formPost bool
		sameSite http.SameSite
	}{"query": {}, "form_post": {formPost: true}, "SameSite=Strict": {sameSite: http.SameSiteStrictMode}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, oidc.Config{Providers: []oidc.Provider{{FormPost: c.formPost}}}, reseal.Config{Cookie: reseal.Cookie{SameSite: c.sameSite}})
			u, tabs := w.newUser(), map[string]reply{}
			for _, target := range []string{"/", "/a%2Fb?p=repo.git;a=summary&q=100%&x=%3Cb%3E", "/long?q=" + strings.Repeat("x", 1000)} {
				tabs[target] = u.get(target)
			}
			w.Advance(29 * time.Minute)
			for target, tab := range tabs {
				got := u.follow(tab)
				assert.Equal(t, "user1", got.Subject)
				assert.Equal(t, target, got.URL)
			}
			assert.NotContains(t, fmt.Sprint(u.cookies()), "reseal.x", "no cookie of a login is left")
			assert.Empty(t, w.logged())
		})
	}
}

func TestPendingLoginsAreBounded(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{})
	u := w.newUser()
	oldest := u.get("/oldest?a=1")
	for i := range 60 {
		w.Advance(time.Second)
		u.get("/?q=" + strings.Repeat("x", i*i%2500))
		count, bytes := u.pendingCookies()
		require.LessOrEqual(t, count, 10)
		require.LessOrEqual(t, bytes, 3000)
	}
	assert.Equal(t, "/oldest?a=1", u.follow(oldest).URL, "a login that has made way begins again")

	for _, length := range []int{0, 200, 1900} {
		u, blind := w.newUser(), w.newUser()
		blind.drops = regexp.MustCompile("")
		for range 100 { // None of these sees the others' cookies.
			u.jar.SetCookies(must(url.Parse(w.url)), (&http.Response{Header: blind.get("/?" + strings.Repeat("x", length)).header}).Cookies())
		}
		_, bytes := u.pendingCookies()
		assert.LessOrEqual(t, bytes, 3000)
	}
}

func TestALoginThatHasExpiredOrFinishedLeadsToItsPage(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{})
	u := w.newUser()
	callback := u.untilCallback("/page?a=1").String()
	w.Advance(31 * time.Minute)
	again := u.get(callback)
	assert.Equal(t, "/authorize", again.location().Path)
	first := u.follow(again)
	assert.Equal(t, "/page?a=1", first.URL)
	assert.Equal(t, first.report, u.visit(callback).report, "the back button changes nothing")
}

func TestAnotherBrowsersAnswerLogsNobodyIn(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{})
	other, u := w.newUser(), w.newUser()
	other.name = "user2"
	foreign := other.untilCallback("/")
	own := u.untilCallback("/")
	assert.Equal(t, "/authorize", u.get(foreign.String()).location().Path)

	query := own.Query()
	query.Set("code", foreign.Query().Get("code"))
	assert.Contains(t, u.get("/auth/callback?"+query.Encode()).body, "invalid_grant", "PKCE ties the code to its browser")
	assert.Equal(t, http.StatusUnauthorized, u.fetch("/").status)
}

func TestOnlyNavigationsBeginALogin(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{})
	plain := func(headers ...string) []string { return append([]string{"Sec-Fetch-Mode", ""}, headers...) }
	for name, headers := range map[string][]string{
		"fetch":                  {"Sec-Fetch-Mode", "cors", "Sec-Fetch-Dest", "empty"},
		"image":                  {"Sec-Fetch-Mode", "no-cors", "Sec-Fetch-Dest", "image"},
		"WebSocket":              plain("Upgrade", "websocket"),
		"prefetch":               {"Sec-Purpose", "prefetch"},
		"another site's frame":   {"Sec-Fetch-Dest", "iframe", "Sec-Fetch-Site", "cross-site"},
		"fetch over plain HTTP":  plain("Accept", "*/*"),
		"image over plain HTTP":  plain("Accept", "image/avif,image/*,*/*;q=0.8"),
		"a script asks for HTML": plain("Accept", "text/html", "X-Requested-With", "XMLHttpRequest"),
	} {
		got := w.newUser().get("/", headers...)
		assert.Equal(t, http.StatusUnauthorized, got.status, name)
		assert.Empty(t, got.header["Set-Cookie"], name)
	}
	assert.Empty(t, w.newUser().fetch("/auth/login").header["Set-Cookie"])
	assert.Empty(t, w.newUser().fetch("/auth/callback?state=" + strings.Repeat("x", 24)).header["Set-Cookie"])
	got := w.newUser().get("/", plain("Accept", "text/html,*/*")...)
	assert.Equal(t, "/authorize", got.location().Path)
	assert.Contains(t, got.header.Get("Cache-Control"), "no-store")
}

func TestReturnURLsCannotLeaveTheSite(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{})
	for target, want := range map[string]string{
		"/a?b=//c": "/a?b=//c", w.url + "/a?b": "/a?b", "/a?" + strings.Repeat("x", 2000): "/a",
		"https://other.invalid/": "/", "//other.invalid": "/", `/\other.invalid`: "/", "/\t/other.invalid": "/", "javascript:alert(1)": "/",
		w.url + "//other.invalid": "/", w.url + ".other.invalid/": "/", "/a\r\nSet-Cookie: b=c": "/", "": "/",
	} {
		u := w.newUser()
		assert.Equal(t, want, u.get(u.untilCallback("/auth/login?return="+url.QueryEscape(target)).String()).header.Get("Location"), target)
	}
}

func TestALoginThatCannotStickEndsOnAPage(t *testing.T) {
	for drops, want := range map[string]string{"^reseal": "Allow cookies", "^reseal$": "Reason: none", `^reseal\.[abs]`: "Reason: invalid"} {
		for _, formPost := range []bool{false, true} {
			w := newWorld(t, oidc.Config{Providers: []oidc.Provider{{FormPost: formPost}}}, reseal.Config{})
			u := w.newUser()
			u.drops = regexp.MustCompile(drops)
			got := u.visit("/page")
			assert.Equal(t, http.StatusBadRequest, got.status)
			assert.Contains(t, got.body, want)

			u.drops = nil
			assert.Equal(t, "/page", u.visit(html.UnescapeString(regexp.MustCompile(`href="(.*?)"`).FindStringSubmatch(got.body)[1])).URL)
		}
	}
}

func TestLoggingInOftenIsNoLoop(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{})
	u := w.newUser()
	for range 5 {
		require.Equal(t, "user1", u.visit("/").Subject)
		for node := range nodes {
			require.NoError(t, w.Node(node).LogoutAll(t.Context()))
		}
		w.Advance(31 * time.Second)
	}
}

// failures returns a Config that reports to the test, and the latest error.
func failures(c oidc.Config) (oidc.Config, func() error) {
	var mu sync.Mutex
	var latest error
	c.OnError = func(w http.ResponseWriter, _ *http.Request, err error) {
		mu.Lock()
		defer mu.Unlock()
		latest = err
		w.WriteHeader(http.StatusTeapot)
	}
	return c, func() error {
		mu.Lock()
		defer mu.Unlock()
		return latest
	}
}

func TestABadAnswerIsRefused(t *testing.T) {
	for name, c := range map[string]struct {
		query  func(url.Values)
		claims object
		token  func(http.ResponseWriter, *http.Request) bool
		want   error
		text   string
	}{
		"another issuer":       {query: func(q url.Values) { q.Set("iss", "https://other.invalid") }, want: oidc.ErrBadAnswer, text: "iss"},
		"no issuer":            {query: func(q url.Values) { q.Del("iss") }, want: oidc.ErrBadAnswer, text: "iss"},
		"no code":              {query: func(q url.Values) { q.Del("code") }, want: oidc.ErrBadAnswer, text: "no code"},
		"two codes":            {query: func(q url.Values) { q.Add("code", "x") }, want: oidc.ErrBadAnswer, text: "repeats"},
		"no state":             {query: func(q url.Values) { q.Del("state") }, want: oidc.ErrNoPendingLogin},
		"another nonce":        {claims: object{"nonce": "x"}, want: oidc.ErrBadAnswer, text: "another login"},
		"no nonce":             {claims: object{"nonce": nil}, want: oidc.ErrBadAnswer, text: "another login"},
		"another iss":          {claims: object{"iss": "https://other.invalid"}, want: oidc.ErrBadAnswer, text: "different provider"},
		"another audience":     {claims: object{"aud": "other"}, want: oidc.ErrBadAnswer, text: "audience"},
		"a second audience":    {claims: object{"aud": []string{"demo", "other"}}, want: oidc.ErrBadAnswer, text: "another client"},
		"another azp":          {claims: object{"azp": "other"}, want: oidc.ErrBadAnswer, text: "another client"},
		"expired":              {claims: object{"exp": 1}, want: oidc.ErrBadAnswer, text: "expired"},
		"no sub":               {claims: object{"sub": ""}, want: oidc.ErrBadAnswer, text: "no sub"},
		"another access token": {claims: object{"at_hash": "x"}, want: oidc.ErrBadAnswer, text: "access token"},
		"no ID token":          {token: answer(200, `{"access_token": "secret-1"}`), want: oidc.ErrBadAnswer, text: "no ID token"},
		"an unsigned ID token": {token: answer(200, `{"access_token": "secret-1", "id_token": "eyJhbGciOiJub25lIn0.e30."}`), want: oidc.ErrBadAnswer},
		"a refusal that quotes the code": {token: func(w http.ResponseWriter, r *http.Request) bool {
			return answer(400, `{"error": "invalid_grant", "error_description": "no code `+r.FormValue("code")+`"}`)(w, r)
		}, text: "no code …"},
		"an outage":             {token: answer(503, `{"error": "x", "echo": "secret-1"}`), want: oidc.ErrProviderDown, text: "503"},
		"an answer without end": {token: answer(200, `{"access_token": "secret-1`+strings.Repeat("x", 2<<20)+`"}`), want: oidc.ErrProviderDown},
	} {
		t.Run(name, func(t *testing.T) {
			config, failure := failures(oidc.Config{})
			w := newWorld(t, config, reseal.Config{})
			if w.providers[0].edit.Store(&c.claims); c.token != nil {
				w.providers[0].on("/token", c.token)
			}
			u := w.newUser()
			callback := u.untilCallback("/")
			query := callback.Query()
			code := query.Get("code")
			if c.query != nil {
				c.query(query)
			}
			assert.Equal(t, http.StatusTeapot, u.get("/auth/callback?"+query.Encode()).status)
			assert.ErrorIs(t, failure(), cmp.Or(c.want, failure()))
			assert.ErrorContains(t, failure(), c.text)
			assert.Equal(t, http.StatusUnauthorized, u.fetch("/").status)
			assert.NotRegexp(t, "secret-1|"+code, w.logged())
		})
	}
}

func TestTheProvidersErrorReachesTheApplicationAndStaysText(t *testing.T) {
	config, failure := failures(oidc.Config{})
	u := newWorld(t, config, reseal.Config{}).newUser()
	u.follow(u.send(http.MethodPost, u.get("/").location().String(), "cancel=1"))
	refusal, ok := errors.AsType[*oidc.ProviderError](failure())
	require.True(t, ok)
	assert.Equal(t, oidc.ProviderError{Code: "access_denied", Description: "The user has cancelled the login."}, *refusal)

	u = newWorld(t, oidc.Config{}, reseal.Config{}).newUser()
	got := u.get(u.untilCallback("/").String() + "&error=denied&error_description=%3Cscript%3E")
	assert.Equal(t, http.StatusForbidden, got.status)
	assert.Contains(t, got.body, "denied: &lt;script&gt;")
}

func TestAProviderThatIsDownAtStartIsTriedAgain(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{})
	w.providers[0].on("/", answer(503, ""))
	assert.ErrorIs(t, w.parties[0].Check(t.Context()), oidc.ErrProviderDown)
	got := w.newUser().get("/")
	assert.Equal(t, http.StatusBadGateway, got.status)
	assert.Empty(t, got.header["Set-Cookie"])
	w.providers[0].intercept.Store(nil)
	w.loggedIn()
	assert.NoError(t, w.parties[0].Check(t.Context()))
}

func TestClaimsAndTheHook(t *testing.T) {
	errStranger := errors.New("not on the list")
	config, failure := failures(oidc.Config{
		Providers: []oidc.Provider{{UserInfo: true}}, Claims: []string{"email", "name", "groups", "realm_access.roles", "a.b", "x.y.z", "absent.claim"},
		OnLogin: func(_ *http.Request, login oidc.Login, id *reseal.Identity) error {
			if id.Subject == "user2" {
				return errStranger
			} else if id.Subject == "user3" && login.Token.AccessToken != "" && login.Token.RefreshToken == "" {
				id.Attributes["groups"] = login.Elsewhere
			}
			id.Subject = login.Claims.Get("email")
			return nil
		},
	})
	w := newWorld(t, config, reseal.Config{})
	visitAs := func(name string, claims object) reply {
		w.providers[0].edit.Store(&claims)
		u := w.newUser()
		u.name = name
		return u.visit("/")
	}
	got := visitAs("user1", object{"realm_access": object{"roles": []string{"r1", "r2"}}, "a.b": "own", "a": object{"b": "inner"}, "x.y": object{"z": 1}})
	assert.Equal(t, "user1@example.org", got.Subject)
	assert.Equal(t, map[string][]string{
		"email": {"user1@example.org"}, "name": {"Demo user1"}, "groups": {"staff"}, "realm_access.roles": {"r1", "r2"}, "a.b": {"own"}, "x.y.z": {"1"},
	}, got.Attributes)

	visitAs("user2", nil)
	assert.ErrorIs(t, failure(), errStranger)
	for _, overage := range []object{{"groups": nil, "_claim_names": object{"groups": "src1"}, "_claim_sources": object{"src1": object{"endpoint": "https://graph.invalid"}}}, {"groups": nil, "hasgroups": true}} {
		assert.Equal(t, http.StatusTeapot, visitAs("user1", overage).status)
		assert.ErrorIs(t, failure(), oidc.ErrClaimElsewhere)
		assert.Equal(t, []string{"groups"}, visitAs("user3", overage).Attributes["groups"])
	}

	w.providers[0].on("/userinfo", answer(200, `{"sub": "user2"}`))
	visitAs("user1", nil)
	assert.ErrorContains(t, failure(), "about another user")
}

func TestStepUp(t *testing.T) {
	config, failure := failures(oidc.Config{Claims: []string{"groups", "role"}, KeepTokens: true})
	w := newWorld(t, config, reseal.Config{})
	edit := func(claims object) { w.providers[0].edit.Store(&claims) }
	edit(object{"role": "admin"})
	u := w.newUser()
	before, oldToken := u.visit("/?cart=3"), u.fetch("/token").Token
	require.Equal(t, 1, before.Level)
	assert.Equal(t, http.StatusUnauthorized, u.fetch("/strong").status)
	assert.Equal(t, demoprovider.SecondFactor, u.get("/strong").location().Query().Get("acr_values"))

	edit(object{"acr": demoprovider.Password})
	assert.Equal(t, http.StatusTeapot, u.visit("/strong").status, "the provider has ignored the demand")
	assert.ErrorIs(t, failure(), reseal.ErrStepUp)
	assert.Equal(t, before.Attributes, u.fetch("/").Attributes)

	edit(object{"groups": "new"})
	after := u.visit("/strong?x=1")
	assert.Equal(t, report{
		Subject: "user1", Issuer: before.Issuer, Handle: before.Handle, Index: before.Index, Level: 2, URL: "/strong?x=1",
		Attributes: map[string][]string{"cart": {"3"}, "groups": {"new"}},
	}, after.report)
	assert.NotEqual(t, oldToken, u.fetch("/token").Token)

	w.Advance(6 * time.Minute)
	assert.Equal(t, "300", u.get("/recent").location().Query().Get("max_age"))
	edit(object{"auth_time": nil})
	assert.Equal(t, http.StatusTeapot, u.visit("/recent").status)

	edit(object{"sid": "another"})
	after = u.visit("/recent")
	assert.Equal(t, "another", after.Index, "a logout must find the session")
	assert.Equal(t, []string{"3"}, after.Attributes["cart"])

	edit(nil)
	w.Advance(6 * time.Minute)
	u.name = "user2"
	after = u.visit("/recent")
	assert.Equal(t, "user2", after.Subject)
	assert.NotContains(t, after.Attributes, "cart")
}

func TestSingleSignOnDoesNotUndoALock(t *testing.T) {
	w := newWorld(t, oidc.Config{}, reseal.Config{LockAfter: 10 * time.Minute})
	u := w.newUser()
	earlier, before := u.get("/earlier"), u.visit("/?cart=3")
	authenticated := w.Now().Unix()
	w.Advance(11 * time.Minute)
	assert.Contains(t, u.visit("/").body, "Your session is locked")
	assert.Equal(t, "login", u.get("/auth/login").location().Query().Get("prompt"))

	callback := u.get(earlier.location().String()).location().String()
	assert.Equal(t, "login", u.get(callback).location().Query().Get("prompt"), "nor does a login that was pending")

	w.providers[0].edit.Store(&object{"auth_time": authenticated})
	assert.Equal(t, http.StatusForbidden, u.visit("/auth/login").status)
	assert.Equal(t, http.StatusUnauthorized, u.fetch("/").status)
	w.providers[0].edit.Store(nil)
	after := u.visit("/auth/login")
	assert.Equal(t, before.Handle, after.Handle)
	assert.Equal(t, []string{"3"}, after.Attributes["cart"])
}

func TestAStepUpThatDoesNotFitEndsTheSession(t *testing.T) {
	w := newWorld(t, oidc.Config{Claims: []string{"role"}}, reseal.Config{Cookie: reseal.Cookie{Budget: 1000}})
	w.providers[0].edit.Store(&object{"role": "admin"})
	u := w.loggedIn()
	var roles []string
	for range 100 {
		roles = append(roles, rand.Text())
	}
	w.providers[0].edit.Store(&object{"role": roles})
	assert.Equal(t, http.StatusInternalServerError, u.visit("/strong").status)
	assert.Equal(t, http.StatusUnauthorized, u.fetch("/").status)
}

func TestAFormIsNotSentAsAnotherUser(t *testing.T) {
	w := newWorld(t, oidc.Config{ReplayForms: true}, reseal.Config{})
	u := w.loggedIn()
	w.Advance(9 * time.Hour)
	got := u.follow(u.send(http.MethodPost, u.send(http.MethodPost, "/save", "a=1").location().String(), "user=user2"))
	assert.Equal(t, "user2", got.Subject)
	assert.Zero(t, w.posted.Load())
}

func TestAFormIsSentAgainAfterTheLogin(t *testing.T) {
	const form = "z=1&submit=%22%3E%3Cb%3E&a=%C3%A9+%26&z=2"
	for _, formPost := range []bool{false, true} {
		w := newWorld(t, oidc.Config{ReplayForms: true, Providers: []oidc.Provider{{FormPost: formPost}}}, reseal.Config{})
		u := w.loggedIn()
		w.Advance(2 * time.Hour)
		toProvider := u.send(http.MethodPost, "/save?id=1", form, "Referer", w.url+"/edit")
		got := u.follow(toProvider)
		assert.Equal(t, []string{"/save?id=1", form}, []string{got.URL, got.Form})
		assert.Equal(t, "/edit", u.follow(toProvider).URL, "the back button does not send it again")

		u = w.newUser()
		got = u.follow(u.send(http.MethodPost, "/save", form, "Sec-Fetch-Site", "cross-site"))
		assert.Equal(t, []string{"user1", ""}, []string{got.Subject, got.Form})
		u = w.newUser()
		assert.Empty(t, u.follow(u.send(http.MethodPost, "/save", form, "Sec-Fetch-Site", "same-site")).Form)

		u.name = "user2"
		assert.Empty(t, u.follow(u.send(http.MethodPost, "/strong", form)).Form, "another user has logged in")

		for body, kind := range map[string]string{"a=" + strings.Repeat("x", 2300): "application/x-www-form-urlencoded", "a=%FF": "application/x-www-form-urlencoded", "a": "multipart/form-data"} {
			got = w.newUser().send(http.MethodPost, "/save", body, "Content-Type", kind)
			assert.Contains(t, got.body, "Your form was not sent")
			assert.Empty(t, got.header["Set-Cookie"])
		}
		assert.EqualValues(t, 1, w.posted.Load())
	}

	w := newWorld(t, oidc.Config{}, reseal.Config{})
	u := w.newUser()
	assert.Equal(t, "/edit", u.follow(u.send(http.MethodPost, "/save", form, "Referer", w.url+"/edit")).URL)
	assert.Zero(t, w.posted.Load(), "it is an option")
}

func TestSeveralProviders(t *testing.T) {
	w := newWorld(t, oidc.Config{ReplayForms: true, Providers: []oidc.Provider{{Name: "one", Title: "<First>"}, {Name: "two"}}}, reseal.Config{})
	u := w.newUser()
	choice := u.send(http.MethodPost, "/save", "a=1")
	assert.Contains(t, choice.body, "&lt;First&gt;")
	links := regexp.MustCompile(`href="(.*?)"`).FindAllStringSubmatch(choice.body, -1)
	require.Len(t, links, 2)
	got := u.visit(html.UnescapeString(links[1][1]))
	assert.Equal(t, []string{w.providers[1].Issuer, "a=1"}, []string{got.Issuer, got.Form})
	assert.Equal(t, w.providers[1].Issuer, u.visit("/strong").Issuer, "a step-up goes to the session's provider")

	u = w.newUser()
	mixedUp := u.untilCallback("/auth/login?provider=one")
	query := mixedUp.Query()
	query.Set("iss", w.providers[1].Issuer)
	assert.Equal(t, http.StatusBadRequest, u.get("/auth/callback/two?"+query.Encode()).status)
	assert.Contains(t, w.logged(), "another provider's redirect_uri")
	assert.Equal(t, http.StatusBadRequest, u.get("/auth/login?provider=three").status)

	b := w.NewBrowser()
	b.Address = "127.0.0.1"
	require.NoError(t, b.Login(0, reseal.Identity{Issuer: "local", Subject: "user1"}))
	u.jar.SetCookies(must(url.Parse(w.url)), b.NewRequest(http.MethodGet, "/", nil).Cookies())
	assert.Contains(t, u.get("/").body, "Choose", "a session of another issuer does not pass")
}

func TestAPrivateKeyAuthenticatesTheClient(t *testing.T) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	w := newWorld(t, oidc.Config{KeepTokens: true, Providers: []oidc.Provider{{PrivateKey: key, KeyID: "k1"}}}, reseal.Config{})
	p := w.providers[0]
	p.on("/token", func(_ http.ResponseWriter, r *http.Request) bool {
		var claims jwt.Claims
		token := must(jwt.ParseSigned(r.PostFormValue("client_assertion"), []jose.SignatureAlgorithm{jose.ES256}))
		expected := jwt.Expected{Issuer: "demo", Subject: "demo", AnyAudience: jwt.Audience{p.Issuer + "/token"}, Time: w.Now()}
		if token.Claims(&key.PublicKey, &claims) == nil && claims.Validate(expected) == nil && token.Headers[0].KeyID == "k1" && r.Header.Get("Authorization") == "" {
			r.SetBasicAuth(demoprovider.ClientID, demoprovider.ClientSecret)
		}
		return false
	})
	u := w.loggedIn()
	w.Advance(tokenLife)
	assert.NotEmpty(t, u.fetch("/token").Token)
}

func TestConfigNamesTheWrongField(t *testing.T) {
	m := newWorld(t, oidc.Config{}, reseal.Config{}).Node(0)
	for want, change := range map[string]func(*oidc.Config){
		"Config.URL":               func(c *oidc.Config) { c.URL = "/auth" },
		"Config.AfterLogout":       func(c *oidc.Config) { c.AfterLogout = "javascript:x" },
		"Config.LogoutWhenRevoked": func(c *oidc.Config) { c.LogoutWhenRevoked = true },
		"Config.Providers has 0":   func(c *oidc.Config) { c.Providers = nil },
		"Providers[0].Issuer":      func(c *oidc.Config) { c.Providers[0].Issuer = "http://idp.example.org" },
		"Providers[0].ClientID":    func(c *oidc.Config) { c.Providers[0].ClientID = "" },
		"Providers[0].Parameters":  func(c *oidc.Config) { c.Providers[0].Parameters = map[string]string{"nonce": "1"} },
		"Providers[0].BackChannel": func(c *oidc.Config) { c.Providers[0].BackChannel.MaxAge = -1 },
		"Providers[0].Name":        func(c *oidc.Config) { c.Providers = append(c.Providers, c.Providers[0]) },
	} {
		c := oidc.Config{URL: "https://app.example.org/auth", Providers: []oidc.Provider{{Issuer: "https://idp.example.org", ClientID: "app"}}}
		change(&c)
		_, err := oidc.New(m, c)
		assert.ErrorContains(t, err, want)
	}
}
