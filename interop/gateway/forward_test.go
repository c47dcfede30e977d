package gateway

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/ontop/headertext"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/interop/testbrowser"
)

func TestForwardAuth(t *testing.T) {
	throughEachProxy(t, variant{}, func(t *testing.T, s *site) {
		for name, test := range map[string]func(*testing.T, *site){
			"a browser chooses a provider, returns and logs out": browserLogsInAndOut,
			"the backend gets our identity and not the client's": identityIsOurs,
			"the backend gets its own credentials and not ours":  credentialsAreItsOwn,
			"rules hold however a request is described":          rulesHold,
			"clients cannot ask":                                 clientsCannotAsk,
			"a session has several chunks":                       largeSessionWorks,
			"cookies to set outrank cookies to delete":           cookiesToSetComeFirst,
			"the backend's answers pass":                         answersPass,
			"no shared cache may store a user's response":        responsesArePrivate,
			"forms and WebSockets pass only in a session":        formsAndSocketsPass,
		} {
			t.Run(name, func(t *testing.T) { test(t, s) })
		}
		s.assertBothServed("/reseal/auth")

		t.Run("nothing passes without a gateway", func(t *testing.T) {
			c := s.login(t, "ann")
			s.nodes[0].Kill()
			for range 3 {
				assert.Equal(t, "ann", c.see(s.url+"/").user(), "one node is enough")
			}
			s.nodes[1].Kill()
			before := s.backend.requests.Load()
			for _, path := range []string{"/", "/open"} {
				assert.GreaterOrEqual(t, c.get(s.url+path).status, http.StatusInternalServerError)
			}
			assert.Equal(t, before, s.backend.requests.Load())
		})
	})
}

func browserLogsInAndOut(t *testing.T, s *site) {
	const target = "/wiki/a%2Fb%20c?p=x.git;a=log&q=1%262"
	b := testbrowser.New(t)
	assert.Equal(t, http.StatusUnauthorized, b.Visit(s.url+target))
	assert.Regexp(t, `staff\s+guests`, b.Text("body"))
	b.Click(`a[href*="provider=guests"]`)
	require.Equal(t, http.StatusOK, b.Click("#login"))
	seen := parseEcho(t, b.Text("pre"))
	assert.Equal(t, []string{target, "user1"}, []string{seen.Target, seen.user()})
	assert.NotContains(t, []string{"", s.staff.Issuer}, seen.Header.Get("X-Forwarded-Issuer"))

	copied := cookiesOf(b)
	assert.Equal(t, http.StatusForbidden, b.Visit(s.url+"/admin"))
	assert.Equal(t, "You have no access", b.Text("h1"))
	b.Press("button")
	assert.Equal(t, "You are logged out", b.Await("h1"))
	s.awaitRefusal(copied, "revoked")
	assert.Equal(t, http.StatusUnauthorized, newClient(t).get(s.url+"/", "Cookie", copied).status)
}

func identityIsOurs(t *testing.T, s *site) {
	names := []string{"X-Forwarded-User", "X-Forwarded-Email", "X-Forwarded-Groups", "X-Forwarded-Issuer"}
	identityIn := func(e echo) []string {
		values := []string{}
		for _, ours := range names {
			for name, lines := range e.Header {
				if headertext.Alike(name, ours) {
					values = append(values, lines...)
				}
			}
		}
		return values
	}
	forged := func(spell func(string) string) (headers []string) {
		for _, name := range names {
			headers = append(headers, spell(name), "forged", spell(name), "twice")
		}
		return headers
	}
	ann := []string{"ann", "ann@example.org", "staff", s.staff.Issuer}
	for _, c := range []struct {
		client *client
		path   string
		want   []string
	}{
		{s.login(t, "ann"), "/", ann},
		{s.login(t, "ann"), "/open", ann},
		{s.login(t, "bare"), "/", []string{"bare", s.staff.Issuer}},
		{s.login(t, "{env.HOME}$host"), "/", []string{"{env.HOME}$host", "{env.HOME}$host@example.org", "staff", s.staff.Issuer}},
		{newClient(t), "/open", []string{}},
	} {
		for _, headers := range [][]string{
			nil, forged(strings.Clone), forged(strings.ToUpper),
			{"Connection", strings.Join(names, ", ")}, {"Connection", "close", "Connection", "Upgrade, " + names[0]},
		} {
			assert.Equal(t, c.want, identityIn(c.client.see(s.url+c.path, headers...)), "%s with %q", c.path, headers)
		}
		for _, mark := range []string{"_", "."} { // nginx drops these, and Caddy passes them to the gateway.
			a := c.client.get(s.url+c.path, forged(strings.NewReplacer("-", mark).Replace)...)
			if a.status != http.StatusForbidden {
				assert.Equal(t, c.want, identityIn(parseEcho(t, a.body)), "%s with %s", c.path, mark)
			}
		}
	}
}

func credentialsAreItsOwn(t *testing.T, s *site) {
	session := s.login(t, "ann").cookies(s.url)
	var ours []string
	for pair := range strings.SplitSeq(session, "; ") {
		if strings.HasPrefix(pair, "reseal") {
			ours = append(ours, pair)
		}
	}
	session = strings.Join(ours, "; ")
	for _, path := range []string{"/", "/open"} {
		seen := newClient(t).see(s.url+path, "Cookie", session)
		assert.Equal(t, "ann", seen.user())
		assert.NotContains(t, seen.Header, "Cookie")
		assert.NotContains(t, seen.Header, "Authorization")

		seen = newClient(t).see(s.url+path, "Cookie", `a={env.HOME}; `+session+`; b="1,2"`, "Authorization", "Basic b3du")
		assert.Equal(t, []string{`a={env.HOME}; b="1,2"`}, seen.Header["Cookie"])
		assert.Equal(t, []string{"Basic b3du"}, seen.Header["Authorization"])
	}
	token := newClient(t).see(s.url+"/api", "Cookie", session, "Authorization", "Basic b3du").Header.Get("Authorization")
	assert.Equal(t, http.StatusOK, newClient(t).get(s.staff.Issuer+"/userinfo", "Authorization", token).status)
}

func rulesHold(t *testing.T, s *site) {
	ann, admin, stranger := s.login(t, "ann"), s.login(t, "admin"), newClient(t)
	for _, path := range []string{"/admin", "/admin/x?/open", "/%61dmin", "//admin", "/ADMIN", "/admin;x", "/%2561dmin", "/./admin", "/admin%2Fx"} {
		assert.Equal(t, http.StatusForbidden, ann.get(s.url+path).status, path)
		assert.Equal(t, path, admin.see(s.url+path).Target)
	}
	before := s.backend.requests.Load()
	for _, path := range []string{"/open/../admin", "/open/%2e%2e/admin", "/open/..%2Fadmin", "/open/..;/admin", "/open/..%5Cadmin"} {
		assert.Equal(t, http.StatusBadRequest, ann.get(s.url+path).status, path)
	}
	for _, path := range []string{"/%6Fpen", "/opener", "/OPEN"} {
		assert.Equal(t, http.StatusUnauthorized, stranger.get(s.url+path).status, path)
	}
	for _, headers := range [][]string{
		{"X-Forwarded-Uri", "/open"}, {"X-Original-URI", "/open"}, {"X-Forwarded-Uri", "/open", "X-Original-URI", "/open"},
		{"X-Original-URI", "/open", "Connection", "X-Forwarded-Uri, X-Forwarded-Host"},
		{"X-Forwarded-Host", "open.localhost"},
	} {
		assert.Equal(t, http.StatusUnauthorized, stranger.get(s.url+"/admin", headers...).status, headers)
		assert.Equal(t, http.StatusForbidden, ann.get(s.url+"/admin", headers...).status, headers)
	}
	stranger.get(s.url+"/admin", "Host", "open.localhost") // Caddy has no such site, and nginx takes its default.
	assert.Equal(t, before, s.backend.requests.Load())

	seen := ann.see(s.url+"/", "X-Forwarded-For", "192.0.2.1", "X-Forwarded-Host", "open.localhost", "X-Original-Method", "PUT", "X-Forwarded-Method", "PATCH")
	assert.Equal(t, []string{"127.0.0.1"}, seen.Header["X-Forwarded-For"])
	assert.Regexp(t, `^127\.0\.0\.1`, seen.Header.Get("X-Forwarded-Host"))
}

func clientsCannotAsk(t *testing.T, s *site) {
	c := s.login(t, "ann")
	question := []string{"Sec-Reseal-Auth", "8", "X-Forwarded-Uri", "/api", "X-Forwarded-Host", "127.0.0.1"}
	require.NotEmpty(t, c.get(s.nodes[0].url()+"/reseal/auth", question...).header.Get("Authorization"), "a node would answer")
	for _, route := range []string{"auth", "refused"} {
		assert.Equal(t, http.StatusNotFound, c.get(s.url+"/reseal/"+route, question...).status)
		for _, spelling := range []string{
			"/reseal/NAME", "/reseal/NAME?x", "/reseal/NAME/", "/reseal%2FNAME", "/%72eseal/NAME", "//reseal/NAME", "/reseal//NAME",
			"/reseal/./NAME", "/reseal/x/../NAME", "/open/../reseal/NAME", "/RESEAL/NAME", "/reseal/NAME;x", "/reseal/NAME%0A",
		} {
			for _, name := range []string{route, strings.NewReplacer("a", "%61", "r", "%72").Replace(route)} {
				path := strings.Replace(spelling, "NAME", name, 1)
				a := c.get(s.url+path, question...)
				assert.NotEqual(t, http.StatusTemporaryRedirect, a.status, path)
				assert.NotContains(t, a.header, "Authorization", path)
			}
		}
	}
}

func largeSessionWorks(t *testing.T, s *site) {
	c := s.login(t, "large")
	require.Regexp(t, `reseal\.[ab]1=`, c.cookies(s.url))
	for range 4 {
		assert.Equal(t, strings.Join(manyGroups(), ","), c.see(s.url+"/api").Header.Get("X-Forwarded-Groups"))
	}
}

func cookiesToSetComeFirst(t *testing.T, s *site) {
	c := s.withoutRecoveryCookie(t, s.login(t, "large"))
	var stale []*http.Cookie
	for i := range 12 {
		stale = append(stale, &http.Cookie{Name: "reseal.w" + strconv.Itoa(1000+i), Value: "stale"})
	}
	c.Jar.SetCookies(&url.URL{Scheme: "http", Host: s.front}, stale)
	lines := c.get(s.url + "/").header["Set-Cookie"]
	slices.Sort(lines)
	assert.Len(t, slices.Compact(lines), 8, "the recipe copies as many as it asks for")
	assert.Regexp(t, `reseal\.[ab]0=`, c.cookies(s.url))
	c.get(s.url + "/")
	assert.NotContains(t, c.cookies(s.url), "stale")
}

func answersPass(t *testing.T, s *site) {
	for _, status := range []string{"200", "401", "403", "500"} {
		c := s.login(t, "ann") // The first page deletes a cookie of the login's.
		a := c.get(s.url + "/?" + url.Values{"status": {status}, "header": {"Set-Cookie:a=1", "Set-Cookie:b=2", "WWW-Authenticate:Own"}}.Encode())
		assert.Equal(t, status, strconv.Itoa(a.status))
		assert.Equal(t, "ann", parseEcho(t, a.body).user())
		assert.Equal(t, "Own", a.header.Get("WWW-Authenticate"))
		assert.Subset(t, a.header["Set-Cookie"], []string{"a=1", "b=2"})
		for _, line := range a.header["Set-Cookie"] {
			assert.Regexp(t, `^(a|b|reseal[\w.]*)=`, line)
		}
		assert.True(t, setsOurCookie(a), "beside %q", a.header["Set-Cookie"])
	}
}

func setsOurCookie(a answer) bool {
	return slices.ContainsFunc(a.header["Set-Cookie"], func(line string) bool { return strings.HasPrefix(line, "reseal") })
}

func responsesArePrivate(t *testing.T, s *site) {
	forCDNs := []string{"Cdn-Cache-Control", "Cloudflare-Cdn-Cache-Control", "Edge-Control", "Surrogate-Control", "X-Accel-Expires"}
	query := url.Values{"header": {"Cache-Control:public, max-age=600", "Vary:Accept"}}
	if s.proxy == "caddy" { // nginx 1.22 cannot pass early hints.
		query.Set("early", "103")
	}
	for _, name := range forCDNs {
		query.Add("header", name+":max-age=600")
	}
	list := func(a answer, name string) []string {
		words := strings.Fields(strings.ReplaceAll(strings.Join(a.header[name], " "), ",", " "))
		slices.Sort(words)
		return slices.Compact(words)
	}
	for _, path := range []string{"/", "/open"} {
		c := s.login(t, "ann")
		if path == "/open" { // Only a guard deletes the login's cookie, but any page mends the session's.
			c = s.withoutRecoveryCookie(t, c)
		}
		a := c.get(s.url + path + "?" + query.Encode())
		require.True(t, setsOurCookie(a), path)
		assert.Subset(t, list(a, "Cache-Control"), []string{"private", "no-store"}, path)
		for _, name := range forCDNs {
			assert.NotContains(t, a.header, name, path)
		}

		a = c.get(s.url + path + "?" + query.Encode())
		require.False(t, setsOurCookie(a), path)
		assert.ElementsMatch(t, []string{"private", "public", "max-age=600"}, list(a, "Cache-Control"), path)
		assert.Subset(t, list(a, "Vary"), []string{"Accept", "Cookie"}, path)
	}
	assert.Equal(t, []string{"public, max-age=600"}, newClient(t).get(s.url + "/open?" + query.Encode()).header["Cache-Control"])
}

// withoutRecoveryCookie has both nodes cache a session, and then drops its first chunk.
func (s *site) withoutRecoveryCookie(t *testing.T, c *client) *client {
	for _, n := range s.nodes {
		require.Equal(t, http.StatusOK, c.get(n.url()+"/reseal/session").status)
	}
	c.Jar.SetCookies(&url.URL{Scheme: "http", Host: s.front}, []*http.Cookie{{Name: "reseal.a0", MaxAge: -1}, {Name: "reseal.b0", MaxAge: -1}})
	return c
}

func formsAndSocketsPass(t *testing.T, s *site) {
	c := s.login(t, "ann")
	for _, form := range []string{"a=1", "a=" + strings.Repeat("x", 2<<20)} {
		seen := parseEcho(t, c.post(s.url+"/save", form).body)
		assert.Equal(t, []string{http.MethodPost, "ann"}, []string{seen.Method, seen.user()})
		assert.True(t, form == seen.Body, "%d bytes of %d", len(seen.Body), len(form))
	}
	_, handshake := openSocket(t, s.url+"/socket", c.cookies(s.url))
	assert.Equal(t, "ann", handshake.user())

	before, stranger := s.backend.requests.Load(), newClient(t)
	a := stranger.post(s.url+"/save", "a=1", "Referer", s.url+"/edit")
	assert.Contains(t, a.body, "return=%2Fedit", "a login returns to the form")
	a = stranger.get(s.url+"/socket", "Connection", "Upgrade", "Upgrade", "websocket", "Sec-WebSocket-Key", "AAAAAAAAAAAAAAAAAAAAAA==", "Sec-WebSocket-Version", "13")
	assert.Equal(t, http.StatusUnauthorized, a.status)
	assert.Empty(t, a.header["Set-Cookie"], "no login starts")
	assert.Equal(t, before, s.backend.requests.Load())
}

func TestForwardAuthOverHTTPSWithOneProvider(t *testing.T) {
	throughEachProxy(t, variant{oneProvider: true, https: true}, func(t *testing.T, s *site) {
		const target = "/wiki?a=1&b=%26"
		c := newClient(t).following()
		c.Transport = s.transport
		form := c.get(s.url + target)
		require.True(t, strings.HasPrefix(form.url, s.staff.Issuer), form.url)
		seen := parseEcho(t, c.post(form.url, "user=ann").body)
		assert.Equal(t, []string{target, "ann"}, []string{seen.Target, seen.user()})
		assert.NotContains(t, c.see(s.url+"/", "X-Forwarded-Issuer", "forged").Header, "X-Forwarded-Issuer", "which the approval lacks")
		assert.Contains(t, c.cookies(s.url), "__Host-reseal=")
		assert.NotContains(t, seen.Header.Get("Cookie"), "reseal")
		assert.Equal(t, "https", seen.Header.Get("X-Forwarded-Proto"))
	})
}

func TestForwardAuthKeepsAUserActiveOnTheOtherNode(t *testing.T) {
	const idleTimeout = 5 * time.Second
	throughEachProxy(t, variant{session: "idle_timeout: " + idleTimeout.String(), oneNode: true}, func(t *testing.T, s *site) {
		absent, active := s.login(t, "bob"), s.login(t, "ann")
		for end := time.Now().Add(idleTimeout + time.Second/2); time.Now().Before(end); time.Sleep(5 * tick) {
			require.Equal(t, "ann", active.see(s.url+"/").user())
		}
		other := s.nodes[1].url() + "/reseal/session"
		assert.Equal(t, http.StatusOK, active.get(other).status)
		assert.JSONEq(t, `{"error": "idle"}`, absent.get(other).body)
	})
}

func TestForwardAuthRefreshesOnceUnderParallelRequests(t *testing.T) {
	throughEachProxy(t, variant{tokenLife: 2 * time.Second}, func(t *testing.T, s *site) {
		c := s.login(t, "large")
		tokens := map[string]bool{c.see(s.url + "/api").Header.Get("Authorization"): true}
		// The provider revokes the grant if a refresh token comes twice.
		burst := func() {
			var answers [8]answer
			var errs [len(answers)]error
			var group sync.WaitGroup
			for i := range answers {
				group.Go(func() { answers[i], errs[i] = c.send(http.MethodGet, s.url+"/api", "") })
			}
			group.Wait()
			for i, a := range answers {
				require.NoError(t, errs[i])
				require.Equal(t, http.StatusOK, a.status, a.body)
				tokens[parseEcho(t, a.body).Header.Get("Authorization")] = true
			}
		}
		burstUntil := func(refreshes int) {
			for end := time.Now().Add(testproc.Patience); s.staff.Refreshes() < refreshes; time.Sleep(5 * tick) {
				require.True(t, time.Now().Before(end), "no refresh")
				burst()
			}
			burst()
		}
		burstUntil(2)
		assert.GreaterOrEqual(t, len(tokens), 3)

		// Now only the cookies hold the refresh token that is not spent.
		s.nodes[0].Kill()
		s.nodes[1].Restart()
		s.nodes[0].Restart()
		s.await("/readyz", `"ok"`)
		burstUntil(s.staff.Refreshes() + 1)
		assert.NotContains(t, tokens, "")
	})
}
