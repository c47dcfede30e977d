package restrictions

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
)

// takePatches gives b only the patch cookies that a response has set.
func takePatches(b *browser, w *httptest.ResponseRecorder) (taken int) {
	patches := httptest.NewRecorder()
	for _, line := range w.Header().Values("Set-Cookie") {
		if strings.HasPrefix(line, "__Host-reseal.w") {
			patches.Header().Add("Set-Cookie", line)
			taken++
		}
	}
	b.Receive(patches)
	return taken
}

// drops take the role away in a request that also makes a new ID.
var drops = map[string][]action{
	"Delete, Renew":        {remove("role"), renew},
	"Delete, StepUp":       {remove("role"), stepUp},
	"StepUp, Set":          {stepUp, set("role", "user")},
	"Delete, LogoutOthers": {remove("role"), logoutOthers},
	"Delete, Renew, Renew": {remove("role"), renew, renew},
	"Renew, Renew, Delete": {renew, renew, remove("role")},
}

func TestAKeptPatchDoesNotBringBackAnOverwrittenAttribute(t *testing.T) {
	for name, drop := range drops {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
				b := c.login(admin())
				c.accepted(b, 1)
				c.Skew(1, 20*time.Second) // so that the kept write is dated after the drop
				kept := c.withheld(b, 1, set("role", "root"))
				c.do(b, 0, drop...)
				takePatches(b, kept)
				for _, node := range []int{2, 1, 0} {
					assert.Contains(t, []string{"", "user"}, c.accepted(b, node).Get("role"), "node %d", node)
				}
			})
		})
	}
}

// The rival renews on node 1, which has no record yet, and goes on renewing.
func TestNoChainOfParallelRenewalsKeepsAnOverwrittenAttribute(t *testing.T) {
	for name, drop := range drops {
		for _, length := range []int{1, 3} {
			t.Run(name+"/"+strconv.Itoa(length), func(t *testing.T) {
				inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
					b := c.login(admin())
					rival := b.Copy()
					c.accepted(rival, 1)
					c.do(b, 0, drop...)
					for range length {
						c.Advance(time.Second)
						_ = rival.Do(1, renew)
					}
					c.forget()
					c.Advance(time.Minute)
					for _, node := range c.informed() {
						s, err := rival.Copy().Session(node)
						if err != nil {
							assert.ErrorIs(t, err, reseal.ErrRevoked)
							continue
						}
						assert.NotEqual(t, "admin", s.Get("role"), "node %d", node)
						assert.Equal(t, "m1", s.Get("mail"))
					}
				})
			})
		}
	}
}

func TestAnAttributeOverwrittenAtUnlockIsLostToAParallelUnlock(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		c.do(b, 0, lock)
		c.store.deliver()
		rival := b.Copy()
		c.do(b, 0, unlock, remove("role"))
		_ = rival.Do(1, unlock)
		c.forget()
		for _, node := range c.informed() {
			assert.Empty(t, c.accepted(b, node).Get("role"))
			s, err := rival.Copy().Session(node)
			assert.True(t, err != nil || s.Get("role") == "", "node %d", node)
		}
	})
}

// The second request has passed the middleware before the first begins.
func TestParallelRenewalsLoseWhatOnlyTheOtherWrote(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		first, second := b.Copy(), b.Copy()
		require.NoError(t, second.With(1, func(s *reseal.Session) error {
			c.do(first, 0, set("role", "user"), renew)
			require.NoError(t, s.Set("mail", "m2"))
			return s.Renew()
		}))
		c.forget()
		for _, node := range c.informed() {
			s := c.accepted(second, node)
			assert.NotEqual(t, "admin", s.Get("role"), "node %d", node)
			assert.Equal(t, "m2", s.Get("mail"), "node %d", node)
			assert.Equal(t, "user", c.accepted(first, node).Get("role"), "node %d", node)
		}
	})
}

func TestAnAttributeCanBeGrantedAgainAfterEachDrop(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		c.Skew(1, -20*time.Second)
		c.Advance(time.Minute)
		for round := range 6 {
			c.do(b, round%nodes, remove("role"), renew)
			c.do(b, (round+1)%nodes, set("role", "editor"))
			if round%2 == 0 {
				c.do(b, (round+2)%nodes, renew)
			}
			c.evict()
			for node := range nodes {
				assert.Equal(t, "editor", c.accepted(b, node).Get("role"), "round %d, node %d", round, node)
			}
		}
	})
}

func TestNoMixOfCookiesShedsARestriction(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		var jars []map[string]string
		keep := func() {
			jar := map[string]string{}
			for _, cookie := range b.NewRequest(http.MethodGet, "/", nil).Cookies() {
				jar[cookie.Name] = cookie.Value
			}
			jars = append(jars, jar)
		}
		keep()
		for _, step := range [][]action{{set("role", "root")}, {remove("role"), renew}, {set("theme", "dark")}} {
			c.do(b, 0, step...)
			keep()
		}
		b.Address = ownersIPv6
		c.do(b, 0, read)
		keep()
		c.forget()

		served := 0
		for _, mix := range mixes(jars) {
			for _, address := range []string{thiefsIPv6, ownersIPv6} {
				r := from(c.NewBrowser(), address).NewRequest(http.MethodGet, "/", nil)
				for name, value := range mix {
					r.Header.Add("Cookie", name+"="+value)
				}
				c.Serve(0, r, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
					s, err := c.Node(0).Session(r.Context())
					if err == nil {
						served++
						assert.Equal(t, ownersIPv6, address)
						assert.Empty(t, s.Get("role"))
					}
				}))
			}
		}
		assert.Positive(t, served)
	})
}

// mixes returns each jar with one cookie left out, or taken from another jar.
func mixes(jars []map[string]string) (all []map[string]string) {
	for _, jar := range jars {
		for name := range jar {
			mix := maps.Clone(jar)
			delete(mix, name)
			all = append(all, mix)
		}
		for _, other := range jars {
			for name, value := range other {
				if jar[name] != value {
					mix := maps.Clone(jar)
					mix[name] = value
					all = append(all, mix)
				}
			}
		}
	}
	return all
}

func TestManyOverwrittenAttributesStayLostForARememberedSession(t *testing.T) {
	config := reseal.Config{Remember: reseal.Remember{Lifetime: 30 * 24 * time.Hour, IdleTimeout: reseal.Off}}
	inEachSetUp(t, config, func(t *testing.T, c cluster) {
		id := reseal.Identity{Subject: "user1", Remember: true, Attributes: map[string][]string{"mail": {"m1"}}}
		var drop []action
		for i := range 150 {
			id.Attributes[strconv.Itoa(i)] = []string{"yes"}
			drop = append(drop, remove(strconv.Itoa(i)))
		}
		b := c.login(id)
		rival := b.Copy()
		require.NoError(t, rival.With(1, func(s *reseal.Session) error {
			c.do(b, 0, append(drop, renew)...)
			return s.Renew()
		}))
		c.forget()
		c.pass(29 * 24 * time.Hour)
		for _, node := range c.informed() {
			assert.Equal(t, []string{"mail"}, c.accepted(rival, node).Names(), "node %d", node)
		}
	})
}

func TestTheNextRenewalSpendsBothIDsOfAParallelOne(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		rival := b.Copy()
		require.NoError(t, rival.With(1, func(s *reseal.Session) error { c.do(b, 0, renew); return s.Renew() }))
		c.store.deliver()
		c.Advance(5 * time.Minute)
		c.do(b, 0, remove("role"), renew)
		for _, node := range c.informed() {
			c.refused(rival, node, reseal.ErrRevoked)
		}
	})
}

func TestALoginInTheGracePeriodCarriesNoOverwrittenAttribute(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		old := b.Copy()
		c.do(b, 0, remove("role"), stepUp)
		c.store.deliver()
		require.NoError(t, old.Login(0, reseal.Identity{Subject: "user1", Carry: []string{"role"}}))
		c.Advance(10 * time.Minute)
		assert.Empty(t, c.accepted(old, 0).Get("role"))
	})
}
