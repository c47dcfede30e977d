package core

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
)

const theirCookie = "theirs"

// A tableBridge is another system whose cookie names a row of a table.
type tableBridge struct {
	*resealtest.Cluster
	sessions map[string]reseal.Foreign
	exports  bool
	failure  error // of Open and Export
}

func newTableBridge(t *testing.T, config reseal.Config) *tableBridge {
	o := &tableBridge{sessions: map[string]reseal.Foreign{}}
	config.Bridge = o
	o.Cluster = newCluster(t, 2, config)
	return o
}

func (o *tableBridge) Find(r *http.Request) string {
	if c, err := r.Cookie(theirCookie); err == nil {
		return c.Value
	}
	return ""
}

func (o *tableBridge) Open(r *http.Request) (reseal.Foreign, error) {
	f, ok := o.sessions[o.Find(r)]
	if !ok {
		return f, errors.New("no session " + o.Find(r))
	}
	return f, o.failure
}

func (o *tableBridge) Export(f reseal.Foreign) (string, []*http.Cookie, error) {
	if !o.exports {
		return "", nil, nil
	}
	name := o.add(f)
	return name, []*http.Cookie{{Name: theirCookie, Value: name}}, o.failure
}

func (o *tableBridge) Clear(r *http.Request) []*http.Cookie {
	if o.Find(r) == "" {
		return nil
	}
	return []*http.Cookie{{Name: theirCookie, MaxAge: -1}}
}

func (o *tableBridge) add(f reseal.Foreign) string {
	name := fmt.Sprint("secret", len(o.sessions))
	o.sessions[name] = f
	return name
}

// login logs b in on the other system.
func (o *tableBridge) login(b *resealtest.Browser, id reseal.Identity, changes ...func(*reseal.Foreign)) *resealtest.Browser {
	id.NotOnOrAfter = o.Now().Add(24 * time.Hour)
	f := reseal.Foreign{Identity: id, Created: o.Now(), Linked: true}
	for _, change := range changes {
		change(&f)
	}
	return giveTheirs(b, o.add(f))
}

// giveTheirs sets the other system's cookie, or deletes it for "".
func giveTheirs(b *resealtest.Browser, name string) *resealtest.Browser {
	w, c := httptest.NewRecorder(), &http.Cookie{Name: theirCookie, Value: name}
	if name == "" {
		c.MaxAge = -1
	}
	http.SetCookie(w, c)
	b.Receive(w)
	return b
}

func oneWay(f *reseal.Foreign) { f.Linked = false }

func TestForeignSessionPassesEveryCheck(t *testing.T) {
	for name, tt := range map[string]struct {
		change func(*reseal.Foreign)
		want   error
	}{
		"past our lifetime": {func(f *reseal.Foreign) { f.Created = f.Created.Add(-8 * time.Hour) }, reseal.ErrExpired},
		"past its own end":  {func(f *reseal.Foreign) { f.Identity.NotOnOrAfter = f.Created }, reseal.ErrExpired},
		"from the future":   {func(f *reseal.Foreign) { f.Created = f.Created.Add(time.Hour) }, reseal.ErrNoSession},
		"another address":   {func(f *reseal.Foreign) { f.Addresses = []netip.Addr{netip.MustParseAddr("192.0.2.9")} }, reseal.ErrAddress},
		"an unknown key":    {func(f *reseal.Foreign) { f.Key = keys.Generate("9").ID() }, reseal.ErrUnknownKey},
		"no subject":        {func(f *reseal.Foreign) { f.Identity.Subject = "" }, reseal.ErrInvalid},
		"no end":            {func(f *reseal.Foreign) { f.Identity.NotOnOrAfter = time.Time{} }, reseal.ErrInvalid},
		"too large":         {func(f *reseal.Foreign) { f.Identity = with(f.Identity, "a", noise(1, 9000)) }, reseal.ErrInvalid},
		"subject logout":    {func(f *reseal.Foreign) { f.Identity.Subject = "user2" }, reseal.ErrRevoked},
		"index logout":      {func(f *reseal.Foreign) { f.Identity.SessionIndex = "i1" }, reseal.ErrRevoked},
	} {
		t.Run(name, func(t *testing.T) {
			o := newTableBridge(t, reseal.Config{PersistedAttributes: all})
			require.NoError(t, o.Node(0).LogoutSubject(t.Context(), "idp1", "user2"))
			require.NoError(t, o.Node(0).LogoutSubject(t.Context(), "idp1", "user1", "i1"))
			b := o.login(o.NewBrowser(), user1, tt.change)
			_, err := b.Session(0)
			require.ErrorIs(t, err, tt.want)
			assert.Equal(t, []string{theirCookie}, jarOf(b).names())

			b = o.login(loggedIn(t, o.Cluster, reseal.Identity{Subject: "user3"}), user1, tt.change)
			assert.Equal(t, "user3", accepted(t, b, 0).Subject(), "it hides no session of ours")
		})
	}
}

func TestBridgeErrorsAreNotQuoted(t *testing.T) {
	o := newTableBridge(t, reseal.Config{})
	_, err := giveTheirs(o.NewBrowser(), "secret9").Session(0)
	require.ErrorIs(t, err, reseal.ErrInvalid)
	assert.NotContains(t, err.Error(), "secret9")

	o.failure = fmt.Errorf("secret0: %w", reseal.ErrUnknownKey)
	_, err = o.login(o.NewBrowser(), user1).Session(0)
	assert.Equal(t, reseal.ErrUnknownKey, err)
}

func TestStrayForeignCookieKeepsOurRefusal(t *testing.T) {
	o := newTableBridge(t, reseal.Config{})
	b := giveTheirs(loggedIn(t, o.Cluster, user1), "stray")
	require.NoError(t, o.Ring.Replace([]*keys.Key{keys.Generate("2")}))
	refused(t, b, 1, reseal.ErrUnknownKey)
}

func TestForeignSessionIsOneSessionOnAllNodes(t *testing.T) {
	o := newTableBridge(t, reseal.Config{PersistedAttributes: all})
	b := o.login(o.NewBrowser(), user2)
	accepted(t, b, 0)
	bare := giveTheirs(o.NewBrowser(), jarOf(o.login(b, user1))[theirCookie])
	assert.Equal(t, accepted(t, b, 0).Handle(), accepted(t, bare, 1).Handle())
	assert.Equal(t, jarOf(b)[idCookie], jarOf(bare)[idCookie])

	require.NoError(t, bare.Do(1, set("team", "red")))
	assert.Equal(t, "red", accepted(t, bare, 0).Get("team"), "though one node had a session to replace, and the other had not")
}

func TestForeignCookieUndoesNoVerdict(t *testing.T) {
	for name, tt := range map[string]struct {
		do   action
		wait time.Duration
		want error
	}{
		"idle":    {read, time.Hour, reseal.ErrIdle},
		"renewed": {renew, time.Hour, reseal.ErrIdle},
		"locked":  {inSession((*reseal.Session).Lock), 0, reseal.ErrLocked},
	} {
		t.Run(name, func(t *testing.T) {
			o := newTableBridge(t, reseal.Config{})
			b := o.login(o.NewBrowser(), user1)
			require.NoError(t, b.Do(0, tt.do))
			o.Advance(tt.wait)
			refused(t, b, 0, tt.want)
			refused(t, b, 1, tt.want)

			r := withCookies(theirCookie + "=" + jarOf(b)[theirCookie])
			r.Header.Set("Sec-Fetch-Site", "cross-site")
			w, err := serve(o.Cluster, 1, r, read)
			require.ErrorIs(t, err, reseal.ErrNoSession, "SameSite kept ours back")
			assert.Empty(t, written(w))

			assert.Equal(t, "user1", accepted(t, o.login(b, user1), 1).Subject(), "a new login works")
		})
	}
}

func TestEndOfABridgedSessionBlocksItsForeignCookie(t *testing.T) {
	for name, end := range map[string]func(*testing.T, *tableBridge, *resealtest.Browser){
		"our logout": func(t *testing.T, _ *tableBridge, b *resealtest.Browser) {
			require.NoError(t, b.Logout(0))
			assert.Empty(t, jarOf(b))
		},
		"our login": func(t *testing.T, _ *tableBridge, b *resealtest.Browser) {
			require.NoError(t, b.Login(0, user2))
			assert.Equal(t, "user2", accepted(t, b, 1).Subject())
		},
		"their logout": func(t *testing.T, _ *tableBridge, b *resealtest.Browser) {
			_, err := giveTheirs(b, "").Session(0)
			require.ErrorIs(t, err, reseal.ErrRevoked)
			assert.Empty(t, jarOf(b))
		},
		"their login": func(t *testing.T, o *tableBridge, b *resealtest.Browser) {
			assert.Equal(t, "user2", accepted(t, o.login(b, user2), 0).Subject())
		},
		"their login that we refuse": func(t *testing.T, o *tableBridge, b *resealtest.Browser) {
			o.login(b, user2, func(f *reseal.Foreign) { f.Created = f.Created.Add(-9 * time.Hour) })
			refused(t, b, 0, reseal.ErrExpired)
		},
	} {
		for _, exports := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " exported ", exports), func(t *testing.T) {
				o := newTableBridge(t, reseal.Config{})
				b := o.login(o.NewBrowser(), user1)
				if o.exports = exports; exports {
					b = loggedIn(t, o.Cluster, user1)
				}
				accepted(t, b, 0)
				whole, theirs := b.Copy(), giveTheirs(o.NewBrowser(), jarOf(b)[theirCookie])
				end(t, o, b)
				refused(t, whole, 0, reseal.ErrRevoked)
				refused(t, theirs, 0, reseal.ErrRevoked)
			})
		}
	}
}

func TestLinkedSessionSurvivesWhatIsNoLogout(t *testing.T) {
	o := newTableBridge(t, reseal.Config{})
	b := o.login(o.NewBrowser(), user1)
	accepted(t, b, 0)

	r := get(giveTheirs(b.Copy(), ""))
	r.Header.Set("Sec-Fetch-Site", "cross-site")
	w, err := serve(o.Cluster, 0, r, read)
	require.ErrorIs(t, err, reseal.ErrRevoked)
	assert.Empty(t, written(w))

	refused(t, giveTheirs(b.Copy(), "damaged"), 0, reseal.ErrInvalid)
	stranger := giveTheirs(b.Copy(), "")
	stranger.Address = "192.0.2.9"
	refused(t, stranger, 0, reseal.ErrAddress)
	accepted(t, o.login(stranger, user2), 0)
	accepted(t, b, 0)
}

func TestTheirLoginReplacesOursButALeftoverDoesNot(t *testing.T) {
	o := newTableBridge(t, reseal.Config{})
	b := o.login(o.NewBrowser(), user1)
	leftover := jarOf(b)[theirCookie]
	r := get(b)
	w := o.Serve(0, r, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		r.Header.Del("Cookie") // as a proxy does
		assert.NoError(t, login(user2)(r.Context(), o.Node(0)))
	}))
	b.Receive(w)
	assert.NotContains(t, jarOf(b), theirCookie)
	assert.Equal(t, "user2", accepted(t, giveTheirs(b, leftover), 1).Subject())

	o.login(b, user1, func(f *reseal.Foreign) { f.Created = f.Created.Add(-time.Hour) })
	assert.Equal(t, "user1", accepted(t, b, 1).Subject(), "though its time of login is guessed early")
}

func TestOneWayMigration(t *testing.T) {
	o := newTableBridge(t, reseal.Config{})
	named := func(f *reseal.Foreign) { f.Name = "row1" }
	b, rewritten := o.login(o.NewBrowser(), user1, oneWay, named), o.login(o.NewBrowser(), user1, oneWay, named)
	created := o.Now()
	o.Advance(time.Minute)
	assert.WithinDuration(t, created, accepted(t, b, 0).Created(), time.Millisecond)
	assert.NotContains(t, jarOf(b), theirCookie)
	accepted(t, b, 1)
	require.NoError(t, b.Logout(0))
	refused(t, rewritten, 0, reseal.ErrRevoked)

	older := jarOf(o.login(o.NewBrowser(), user1, oneWay))[theirCookie]
	assert.Equal(t, "user2", accepted(t, giveTheirs(loggedIn(t, o.Cluster, user2), older), 0).Subject())
}

func TestExport(t *testing.T) {
	o := newTableBridge(t, reseal.Config{PersistedAttributes: []string{"mail"}})
	o.exports = true
	id := with(with(user1, "mail", "m"), "local", "l")
	id.Notes = map[string][]string{"note": {"n"}}
	b := o.NewBrowser()
	require.NoError(t, b.Do(0, func(ctx context.Context, m *reseal.Manager) error {
		_, err := m.StartAnonymous(ctx)
		return err
	}))
	require.Empty(t, o.sessions, "an anonymous session stays ours")
	require.NoError(t, b.Login(0, id))
	s, f := accepted(t, b, 1), o.sessions[jarOf(b)[theirCookie]]
	assert.Equal(t, map[string][]string{"mail": {"m"}}, f.Identity.Attributes)
	assert.Equal(t, id.Notes, f.Identity.Notes)
	assert.Equal(t, s.KeyID(), f.Key)
	assert.Equal(t, s.Addresses(), f.Addresses)
	assert.WithinDuration(t, s.Expires(), f.Identity.NotOnOrAfter, 0)

	o.failure = reseal.ErrTooLarge
	require.ErrorIs(t, b.Login(0, user2), reseal.ErrTooLarge)
	assert.Equal(t, "user1", accepted(t, b, 0).Subject(), "a failed export changes nothing")
}

func TestForeignSessionIsStored(t *testing.T) {
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	require.NoError(t, err)
	db, closer, err := shareurl.Open(t.Context(), "sqlite:"+filepath.Join(t.TempDir(), "db"), ring)
	require.NoError(t, err)
	t.Cleanup(func() { _ = closer.Close() })
	o := newTableBridge(t, reseal.Config{Keys: ring, Storage: reseal.Storage{Store: db.(store.Sessions)}})
	b := o.login(o.NewBrowser(), with(user1, "local", "l"))
	bare := b.Copy()
	require.NoError(t, b.Do(0, set("team", "red")))
	assert.Equal(t, map[string][]string{"local": {"l"}, "team": {"red"}}, accepted(t, bare, 1).Attributes())
}

func TestATakeOverSetsTheIDBeforeItDeletesTheForeignCookie(t *testing.T) {
	o := newTableBridge(t, reseal.Config{})
	b := o.login(o.NewBrowser(), user1, oneWay)
	assert.Equal(t, idCookie, written(inFlight(t, o.Cluster, b, 0, read))[0])
}
