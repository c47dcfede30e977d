package gorilla_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/sessions"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/gorilla"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/gossip"
)

func TestAnOldCookieDoesNotOutliveLogoutOnAnyNode(t *testing.T) {
	for name, end := range map[string]func(*resealtest.Browser) error{
		"logout in the request that migrates": func(b *resealtest.Browser) error { return b.Logout(0) },
		"logout after a renewal": func(b *resealtest.Browser) error {
			must(0, b.With(0, (*reseal.Session).Renew))
			return b.Logout(0)
		},
		"another login":     func(b *resealtest.Browser) error { return b.Login(0, reseal.Identity{Subject: "user2"}) },
		"logout by subject": func(b *resealtest.Browser) error { return b.Do(0, logoutUser1) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, reseal.Config{})
			var peers []string
			for i := range 2 {
				peer := must(gossip.New(gossip.Config{Keys: c.Ring, Bind: "127.0.0.1:0", Join: peers, Logger: silent}))
				peers = append(peers, peer.Addr())
				c.Restart(i, func(config *reseal.Config) {
					config.Sharing = reseal.Sharing{Stores: []store.Revocations{peer}, Timeout: patience}
				})
				t.Cleanup(func() { c.Node(i).Close(); assert.NoError(t, peer.Close()) })
			}
			old := savedAt(must(save(oldStore, "")), c.Now())
			require.NoError(t, end(holding(c, old)))
			assert.Equal(t, "revoked", reason(holding(c, old), 0))
			require.Eventually(t, func() bool { return reason(holding(c, old), 1) == "revoked" }, patience, poll)
		})
	}
}

func TestLogoutCoversEverySpellingOfTheCookie(t *testing.T) {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	c, accepted := newCluster(t, reseal.Config{}), map[string]bool{}
	for n := range 9 {
		old := must(oldStore.Codecs[0].Encode(cookieName, map[any]any{"user": "user1", "x": strings.Repeat("x", n)}))
		require.NoError(t, holding(c, old).Logout(0))
		last := len(strings.TrimRight(old, "=")) - 1
		spellings := []string{`"` + old + `"`, old[:last+1], old + "="}
		for _, letter := range alphabet {
			spellings = append(spellings, old[:last]+string(letter)+old[last+1:])
		}
		for _, spelling := range spellings {
			want := "invalid"
			if userIn(oldStore, spelling) == "user1" {
				want = "revoked"
				accepted[spelling] = true
			}
			c.Serve(0, requestWith(spelling), http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				_, err := c.Node(0).Session(r.Context())
				assert.Equal(t, want, reseal.Reason(err))
			}))
		}
	}
	assert.Greater(t, len(accepted), 2*9, "gorilla accepts more than each cookie, bare and in quotes")
}

func TestLogoutHoldsForAsLongAsTheCookieLives(t *testing.T) {
	remembered := user1
	remembered.Remember = true
	c := newCluster(t, reseal.Config{Keys: newRing(), Remember: reseal.Remember{Lifetime: 90 * day}}, mappedTo(remembered, nil))
	old, kept := savedAt(must(save(oldStore, "")), c.Now()), savedAt(must(save(oldStore, "")), c.Now())
	require.NoError(t, holding(c, old).Logout(0))
	brief := c.NewBrowser() // its record shows when the node has swept
	require.NoError(t, brief.Login(0, reseal.Identity{Subject: "user2"}))
	require.NoError(t, brief.Logout(0))
	records := c.Node(0).Stats().Revocations

	c.Advance(30*day - time.Millisecond)
	require.NoError(t, c.Ring.Replace([]*keys.Key{keys.Generate("2")}))
	require.Eventually(t, func() bool { return c.Node(0).Stats().Revocations < records }, patience, poll)
	assert.Empty(t, reason(holding(c, kept), 0))
	assert.Equal(t, "revoked", reason(holding(c, old), 0))
	c.Advance(time.Millisecond)
	assert.Equal(t, "expired", reason(holding(c, old), 0))
}

func TestAnEarlierCopyEndsOnlyWithItsSubject(t *testing.T) {
	c := newCluster(t, reseal.Config{})
	earlier := must(save(oldStore, ""))
	require.NoError(t, holding(c, must(save(oldStore, earlier))).Logout(0))
	assert.Empty(t, reason(holding(c, earlier), 0))
	require.NoError(t, logoutUser1(t.Context(), c.Node(0)))
	assert.Equal(t, "revoked", reason(holding(c, earlier), 0))
}

func TestWithASessionIDLogoutCoversEarlierCopies(t *testing.T) {
	files := sessions.NewFilesystemStore(t.TempDir(), hashKey, blockKey)
	c := newCluster(t, reseal.Config{Bridge: must(gorilla.NewBridge(gorilla.Migration[string]{
		Name: cookieName, Codecs: files.Codecs, MaxAge: 30 * day,
		SessionID: func(id string) string { return id },
		Identity: func(r *http.Request, _ string) (reseal.Identity, error) {
			s, err := files.New(r, cookieName)
			user, _ := s.Values["user"].(string)
			return reseal.Identity{Subject: user}, err
		},
	}))})
	earlier, otherDevice := must(save(files, "")), must(save(files, ""))
	b := holding(c, must(save(files, earlier)))
	require.Equal(t, "user1", must(b.Session(0)).Subject())
	require.NoError(t, b.Logout(0))
	assert.Equal(t, "revoked", reason(holding(c, earlier), 0))
	assert.Empty(t, reason(holding(c, otherDevice), 0))
}

func TestAStrayCookieNeitherHidesNorRevivesASession(t *testing.T) {
	c, old := newCluster(t, reseal.Config{}), must(save(oldStore, ""))
	behindStray := func() (refusal string) {
		r := requestWith("AAAA")
		r.AddCookie(&http.Cookie{Name: cookieName, Value: old})
		refusal = "not served"
		c.Serve(0, r, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			_, err := c.Node(0).Session(r.Context())
			refusal = reseal.Reason(err)
		}))
		return refusal
	}
	assert.Empty(t, behindStray())
	require.NoError(t, holding(c, old).Logout(0))
	assert.Equal(t, "revoked", behindStray())
}

func TestARotationDoesNotLetAnOldCookiePastARenewalOrALock(t *testing.T) {
	for want, change := range map[string]func(*reseal.Session) error{"revoked": (*reseal.Session).Renew, "locked": (*reseal.Session).Lock} {
		c, old := newCluster(t, reseal.Config{Keys: newRing()}), must(save(oldStore, ""))
		require.NoError(t, holding(c, old).With(0, change))
		require.NoError(t, c.Ring.Replace([]*keys.Key{keys.Generate("2")}))
		assert.Equal(t, want, reason(holding(c, old), 0))
	}
}
