package shibboleth_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/shibboleth"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	fixture "github.com/reseal-go/reseal/internal/test/fixture/shibboleth"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
)

var (
	suffix       = shibcookie.Suffix("default", fixture.EntityID)
	idCookie     = shibcookie.IDPrefix + suffix
	sealedCookie = shibcookie.SealedPrefix + suffix

	quiet = slog.New(slog.DiscardHandler)
	user1 = reseal.Identity{Issuer: fixture.Issuer, Subject: "user1"}
)

func vectorKeys(t *testing.T) []*keys.Key {
	lines, _ := fixture.Vectors()
	list, err := keys.Parse([]byte(strings.Join(lines, "\n")))
	require.NoError(t, err)
	return list
}

// joined returns two nodes that have the vectors' keys and export.
func joined(t *testing.T, changes ...func(*reseal.Config)) *resealtest.Cluster {
	ring, err := keys.NewRing(vectorKeys(t), keys.WithLogger(quiet))
	require.NoError(t, err)
	config := reseal.Config{Keys: ring, PersistedAttributes: []string{"*"}, Logger: quiet}
	for _, change := range changes {
		change(&config)
	}
	require.NoError(t, shibboleth.Join(&config, shibboleth.SP{EntityID: fixture.EntityID, Export: true}))
	c := resealtest.NewCluster(2, config)
	t.Cleanup(c.Close)
	return c
}

func newBrowser(c *resealtest.Cluster, cookies map[string]string) *resealtest.Browser {
	b, w := c.NewBrowser(), httptest.NewRecorder()
	for name, value := range cookies {
		http.SetCookie(w, &http.Cookie{Name: name, Value: value})
	}
	b.Receive(w)
	b.Address = "127.0.0.1"
	return b
}

// holding sets the clock to a vector's time and returns its browser.
func holding(c *resealtest.Cluster, v fixture.Vector) *resealtest.Browser {
	c.Advance(v.ValidAt.Sub(c.Now()))
	return newBrowser(c, v.Cookies)
}

// theirs returns the Shibboleth cookies of a browser.
func theirs(b *resealtest.Browser) map[string]string {
	cookies := map[string]string{}
	for _, c := range b.NewRequest(http.MethodGet, "/", nil).Cookies() {
		if strings.HasPrefix(c.Name, "_shib") && c.Value != "" {
			cookies[c.Name] = c.Value
		}
	}
	return cookies
}

func accepted(t *testing.T, b *resealtest.Browser, node int) *reseal.Session {
	t.Helper()
	s, err := b.Session(node)
	require.NoError(t, err)
	return s
}

func refused(t *testing.T, b *resealtest.Browser, node int, cause error) {
	t.Helper()
	_, err := b.Session(node)
	require.ErrorIs(t, err, cause)
}

// sealed returns their cookies for a session with these WDDX members.
func sealed(key *keys.Key, expires time.Time, members string) map[string]string {
	id := fmt.Sprintf("_%032x", rand.Uint64())
	return map[string]string{idCookie: id, sealedCookie: shibcookie.Seal(key, expires,
		`<wddxPacket version="1.0" lowercase="no"><header/><data><struct name="`+id+`"><var name="version"><number>1</number></var>`+
			`<var name="application_id"><string>default</string></var>`+
			`<var name="expires"><string>`+expires.UTC().Format(time.RFC3339)+`</string></var>`+members+`</struct></data></wddxPacket>`)}
}

func TestVectors(t *testing.T) {
	_, vectors := fixture.Vectors()
	require.NotEmpty(t, vectors)
	for _, v := range vectors {
		t.Run(v.Name, func(t *testing.T) {
			c := joined(t)
			b := holding(c, v)
			for node := range 2 {
				s := accepted(t, b, node)
				assert.Equal(t, v.Recovered.Values(), s.Attributes())
				assert.Equal(t, v.Recovered.Issuer, s.Issuer())
				assert.Equal(t, v.Recovered.AuthnContext, s.AuthnContext())
				assert.Equal(t, "r6Yk0u3mZq1VbT8cXw2LhN5pJdE=", s.Subject())
				assert.Equal(t, "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent", s.SubjectFormat())
				assert.Equal(t, "_9f3c1a7be2d54086a1c47e90b35d2f68", s.SessionIndex())
				assert.Equal(t, []netip.Addr{netip.MustParseAddr(v.Recovered.Address)}, s.Addresses())
				assert.WithinDuration(t, v.Recovered.AuthnTime, s.AuthnTime(), 0)
				assert.WithinDuration(t, v.ValidAt, s.Created(), time.Second)
				assert.Equal(t, 8*time.Hour, s.Expires().Sub(s.Created()))
				assert.Empty(t, s.Note("saml.nameid"))
				assert.True(t, s.Recovered())
			}
			assert.Equal(t, v.Cookies, theirs(b))

			c.Advance(time.Hour)
			c.Restart(0)
			refused(t, b, 0, reseal.ErrIdle)
			c.Advance(7 * time.Hour)
			refused(t, newBrowser(c, v.Cookies), 1, reseal.ErrExpired)
		})
	}
}

func TestSessionLivesAndDiesWithTheKeyThatOpenedIt(t *testing.T) {
	_, vectors := fixture.Vectors()
	first := vectorKeys(t)[0]
	renamed, err := keys.NewKey("other", first.Material())
	require.NoError(t, err)
	for name, list := range map[string][]*keys.Key{
		"a newer key has its label": {first, keys.Generate("1")},
		"it has another label":      {keys.Generate("1"), renamed, keys.Generate("2")},
	} {
		t.Run(name, func(t *testing.T) {
			c := joined(t)
			require.NoError(t, c.Ring.Replace(list))
			b := holding(c, vectors[0])
			assert.Equal(t, first.ID(), accepted(t, b, 0).KeyID())
			require.NoError(t, c.Ring.Replace([]*keys.Key{keys.Generate("2")}))
			refused(t, b, 0, reseal.ErrUnknownKey)
			refused(t, holding(c, vectors[0]), 1, reseal.ErrUnknownKey)
		})
	}
}

func TestTimeOfLoginIsNeverGuessedLate(t *testing.T) {
	for name, tt := range map[string]struct{ authenticated, expires, want time.Duration }{
		"single sign-on":             {-5 * time.Hour, 8 * time.Hour, 0},
		"the issuer's clock is fast": {2 * time.Minute, 8 * time.Hour, 0},
		"the issuer sets an end":     {0, time.Hour, -3 * time.Minute},
		"both":                       {-9 * time.Hour, time.Hour, -7 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			c := joined(t)
			login := c.Now().Truncate(time.Second)
			cookies := sealed(vectorKeys(t)[0], login.Add(tt.expires),
				`<var name="authn_instant"><string>`+login.Add(tt.authenticated).UTC().Format(time.RFC3339)+`</string></var>`)
			s := accepted(t, newBrowser(c, cookies), 0)
			assert.Equal(t, tt.want, s.Created().Sub(login))
			assert.Equal(t, tt.expires, s.Expires().Sub(login))

			require.NoError(t, c.Node(1).LogoutSubject(t.Context(), s.Issuer(), s.Subject()))
			c.Advance(10 * time.Minute)
			refused(t, newBrowser(c, cookies), 1, reseal.ErrRevoked)
		})
	}
}

func TestSessionsWithoutANameIDAreDifferentSubjects(t *testing.T) {
	c := joined(t)
	var subjects [2]string
	for i := range subjects {
		cookies := sealed(vectorKeys(t)[0], c.Now().Add(time.Hour), "")
		s := accepted(t, newBrowser(c, cookies), 0)
		subjects[i] = s.Subject()
		assert.Equal(t, "none", s.SubjectFormat())
		assert.NotEqual(t, cookies[idCookie], subjects[i])
	}
	assert.NotEqual(t, subjects[0], subjects[1])
}

func TestStrayCookiesHideNoSession(t *testing.T) {
	_, vectors := fixture.Vectors()
	v, older := vectors[2], vectors[0]
	stray := idCookie + "=_0; " + sealedCookie + "=3%3AAAAA; " + idCookie + "=; \"=;;"
	for name, lines := range map[string][]string{
		"before":           {stray + v.Header()},
		"after":            {v.Header() + "; " + stray},
		"on other lines":   {stray, v.Header(), stray},
		"an older session": {older.Header(), v.Header(), older.Header()},
		"fallback only":    {strings.ReplaceAll(v.Header(), suffix, suffix+"_fgwars")},
	} {
		t.Run(name, func(t *testing.T) {
			c := joined(t)
			want := accepted(t, holding(c, v), 0).Handle()
			r := newBrowser(c, nil).NewRequest(http.MethodGet, "/", nil)
			r.Header["Cookie"] = lines
			c.Serve(1, r, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				s, err := c.Node(1).Session(r.Context())
				require.NoError(t, err)
				assert.Equal(t, want, s.Handle())
			}))
		})
	}
}

func TestARefusalNamesItsCause(t *testing.T) {
	const forged = "damaged or forged"
	key, expires, noise := vectorKeys(t)[0], time.Now().Add(8*time.Hour), make([]byte, 3500)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	good := sealed(key, expires, "")
	beside := func(value string) map[string]string {
		return map[string]string{idCookie: good[idCookie], sealedCookie: value}
	}
	value := func(s shibcookie.Session) string {
		s.ID, s.Key, s.Expires, s.Created = good[idCookie], key, expires, time.Now()
		text, err := s.Value()
		require.NoError(t, err)
		return text
	}
	photo := []shibcookie.Attribute{{ID: "photo", Values: []string{fmt.Sprintf("%x", noise)}}}
	for name, tt := range map[string]struct {
		cookies map[string]string
		want    string
	}{
		"no sealed cookie":    {map[string]string{idCookie: good[idCookie]}, "none of the persisted attributes"},
		"unusable content":    {beside(shibcookie.Seal(key, expires, "<other/>")), "authentic, but its content cannot be used"},
		"another session":     {beside(sealed(key, expires, "")[sealedCookie]), "another session"},
		"another application": {beside(value(shibcookie.Session{ApplicationID: "other"})), "another application ID"},
		"over the budget":     {beside(value(shibcookie.Session{ApplicationID: "default", Attributes: photo})), "too large to take over"},
		"over 8 KiB":          {beside("1%3A" + strings.Repeat("A", 9000)), "too large to take over"},
		"malformed":           {beside("unlabelled"), forged},
		"forged":              {beside(sealed(keys.Generate(key.Label()), expires, "")[sealedCookie]), forged},
	} {
		t.Run(name, func(t *testing.T) {
			var log bytes.Buffer
			events := make(chan reseal.Event, 1)
			c := joined(t, func(c *reseal.Config) {
				c.Logger, c.OnEvent = slog.New(slog.NewTextHandler(&log, nil)), func(e reseal.Event) { events <- e }
			})
			r := newBrowser(c, nil).NewRequest(http.MethodGet, "/", nil) // a browser would drop the large ones
			for name, value := range tt.cookies {
				r.AddCookie(&http.Cookie{Name: name, Value: value})
			}
			var err error
			c.Serve(0, r, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, err = c.Node(0).Session(r.Context()) }))
			require.Equal(t, "invalid", reseal.Reason(err))
			for _, text := range []string{err.Error(), (<-events).Err.Error(), log.String()} {
				assert.Contains(t, text, tt.want)
				assert.Equal(t, tt.want == forged, strings.Contains(text, "forged"))
				for _, secret := range tt.cookies {
					assert.NotContains(t, text, secret)
				}
			}
		})
	}
}

func TestExportedCookies(t *testing.T) {
	c := joined(t, func(c *reseal.Config) {
		c.PersistedAttributes, c.Remember.Lifetime = []string{"mail"}, 72*time.Hour
		c.Cookie = reseal.Cookie{Domain: "example.org", Path: "/app", SameSite: http.SameSiteStrictMode}
	})
	require.NoError(t, c.Ring.Replace(append(vectorKeys(t), keys.Generate("pending"))))
	id := user1
	id.Remember, id.Attributes = true, map[string][]string{"mail": {"m"}, "local": {"l"}}
	id.Notes = map[string][]string{"saml.nameid": {"", "sp", "alias"}, "other": {"x"}}
	b := newBrowser(c, nil)
	w := b.Get(0, "/app", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, err := c.Node(0).Login(r.Context(), id)
		require.NoError(t, err)
	}))
	assert.Contains(t, w.Header()["Set-Cookie"],
		idCookie+"="+theirs(b)[idCookie]+"; Path=/app; Domain=example.org; Max-Age=259201; HttpOnly; Secure; SameSite=Strict")

	b.Restart()
	ours, again := accepted(t, b, 0), accepted(t, newBrowser(c, theirs(b)), 1)
	assert.Equal(t, vectorKeys(t)[2].ID(), again.KeyID())
	assert.Equal(t, ours.Handle(), again.Handle())
	assert.Equal(t, ours.Created(), again.Created(), "though their lifetime is not this session's")
	assert.Equal(t, map[string][]string{"mail": {"m"}}, again.Attributes())
	assert.Equal(t, id.Notes["saml.nameid"], again.Note("saml.nameid"))
	assert.Empty(t, again.Note("other"))
}

func TestLoginFailsClearlyForWhatTheirCookieCannotHold(t *testing.T) {
	noise := make([]byte, 3000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for _, tt := range []struct {
		subject, name string
		values        []string
		want          string
	}{
		{"user1", "photo", []string{fmt.Sprintf("%x", noise)}, `too large for Shibboleth's cookie`},
		{"user1", "groups", strings.Fields(strings.Repeat("g ", 10_000)), `the largest part is attribute "groups"`},
		{"user1", "mail", []string{"a", ""}, `attribute "mail" has a value that is empty`},
		{"user1", "mail", []string{"a\x00b"}, "NUL"},
		{"user1", "aliases", []string{"eppn"}, "needs another name"},
		{"user1", "größe", []string{"1"}, "needs another name"},
		{"user\x01", "mail", []string{"m"}, "the identity has control characters"},
	} {
		b := newBrowser(joined(t), nil)
		require.NoError(t, b.Login(0, user1))
		before := theirs(b)
		err := b.Login(0, reseal.Identity{Subject: tt.subject, Attributes: map[string][]string{tt.name: tt.values}})
		require.ErrorContains(t, err, tt.want)
		if strings.Contains(tt.want, "large") {
			require.ErrorIs(t, err, reseal.ErrTooLarge)
		}
		assert.Equal(t, before, theirs(b))
		accepted(t, b, 0)
	}
}

func TestBothSetsOfCookiesStayWithinApachesLimit(t *testing.T) {
	c, random := joined(t), rand.New(rand.NewChaCha8([32]byte{}))
	id := reseal.Identity{Subject: "user1", Attributes: map[string][]string{}}
	for b := newBrowser(c, nil); b.Login(0, id) == nil; {
		assert.Less(t, len(b.NewRequest(http.MethodGet, "/", nil).Header.Get("Cookie")), 8000)
		id.Attributes["groups"] = append(id.Attributes["groups"], fmt.Sprintf("%x%x", random.Uint64(), random.Uint64()))
	}
	assert.Greater(t, len(id.Attributes["groups"]), 80)
}

func TestNoExportUnderALabelThatTheyGiveToAnotherKey(t *testing.T) {
	var log bytes.Buffer
	c := joined(t, func(c *reseal.Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
	require.NoError(t, c.Ring.Replace(append(vectorKeys(t), keys.Generate("3"))))
	b := newBrowser(c, nil)
	require.NoError(t, b.Login(0, user1))
	assert.Empty(t, theirs(b))
	accepted(t, b, 1)
	assert.Contains(t, log.String(), "not exported")
}

func TestJoinSaysWhatIsWrong(t *testing.T) {
	ring := joined(t).Ring
	for want, sp := range map[string]shibboleth.SP{
		"EntityID is missing":  {},
		"under a second":       {EntityID: "e", Lifetime: 28800},
		"makes no cookie name": {CookieName: "a;b"},
	} {
		require.ErrorContains(t, shibboleth.Join(&reseal.Config{Keys: ring}, sp), want)
	}
	sp, config := shibboleth.SP{EntityID: "e"}, reseal.Config{Keys: ring}
	require.ErrorContains(t, shibboleth.Join(&reseal.Config{}, sp), "Keys is missing")
	require.NoError(t, shibboleth.Join(&config, sp))
	require.ErrorContains(t, shibboleth.Join(&config, sp), "set already")
}
