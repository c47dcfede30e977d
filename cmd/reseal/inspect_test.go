package main

import (
	"context"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/shibboleth"
	"github.com/reseal-go/reseal/internal/core/textfile"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	fixture "github.com/reseal-go/reseal/internal/test/fixture/shibboleth"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
)

var user1 = reseal.Identity{Issuer: "idp", Subject: "user1", Attributes: map[string][]string{"mail": {"user1@example.org"}}}

// cluster starts a node in this process, on the shell's key file.
func (s *shell) cluster(c reseal.Config) *resealtest.Cluster {
	if s.read("keys") == "" {
		s.expect(exitOK, "", "keys init keys")
	}
	c.Keys, c.PersistedAttributes = s.ring(), []string{"*"}
	cluster := resealtest.NewCluster(1, c)
	s.t.Cleanup(cluster.Close)
	return cluster
}

func (s *shell) ring() *keys.Ring {
	ring, err := readRing(s.path("keys"))
	require.NoError(s.t, err)
	return ring
}

func (s *shell) database() store.Sessions {
	db, closer, err := shareurl.Open(s.t.Context(), "sqlite:"+s.path("db"), nil)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = closer.Close() })
	return db.(store.Sessions)
}

func headerOf(b *resealtest.Browser) string {
	return strings.Join(b.NewRequest(http.MethodGet, "/", nil).Header["Cookie"], "; ")
}

func logIn(t *testing.T, c *resealtest.Cluster, id reseal.Identity) *resealtest.Browser {
	b := c.NewBrowser()
	require.NoError(t, b.Login(0, id))
	return b
}

func TestVerdictFollowsTimeAddressAndSettings(t *testing.T) {
	s := newShell(t)
	header := headerOf(logIn(t, s.cluster(reseal.Config{Lifetime: day}), user1))
	for flags, want := range map[string][]string{
		"":                     {"accepted", "Logouts were not checked", "address was not checked", "mail (1 value)"},
		"--from 192.0.2.1:443": {"accepted"},
		"--from 192.0.2.9":     {"refused", "address (", "bound to 192.0.2.1, and the request is from 192.0.2.9"},
		"--from 192.0.2.9 --unreliable-network 192.0.2.0/24": {"accepted"},
		"--from 2001:db8::1":                  {"accepted", "Bound to       192.0.2.1\n"},
		"--from 2001:db8::1 --strict-address": {"refused", "address family"},
		"--at +61m":                           {"refused", "idle (", "idle timeout is 1h"},
		"--at +23h --idle-timeout off":        {"accepted"},
		"--at +9h --lifetime 8h":              {"refused", "lifetime of 8h"},
		"--at +25h":                           {"refused", "expired (", "lifetime of 1d"},
		"--at -1h":                            {"refused", "in the future"},
		"--at -1h --clock-skew 2h":            {"accepted"},
		"--at +20m --lock-after 10m":          {"refused", "locked ("},
	} {
		code := map[string]exitCode{"refused": exitNo}[want[0]]
		r := s.expect(code, header, "inspect --keys keys "+flags, append(want, "Subject        user1", "Key            1 (")...)
		assert.NotContains(t, r.all, "user1@example.org")
	}
}

func TestLastUseComesFromTheActivityCookie(t *testing.T) {
	s := newShell(t)
	c := s.cluster(reseal.Config{})
	b := logIn(t, c, user1)
	c.Advance(50 * time.Minute)
	_, err := b.Session(0)
	require.NoError(t, err)
	s.expect(exitOK, headerOf(b), "inspect --keys keys --at +100m",
		"Last use       "+showTime(c.Now()), "Idle from      "+showTime(c.Now().Add(time.Hour)))
}

func TestSaysWhyCookiesDoNotOpen(t *testing.T) {
	s := newShell(t)
	c := s.cluster(reseal.Config{})
	large := user1
	large.Attributes = map[string][]string{"blob": {""}}
	for range 110 {
		large.Attributes["blob"][0] += string(keys.Generate("1").Material())
	}
	header, other := headerOf(logIn(t, c, large)), headerOf(logIn(t, c, user1))
	id := regexp.MustCompile(`reseal=[\w-]+`)
	edit := func(pattern, with string) string { return regexp.MustCompile(pattern).ReplaceAllString(header, with) }

	type report struct {
		Cookies []struct {
			Bytes   int
			Session struct{ Attributes []attribute }
		}
	}
	got := decode[report](t, s.expect(exitOK, header, "inspect --keys keys --json")).Cookies[0]
	assert.Equal(t, len(header), got.Bytes)
	assert.InDelta(t, 110*32*4/3, got.Session.Attributes[0].Bytes, 20)

	for why, text := range map[string]string{
		"__Host-reseal.a1 is missing":     edit(`\.a1=`, "x="),
		"does not open under it":          edit(`(\.a1=.{8}).{4}`, "$1"),
		"is not base64":                   edit(`(\.a1=.{8}).`, "$1…"),
		"recovery cookie is malformed":    edit(`\.a0=.`, ".a0=x"),
		"There is no recovery cookie":     id.FindString(header),
		"ID cookie __Host-reseal is miss": edit(id.String(), "x=1"),
		"from another login":              edit(id.String(), id.FindString(other)),
		"were exchanged":                  strings.ReplaceAll(header, "-reseal", "-reseal.pre"),
	} {
		s.expect(exitNo, text, "inspect --keys keys", why)
	}
	s.expect(exitInput, "", "inspect --keys keys", "no cookie")
	s.expect(exitInput, "theme=dark; x.at=1", "inspect --keys keys", "browser sent none")
	s.expect(exitInput, strings.Repeat(" ", textfile.MaxSize)+header, "inspect --keys keys", "1 MiB")

	fingerprint := s.ring().Snapshot().Keys()[0].ID().String()
	s.expect(exitOK, "", "keys revoke keys 1")
	s.expect(exitNo, header, "inspect --keys keys", "unknown_key", "starts with "+fingerprint[:8])
}

func TestFindsAnyNameAndGuessesTheApplication(t *testing.T) {
	s := newShell(t)
	for want, c := range map[string]reseal.Config{
		"__Host-reseal-shop:": {Application: "shop"},
		"__Secure-sid:":       {Cookie: reseal.Cookie{Name: "sid", Domain: "example.org"}},
		"wiki:":               {Application: "wiki", Cookie: reseal.Cookie{Name: "wiki", PlainHTTP: true}},
	} {
		s.expect(exitOK, "a=b; "+headerOf(logIn(t, s.cluster(c), user1)), "inspect --keys keys", want)
	}
	odd := headerOf(logIn(t, s.cluster(reseal.Config{Application: "a.b", Cookie: reseal.Cookie{Name: "odd"}}), user1))
	s.expect(exitNo, odd, "inspect --keys keys", "--application")
	s.expect(exitOK, odd, "inspect --keys keys --application a.b")

	both := odd + "; " + headerOf(logIn(t, s.cluster(reseal.Config{}), user1))
	s.expect(exitOK, both, "inspect --keys keys", "odd: refused", "reseal: accepted")
	s.expect(exitNo, both, "inspect --keys keys --cookie-name odd")
}

func TestAnonymousRememberedAndBoundSessions(t *testing.T) {
	s := newShell(t)
	c := s.cluster(reseal.Config{Remember: reseal.Remember{Lifetime: 30 * day}})
	guest := c.NewBrowser()
	require.NoError(t, guest.Do(0, func(ctx context.Context, m *reseal.Manager) error {
		_, err := m.StartAnonymous(ctx)
		return err
	}))
	s.expect(exitOK, headerOf(guest), "inspect --keys keys", "__Host-reseal.pre: accepted", "anonymous")
	s.expect(exitNo, headerOf(guest), "inspect --keys keys --at +6m", "idle timeout is 5m")
	s.expect(exitNo, headerOf(guest)+"; reseal=x", "inspect --keys keys", ".pre: accepted", "ID cookie is malformed")

	remembered := user1
	remembered.Remember = true
	header := headerOf(logIn(t, c, remembered))
	s.expect(exitOK, header, "inspect --keys keys --lifetime 8h --at +6d", "Remembered")
	s.expect(exitNo, header, "inspect --keys keys --at +8d", "idle timeout is 7d")

	header = headerOf(logIn(t, s.cluster(reseal.Config{Channel: func(*http.Request) []byte { return []byte("right") }}), user1))
	s.expect(exitNo, header, "inspect --keys keys", "give --client-cert")
	for der, code := range map[string]exitCode{"right": exitOK, "wrong": exitNo} {
		s.write("pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: []byte(der)})))
		s.expect(code, header, "inspect --keys keys --client-cert pem")
	}
}

func TestReadsALastingGuestSessionWithKeysFromTheEnvironment(t *testing.T) {
	s := newShell(t)
	guest := s.cluster(reseal.Config{Anonymous: reseal.Anonymous{Remember: true, AnyAddress: true}}).NewBrowser()
	require.NoError(t, guest.Do(0, func(ctx context.Context, m *reseal.Manager) error {
		_, err := m.StartAnonymous(ctx)
		return err
	}))
	t.Setenv("RESEAL_KEYS", s.read("keys"))
	s.expect(exitOK, headerOf(guest), "inspect --at +20d", ".pre: accepted", "Remembered")
	s.expect(exitOK, strings.ReplaceAll(headerOf(guest), ".pre", ".pre2"), "inspect", ".pre2: accepted")
	s.expect(exitNo, headerOf(guest), "inspect --at +31d")
	s.expect(exitNo, headerOf(guest), "inspect --from 203.0.113.9")
	s.expect(exitOK, headerOf(guest), "inspect --from 203.0.113.9 --anonymous-any-address")
}

func TestUsersTextIsEscapedAndNotesStayHidden(t *testing.T) {
	const text = "é\n\x1b[2J\u009b\u202e\U000e0041"
	s := newShell(t)
	s.secrets = []string{"backend-cookie"}
	header := headerOf(logIn(t, s.cluster(reseal.Config{}), reseal.Identity{
		Issuer: "\xff", Subject: text, Attributes: map[string][]string{text: {text}}, Notes: map[string][]string{"jar": s.secrets},
	}))
	r := s.expect(exitOK, header, "inspect --keys keys --values", `"\xff"`, "jar")
	assert.Equal(t, 3, strings.Count(r.stdout, `"é\n\x1b[2J\u009b\u202e\U000e0041"`))

	type report struct {
		Cookies []struct{ Session struct{ Subject string } }
	}
	assert.Equal(t, text, decode[report](t, s.expect(exitOK, header, "inspect --keys keys --values --json")).Cookies[0].Session.Subject)
}

func TestShowsTheWritesOfPatchCookies(t *testing.T) {
	s := newShell(t)
	c := s.cluster(reseal.Config{})
	b := logIn(t, c, user1)
	late := lateWrite(t, c, b)
	c.Restart(0)
	require.NoError(t, b.With(0, func(s *reseal.Session) error { return s.Set("team", "blue") }))
	b.Receive(late)

	r := s.expect(exitOK, headerOf(b), "inspect --keys keys --values",
		"blue", "dark", "2 patch cookies", "note v, the versions", count(len(headerOf(b)), "byte"))
	assert.Equal(t, 1, strings.Count(r.stdout, "Kind"), "all are the cookies of one session")
}

func TestSpareStandsInForAReplacedRecoveryCookie(t *testing.T) {
	s := newShell(t)
	c := s.cluster(reseal.Config{})
	b := logIn(t, c, user1)
	late := lateWrite(t, c, b)
	require.NoError(t, b.Logout(0))
	require.NoError(t, b.Login(0, reseal.Identity{Subject: "user2"}))
	b.Receive(late)

	r := s.expect(exitOK, headerOf(b), "inspect --keys keys --values", "Subject        user2", "__Host-reseal.s stands in")
	assert.NotContains(t, r.all, "dark")
	s.expect(exitNo, strings.Replace(headerOf(b), ".s=", "x=", 1), "inspect --keys keys", "from another login")
}

// lateWrite returns a response that the browser has yet to get.
func lateWrite(t *testing.T, c *resealtest.Cluster, b *resealtest.Browser) *httptest.ResponseRecorder {
	return b.Copy().Get(0, "/", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		s, err := c.Node(0).Session(r.Context())
		require.NoError(t, err)
		require.NoError(t, s.Set("theme", "dark"))
	}))
}

func TestReadsAStoredSessionAndLeavesItAlone(t *testing.T) {
	s := newShell(t)
	db := s.database()
	s.expect(exitOK, "", "keys init keys")
	c := resealtest.NewCluster(1, reseal.Config{Keys: s.ring(), DisableRecovery: true, Storage: reseal.Storage{Store: db}})
	defer c.Close()
	header := headerOf(logIn(t, c, user1))
	before, err := liveRows(t.Context(), db)
	require.NoError(t, err)
	require.Len(t, before, 1)

	const line = "inspect --keys keys --share sqlite:db --store-sessions "
	s.expect(exitNo, header, "inspect --keys keys", "--store-sessions")
	s.expect(exitOK, header, line+"--values --at +50m --from 2001:db8::1", "user1@example.org")
	s.expect(exitNo, header, line+"--at +61m", "idle (", "user1")
	after, err := liveRows(t.Context(), db)
	require.NoError(t, err)
	assert.Equal(t, before, after)
}

func TestReadsShibbolethsCookies(t *testing.T) {
	s := newShell(t)
	lines, vectors := fixture.Vectors()
	s.write("keys", strings.Join(lines, "\n")+"\n")
	for _, v := range vectors {
		s.expect(exitOK, v.Header(), "inspect --keys keys --from 127.0.0.1 --at "+showTime(v.ValidAt), fixture.Issuer, "eppn (1 value)")
	}
	v := vectors[0]
	line := "inspect --keys keys --at " + showTime(v.ValidAt)
	s.expect(exitOK, `curl ^"/^" -b ^"`+strings.ReplaceAll(v.Header(), "%", "^%^")+`^"`, line+" --values", v.Recovered.Values()["eppn"][0])
	s.expect(exitNo, v.Header(), line+" --from 192.0.2.1", "bound to 127.0.0.1")
	s.expect(exitNo, v.Header(), "inspect --keys keys --at "+showTime(v.ValidAt.Add(9*time.Hour)), "expired (", fixture.Issuer)
	s.expect(exitNo, strings.Replace(v.Header(), "_shibsealed_", "x", 1), line, "_shibsealed_ cookie is missing")
	s.expect(exitOK, "", "keys revoke keys 1")
	s.expect(exitNo, v.Header(), line, "unknown_key")
}

func TestLinkedSessionIsJudgedByOurCookies(t *testing.T) {
	s := newShell(t)
	s.expect(exitOK, "", "keys init keys")
	config := reseal.Config{Keys: s.ring()}
	require.NoError(t, shibboleth.Join(&config, shibboleth.SP{EntityID: fixture.EntityID, Export: true}))
	b := logIn(t, s.cluster(config), user1)
	s.expect(exitOK, headerOf(b), "inspect --keys keys", "__Host-reseal: accepted", "Linked", "_shibsession_")
	require.NoError(t, b.With(0, (*reseal.Session).Lock))
	s.expect(exitNo, headerOf(b), "inspect --keys keys", "The application locked it")
}
