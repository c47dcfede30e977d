package gateway

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const forAll = "upstream: BACKEND\nallow: all\n"

func TestBackendGetsTheUserAndNeverTheClientsWord(t *testing.T) {
	c := newCluster(t, forAll+"headers: {X-Name: name, x-forwarded-groups: off}")
	b := c.browser()
	assert.Equal(t, "/page?a=1;b", b.logIn(publicURL+"/page?a=1;b", "user1").URI, "the login returns to the page")
	b.get("/?set=own%3D1")
	for range c.nodes {
		got := b.get("/", "X-Forwarded-User: admin", "X_Forwarded_Email: admin", "X-Forwarded-Groups: admins", "X-Forwarded-Proto: gopher", "Authorization: Basic own")
		assert.Equal(t, "app.example", got.Host)
		for name, want := range map[string][]string{
			"X-Forwarded-User": {"user1"}, "X-Forwarded-Email": {"user1@example.org"}, "X-Name": {"Demo user1"}, "X-Forwarded-Groups": nil, "X_forwarded_email": nil,
			"X-Forwarded-Proto": {"https"}, "X-Forwarded-Host": {"app.example"}, "Cookie": {"own=1"}, "Authorization": {"Basic own"},
		} {
			assert.Equal(t, want, got.Header[name], name)
		}
	}
	assert.Equal(t, "app.example", c.browser().get("https://10.0.0.1/", "Cookie: "+b.cookies()).Host, "an unknown host never reaches the backend")
}

func TestOnlyAPageIsSentToLogIn(t *testing.T) {
	b := newCluster(t, forAll).browser()
	assert.Equal(t, http.StatusSeeOther, b.get("/").status)
	assert.Equal(t, http.StatusUnauthorized, b.get("/", "Accept: application/json").status)
	assert.Equal(t, http.StatusUnauthorized, b.get("/", "Sec-WebSocket-Key: x").status)
	assert.Equal(t, http.StatusNotFound, b.get("/reseal/nothing").status)
	assert.Equal(t, http.StatusNotFound, b.get("/reseal/acs").status)
}

func TestRouteCanKeepTheBackendsCookiesInTheSession(t *testing.T) {
	c := newCluster(t, forAll+`routes: [{path: /kept, upstream: {backends: BACKEND, cookies: {keep: "*"}}}, {path: /kept/below, max_age: 1h}]`)
	b := c.user("user1")
	b.get("/kept?set=JSESSIONID%3D1%3BPath%3D/")
	assert.NotContains(t, b.cookies(), "JSESSIONID")
	assert.Equal(t, "JSESSIONID=1", b.get("/kept/below").Header.Get("Cookie"))
	assert.Empty(t, b.get("/").Header.Get("Cookie"))
}

func TestRules(t *testing.T) {
	for _, c := range []struct {
		name, allow, claims, provider string
		admitted                      bool
	}{
		{"group", "groups=staff", "", "", true},
		{"other group", "groups=Staff", "", "", false},
		{"one rule of several", "[groups=admins, subject=user1]", "", "", true},
		{"one value of several", "{groups: [admins, staff]}", "", "", true},
		{"every name of a rule", "{groups: staff, subject: user2}", "", "", false},
		{"domain in any case", "domain=EXAMPLE.org", "", "", true},
		{"subdomain", "domain=example.org", `{"email": "a@sub.example.org"}`, "", false},
		{"suffix", "domain=example.org", `{"email": "a@badexample.org"}`, "", false},
		{"two at signs", "domain=example.org", `{"email": "a@evil.example@example.org"}`, "", false},
		{"Kelvin sign", "domain=k.example", `{"email": "a@\u212a.example"}`, "", false},
		{"unverified domain", "domain=example.org", `{"email_verified": false}`, "", false},
		{"unverified address, by the claim's name", "email=user1@example.org", `{"email_verified": false}`, "", false},
		{"no word on it", "mail=user1@example.org", `{"email_verified": null}`, "", false},
		{"a claim named mail", "mail=admin@example.org", `{"mail": "admin@example.org"}`, "", false},
		{"verified as a string", "mail=user1@example.org", `{"email_verified": "true"}`, "", true},
		{"provider's own domain", "domain=example.org", `{"email_verified": null}`, "mail_domains: example.org", true},
		{"own domain, said to be unverified", "domain=example.org", `{"email_verified": false}`, "mail_domains: example.org", false},
		{"not the provider's domain", "domain=example.org", "", "mail_domains: other.example", false},
		{"another claim is not the verified one", "domain=example.org", `{"upn": "a@example.org"}`, "attributes: {mail: upn}", false},
		{"nested claim", "groups=ops", `{"realm": {"roles": ["ops"]}}`, "attributes: {groups: [none, realm.roles]}", true},
		{"claim from UserInfo", "name=Demo user1", "", "", true},
		{"a claim named subject", "subject=admin", `{"subject": "admin"}`, "", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			cl := newCluster(t, "upstream: BACKEND\nallow: "+c.allow+oneProvider+"    "+c.provider)
			cl.claims = func(claims map[string]json.RawMessage) {
				if c.claims != "" {
					assert.NoError(t, json.Unmarshal([]byte(c.claims), &claims))
				}
			}
			b := cl.user("user1")
			for range cl.nodes {
				if got := b.get("/"); c.admitted {
					assert.Equal(t, "user1", got.Header.Get("X-Forwarded-User"))
				} else {
					assert.Equal(t, http.StatusForbidden, got.status)
					assert.Contains(t, got.body, "You have no access")
				}
			}
		})
	}
}

func TestUnverifiedAddressIsNotPassedOnAndIsNamedInTheLog(t *testing.T) {
	c := newCluster(t, forAll)
	c.claims = func(claims map[string]json.RawMessage) { delete(claims, "email_verified") }
	got := c.user("user1").get("/")
	assert.Equal(t, "user1", got.Header.Get("X-Forwarded-User"))
	assert.NotContains(t, got.Header, "X-Forwarded-Email")
	assert.Contains(t, c.log.String(), "mail_domains")
}

func TestVerifiedFlagCountsOnlyForTheAddressBesideIt(t *testing.T) {
	for _, c := range []struct{ token, userInfo, want string }{
		{`{"email_verified": null}`, `{"email": "own@example.org", "email_verified": true}`, ""},
		{`{"email": null}`, `{"email": "boss@example.org", "email_verified": false}`, ""},
		{`{"email": null}`, `{"email": "boss@example.org"}`, ""},
		{`{"email_verified": null}`, `{"email": "user1@example.org", "email_verified": true}`, "user1@example.org"},
		{`{"email": null, "email_verified": null}`, `{"email": "own@example.org", "email_verified": true}`, "own@example.org"},
	} {
		cl := newCluster(t, forAll)
		cl.claims = func(claims map[string]json.RawMessage) { assert.NoError(t, json.Unmarshal([]byte(c.token), &claims)) }
		cl.provider.EditUserInfo = func(claims map[string]json.RawMessage) {
			assert.NoError(t, json.Unmarshal([]byte(c.userInfo), &claims))
		}
		got := cl.user("user1").get("/")
		assert.Equal(t, http.StatusOK, got.status)
		assert.Equal(t, c.want, got.Header.Get("X-Forwarded-Email"), c)
	}
}

const manyRoutes = forAll + `
routes:
  - {path: /, exact: true, public: true}
  - {path: /static/, public: true}
  - {path: /static/private}
  - {path: /admin, allow: subject=admin}
  - {path: /admin/reports, max_age: 1h}
  - {path: /admin/logo.png, public: true}
  - {path: /a(b), public: true}
  - {path: /Café/Über, allow: subject=admin}
`

func TestRuleMatchesEveryReadingOfAPath(t *testing.T) {
	const anyone, users, admins, nobody = 0, 1, 2, 3
	c := newCluster(t, manyRoutes)
	browsers := []*browser{c.browser(), c.user("user1"), c.user("admin")}
	for least, paths := range [][]string{
		anyone: {"/", "/?a=/admin", "/static", "/static/A%20b.css", "/static/a;v=1", "/static/100%25", "/admin/logo.png", "/a(b)/c"},
		users: {
			"/page", "/staticx", "/Static/a", "/%73tatic/a", "/static%2fa", "//static/a", "/;/static/a", "/static;x/a", "//",
			"/static/private/a", "/static/PRIVATE", "/static//private", "/static/%70rivate", "/administrator", "/x/admin", "/a..b", "/wiki/Special:Search",
		},
		admins: {
			"/admin", "/admin/", "/admin/reports/1", "/%61dmin", "/%2561dmin", "//admin", "/./admin", "/%2e/admin", "/ADMIN", "/admin;x/y", "/admin%3bx",
			"/;x/admin", "/;x%2fy/admin", "/%3bx%252fy/admin", "/admin%2fx", `/admin\x`, "/admin%5cx", "/admin.", "/admin%20", "/admin%09", "/admin#x", "/admin%3fx",
			"/admin::$INDEX_ALLOCATION/x", "/adm%C4%B1n", "/%EF%BD%81dmin", "/admin/Logo.png", "/admin/%6cogo.png",
			"//x/admin", "///x/admin", `/\x/admin`, "/%2fx/admin", "/%09/x/admin", "/ad%0amin",
			"/Caf%C3%A9/%C3%9Cber", "/caf%c3%a9/%C3%BCber", "/Cafe%CC%81/U%CC%88ber", "/Café/Über",
		},
		nobody: {
			"/static/../admin", "/static/%2e%2e/admin", "/static/..%2fadmin", "/static/..;/admin", `/static\..\admin`, "/static/%252e%252e/admin",
			"/static/..%20/admin", "/static/%E2%80%A5/admin", "/static/a;%2f..%2f..%2fadmin", "/admin%00", "/%2525252561dmin",
			"/static/.%09./admin", "/static/%c0%ae%c0%ae/admin", "/static/" + strings.Repeat("a", maxPath), "/static/" + strings.Repeat("\ufdfa", 100),
		},
	} {
		for _, path := range paths {
			for who, b := range browsers {
				proxied := b.get(path)
				asked := b.get(authPath, "X-Original-URI: "+path)
				assert.Equal(t, who >= least, proxied.status == http.StatusOK, "%s for browser %d: %d", path, who, proxied.status)
				assert.Equal(t, who >= least, asked.status == http.StatusOK, "%s for browser %d, by forward auth: %d", path, who, asked.status)
			}
		}
	}
}

func TestPublicRouteNamesOnlyUsersWhomTheRulesAdmit(t *testing.T) {
	c := newCluster(t, manyRoutes)
	for b, want := range map[*browser]string{c.browser(): "", c.user("user1"): "", c.user("admin"): "admin"} {
		assert.Equal(t, want, b.get("/admin/logo.png", "X-Forwarded-User: forged").Header.Get("X-Forwarded-User"))
		assert.Equal(t, []string{want}, b.get(authPath, "X-Forwarded-Uri: /admin/logo.png").header["X-Forwarded-User"])
	}
}

func TestEachHostHasItsOwnRoutesAndLogin(t *testing.T) {
	c := newCluster(t, forAll+"routes: [{host: Wiki.example, allow: subject=admin}, {host: docs.example, path: /manual, public: true}]")
	cookies := "Cookie: " + c.user("user1").cookies()
	for target, want := range map[string]int{
		"https://app.example/": 200, "https://wiki.example/": 403, "https://WIKI.example.:443/": 403, "https://docs.example/manual": 200, "https://docs.example/": 404,
	} {
		assert.Equal(t, want, c.browser().get(target, cookies).status, target)
	}
	assert.Contains(t, c.browser().get("https://wiki.example/").header.Get("Location"), "redirect_uri=https%3A%2F%2Fwiki.example%2Freseal%2Fcallback")
}

func TestRouteStepsUp(t *testing.T) {
	c := newCluster(t, forAll+"routes: [{path: /pay, level: 2}, {path: /pay/help, level: 0, max_age: off}, {path: /pay/now, pass_token: yes}]")
	b := c.user("user1")
	assert.Equal(t, http.StatusOK, b.get("/pay/help").status)
	assert.Equal(t, http.StatusSeeOther, b.get("/PAY").status)
	assert.Equal(t, "/pay/now", b.logIn(publicURL+"/pay/now", "user1").URI)
	assert.Contains(t, b.get("/reseal/session").body, `"level":2`)
	assert.Empty(t, b.get("/pay/NOW", "Authorization: Bearer own").Header.Get("Authorization"), "the backend may take it for the route with a token")
}

func TestTokenIsRefreshedOnceForParallelRequestsOnBothNodes(t *testing.T) {
	c := newCluster(t, forAll+"pass_token: true\nshare: sqlite:DIR/reseal.db")
	b := c.user("user1")
	first := b.get("/", "Authorization: Bearer own", "Connection: Authorization").Header.Get("Authorization")
	require.Regexp(t, `^Bearer \w{26}$`, first)
	c.wait(11 * time.Minute)
	cookies, tokens := b.cookies(), make([]string, 12)
	var requests sync.WaitGroup
	for i := range tokens {
		requests.Go(func() { tokens[i] = c.browser().get("/", "Cookie: "+cookies).Header.Get("Authorization") })
	}
	requests.Wait()
	assert.Regexp(t, `^Bearer \w{26}$`, tokens[0])
	for _, token := range tokens {
		assert.Equal(t, tokens[0], token)
	}
	assert.NotEqual(t, first, tokens[0])
	assert.Equal(t, 1, c.provider.Refreshes())
	assert.NotContains(t, c.log.String(), strings.TrimPrefix(first, "Bearer "))
}

func TestRevokedGrantEndsTheSession(t *testing.T) {
	c := newCluster(t, forAll+"pass_token: true")
	b := c.user("user1")
	b.get(c.provider.Issuer + "/logout")
	c.wait(11 * time.Minute)
	assert.Equal(t, http.StatusSeeOther, b.get("/").status)
	assert.Equal(t, http.StatusUnauthorized, b.get("/reseal/session").status)
}

func TestLogoutHoldsForACopyOnBothNodes(t *testing.T) {
	c := newCluster(t, forAll+"share: sqlite:DIR/reseal.db")
	b := c.user("user1")
	copied := "Cookie: " + b.cookies()
	assert.Contains(t, b.get(loggedOutPath).body, "You are logged in")
	assert.Equal(t, http.StatusForbidden, b.do(http.MethodPost, "/reseal/logout", "", false, "Sec-Fetch-Site: cross-site").status)
	assert.Contains(t, b.do(http.MethodPost, publicURL+"/reseal/logout", "", true).body, "You are logged out")
	for range c.nodes {
		assert.Eventually(t, func() bool {
			return c.browser().get("/reseal/session", copied).body == `{"error":"revoked"}`+"\n" && c.browser().get("/", copied).status == http.StatusSeeOther
		}, 10*time.Second, 10*time.Millisecond)
		c.turn.Add(1)
	}
	assert.Contains(t, c.log.String(), `msg="gateway: logged in"`)
}

func TestSessionRouteShowsNoToken(t *testing.T) {
	c := newCluster(t, forAll+"pass_token: true")
	got := c.user("<user>").get("/reseal/session")
	var report sessionReport
	require.NoError(t, json.Unmarshal([]byte(got.body), &report))
	assert.Equal(t, map[string][]string{"groups": {"staff"}, "mail": {"<user>@example.org"}}, report.Attributes)
	assert.Equal(t, 8*time.Hour, report.Expires.Sub(report.Created))
	assert.Contains(t, got.header.Get("Cache-Control"), "no-store")
	assert.JSONEq(t, `{"error": "none"}`, c.browser().get("/reseal/session").body)
}

func TestRefusalPageKeepsTheUsersNameAsText(t *testing.T) {
	page := newCluster(t, "upstream: BACKEND\nallow: subject=admin").user("<script>").get("/").body
	assert.Contains(t, page, "logged in as &lt;script&gt;@example.org")
}

func TestBackendThatIsDownGivesAPage(t *testing.T) {
	got := newCluster(t, "upstream: http://"+freeAddress(t)+"\nallow: all").user("user1").get("/")
	assert.Equal(t, http.StatusBadGateway, got.status)
	assert.Contains(t, got.body, "<h1>The application is unavailable")
}

func TestLoginDoesWithoutAnIDTokenThatHasNoRoom(t *testing.T) {
	c := newCluster(t, forAll+"routes: [{path: /pay, level: 2}]")
	c.claims = func(claims map[string]json.RawMessage) {
		claims["unused"] = json.RawMessage(`"` + strings.Repeat("x", 8000) + `"`)
	}
	b := c.user("user1")
	assert.Equal(t, "/pay", b.logIn(publicURL+"/pay", "user1").URI)
	assert.Contains(t, c.log.String(), "no room for its ID token")
}
