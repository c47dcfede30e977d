package core

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
)

const (
	ownersIPv6 = "2001:db8:a::1"
	thiefsIPv6 = "2001:db8:b::1"
)

var (
	byTenant = reseal.Config{Index: reseal.Index{Attributes: []string{"tenant"}}}
	stepUp   = inSession(toLevel(2))
)

func TestRule29_ACopyCannotBindASecondAddressOverTheOwners(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		b := loggedIn(t, c.Cluster, user1)
		c.db.deliver()
		accepted(t, b, 1)
		owner, thief, lazyThief := from(b, ownersIPv6), from(b, thiefsIPv6), from(b, thiefsIPv6)
		accepted(t, owner, 0)
		c.Advance(time.Millisecond)
		_ = thief.Do(1, set("a", "1")) // Node 1 has no record yet, and may serve it.

		refused(t, thief, 0, reseal.ErrAddress)
		accepted(t, owner, 0)
		nodes := c.informed()
		c.Advance(5 * time.Minute)
		for _, node := range nodes {
			refused(t, thief, node, reseal.ErrAddress)
			refused(t, lazyThief, node, reseal.ErrAddress)
			assert.ErrorIs(t, thief.Copy().Do(node, renew), reseal.ErrAddress)
			assert.ErrorIs(t, thief.Copy().Logout(node), reseal.ErrAddress)
			assert.Equal(t, ownersIPv6, accepted(t, owner, node).Addresses()[1].String())
			accepted(t, from(b, ownersIPv6), node) // as if the owner's response had been lost
		}
		require.NoError(t, owner.Logout(0))
		refused(t, b, 0, reseal.ErrRevoked)
	})
}

// The clock stands still, so only the order of arrival can tell the two apart.
func TestRule29_TheBindingThatANodeOrTheStoreHadFirstStands(t *testing.T) {
	for name, config := range map[string]func() reseal.Config{"cookies": keepings["cookies"], "store": newFlakyConfig} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 2, config())
			for range 20 {
				b := loggedIn(t, c, user1)
				accepted(t, b, 1)
				owner, thief := from(b, ownersIPv6), from(b, thiefsIPv6)
				accepted(t, owner, 0)
				err := thief.Do(1, set("mail", "m2"))
				if name == "store" {
					require.ErrorIs(t, err, reseal.ErrAddress)
				}
				refused(t, thief, 0, reseal.ErrAddress)
				accepted(t, owner, 0)
			}
		})
	}
}

func newFlakyConfig() reseal.Config { return newFlaky().config(false) }

func TestRule29_ABindingCoversTheNetworkThatCountsAsOneClient(t *testing.T) {
	config := reseal.Config{Address: reseal.Address{IPv6Prefix: 64}, UnreliableNetworks: []string{"2001:db8:c::/47"}}
	for first, second := range map[string]string{ownersIPv6: "2001:db8:a::ffff:2", "2001:db8:c::1": "2001:db8:d:7::1"} {
		inEachSetUp(t, config, func(t *testing.T, c setUp) {
			b := loggedIn(t, c.Cluster, user1)
			c.db.deliver()
			accepted(t, from(b, first), 0)
			for _, node := range c.informed() {
				refused(t, from(b, "2001:db8:a:1::1"), node, reseal.ErrAddress)
				refused(t, from(b, "2001:db8:e::1"), node, reseal.ErrAddress)
				accepted(t, from(b, second), node)
			}
		})
	}
}

func TestRule29_AStreamEndsWhenItsClientHasLostTheRaceToBind(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		b := loggedIn(t, c.Cluster, user1)
		c.db.deliver()
		accepted(t, from(b, ownersIPv6), 0)
		c.Advance(time.Millisecond)
		err := from(b, thiefsIPv6).With(1, func(s *reseal.Session) error {
			ctx, stop := s.Watch(t.Context())
			defer stop()
			c.db.deliver()
			c.sweep()
			if !c.shared {
				return reseal.ErrAddress // Node 1 cannot learn of it.
			}
			assert.ErrorIs(t, s.Set("a", "1"), reseal.ErrAddress)
			assert.ErrorIs(t, s.Renew(), reseal.ErrAddress)
			assert.ErrorIs(t, s.Lock(), reseal.ErrAddress)
			return context.Cause(ctx)
		})
		assert.ErrorIs(t, err, reseal.ErrAddress)
	})
}

func TestRule29_ASpentIDCannotLogOutFromAnotherAddress(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		b := loggedIn(t, c.Cluster, user1)
		thief := from(b, thiefsIPv6)
		require.NoError(t, b.Do(0, renew))
		owner := from(b, ownersIPv6)
		accepted(t, owner, 0)
		for _, node := range c.informed() {
			_ = thief.Copy().Logout(node)
			accepted(t, owner, node)
		}
	})
}

func TestRule29_ASpentIDCannotLogOutFromAFamilyThatIsNotBound(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		b := loggedIn(t, c.Cluster, user1)
		spent, thief := b.Copy(), from(b, thiefsIPv6)
		require.NoError(t, b.Do(0, renew))
		for _, node := range c.informed() {
			_ = thief.Copy().Logout(node)
			accepted(t, b, node)
		}
		require.NoError(t, spent.Logout(0), "the owner may have missed the new ID")
		refused(t, b, 0, reseal.ErrRevoked)
	})
}

func TestRule29_ALoweredTimeoutOutlastsTheCache(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		b := loggedIn(t, c.Cluster, user1)
		atLogin := b.Copy()
		require.True(t, newRoute(c.Cluster, 1, reseal.Policy{IdleTimeout: 5 * time.Minute, LowerTimeout: true}).admits(b, 0))
		nodes := c.informed()
		c.Advance(30 * time.Minute)
		refused(t, b, 0, reseal.ErrIdle)
		c.sweep()
		require.Zero(t, c.Node(0).Stats().Cached)
		for _, node := range nodes {
			refused(t, atLogin, node, reseal.ErrIdle)
		}
	})
}

func TestRule29_APauseReachesEveryNode(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		r := newRoute(c.Cluster, 3, reseal.Policy{IdleTimeout: 5 * time.Minute})
		b := loggedIn(t, c.Cluster, user1)
		c.db.deliver()
		c.Skew(0, 20*time.Second) // so that only node 0 sees the pause for itself
		c.Advance(5*time.Minute - 10*time.Second)
		accepted(t, b.Copy(), 0)
		for _, node := range c.informed() {
			assert.False(t, r.admits(b.Copy(), node), "node %d", node)
		}
		c.Skew(0, 0)
		c.Advance(time.Minute)
		require.NoError(t, b.Do(0, stepUp))
		for _, node := range c.informed() {
			assert.True(t, r.admits(b, node), "node %d", node)
		}
	})
}

func TestRule29_ANodeKeepsWhatACookieHasShownIt(t *testing.T) {
	lower := func(c *resealtest.Cluster, b *resealtest.Browser) error {
		newRoute(c, 1, reseal.Policy{IdleTimeout: 5 * time.Minute, LowerTimeout: true}).admits(b, 0)
		return nil
	}
	do := func(a action) func(*resealtest.Cluster, *resealtest.Browser) error {
		return func(_ *resealtest.Cluster, b *resealtest.Browser) error { return b.Do(0, a) }
	}
	for cause, restrict := range map[error]func(*resealtest.Cluster, *resealtest.Browser) error{
		reseal.ErrAddress: do(read), reseal.ErrIdle: lower, reseal.ErrLocked: do(lock), reseal.ErrRevoked: do(renew),
	} {
		t.Run(reseal.Reason(cause), func(t *testing.T) {
			c := newCluster(t, 2, reseal.Config{CacheSize: 1})
			b := loggedIn(t, c, user1)
			earlier := from(b, ownersIPv6)
			if reseal.Reason(cause) == "address" {
				earlier = from(b, thiefsIPv6)
			}
			b = from(b, ownersIPv6)
			require.NoError(t, restrict(c, b))
			_ = b.Do(1, read)
			require.NoError(t, c.NewBrowser().Login(1, user2)) // which evicts it
			c.Advance(10 * time.Minute)
			refused(t, earlier, 1, cause)
		})
	}
}

func TestRule29_APatchThatDropsAValueKeepsItsTag(t *testing.T) {
	inEachSetUp(t, byTenant, func(t *testing.T, c setUp) {
		b := loggedIn(t, c.Cluster, with(user1, "tenant", "acme"))
		inFlight(t, c.Cluster, b, 0, remove("tenant"))
		receivePatches(b, inFlight(t, c.Cluster, b, 0, remove("tenant")))
		require.NoError(t, c.Node(1).LogoutByAttribute(t.Context(), "tenant", "acme"))
		refused(t, b, 1, reseal.ErrRevoked)
	})
}

func TestRule29_ALogoutByAttributeEndsTheCopiesThatDoNotShowTheValue(t *testing.T) {
	for name, test := range map[string]struct {
		first string
		do    action
		keeps bool // the cookies of the login
	}{
		"from before it was set":    {"other", set("tenant", "acme"), true},
		"from after it was dropped": {"acme", inTurn(set("tenant", "other"), renew), false},
	} {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{Index: reseal.Index{Disabled: true, Attributes: []string{"tenant"}}, CacheSize: 1}, func(t *testing.T, c setUp) {
				b, bystander := loggedIn(t, c.Cluster, with(user1, "tenant", test.first)), c.NewBrowser()
				w := inFlight(t, c.Cluster, b, 0, test.do)
				if !test.keeps {
					b.Receive(w)
				}
				require.NoError(t, bystander.Login(0, with(user2, "tenant", "other"))) // which evicts it
				require.NoError(t, c.Node(c.informed()[0]).LogoutByAttribute(t.Context(), "tenant", "acme"))
				for _, node := range c.informed() {
					refused(t, b, node, reseal.ErrRevoked)
					accepted(t, bystander, node)
				}
			})
		})
	}
}

func TestRule29_ARenewalBesideADropInPrivilegeDoesNotKeepThePrivilege(t *testing.T) {
	for name, drop := range map[string]action{
		"delete, then renew": inTurn(remove("role"), renew), "renew, then delete": inTurn(renew, remove("role")),
		"set, then renew": inTurn(set("role", "user"), renew),
	} {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
				b := loggedIn(t, c.Cluster, with(with(user1, "role", "admin"), "mail", "m1"))
				c.db.deliver()
				dropped, other := b.Copy(), b.Copy()
				w := overlap(t, c.Cluster, b, drop, stepUp)
				dropped.Receive(w[0])
				other.Receive(w[1])
				nodes := c.informed()
				c.Advance(30 * time.Minute)
				for _, node := range nodes {
					for _, tab := range []*resealtest.Browser{other.Copy(), dropped.Copy()} {
						s := accepted(t, tab, node)
						assert.NotEqual(t, "admin", s.Get("role"), "node %d", node)
						assert.Equal(t, "m1", s.Get("mail"))
					}
				}
				require.NoError(t, other.Do(0, set("role", "editor")))
				for _, node := range c.informed() {
					assert.Equal(t, "editor", accepted(t, other, node).Get("role"), "a later grant holds")
				}
			})
		})
	}
}

func TestRule29_ABrowserWhoseRenewalsCrossStaysLoggedIn(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		for last := range 2 {
			b := loggedIn(t, c.Cluster, with(user1, "role", "admin"))
			c.db.deliver()
			w := overlap(t, c.Cluster, b, renew, renew)
			b.Receive(w[1-last])
			b.Receive(w[last])
			c.db.deliver()
			c.Advance(time.Minute)
			for node := range 3 {
				assert.Equal(t, "admin", accepted(t, b, node).Get("role"))
			}
		}
	})
}

func TestRule29_ARestrictionWithoutRoomForItsRecordFailsClosed(t *testing.T) {
	c := newCluster(t, 1, reseal.Config{MaxRevocations: 2000, PersistedAttributes: all, Index: byTenant.Index})
	b := loggedIn(t, c, user1)
	crowd(t, c.Node(0))
	var err error
	for i := 0; i < 10 && err == nil; i++ {
		err = b.Do(0, set("tenant", strconv.Itoa(i)))
	}
	require.ErrorIs(t, err, reseal.ErrTooManyRevocations)
	refused(t, from(b, ownersIPv6), 0, reseal.ErrAddress)
	assert.False(t, newRoute(c, 1, reseal.Policy{IdleTimeout: time.Minute, LowerTimeout: true}).admits(b, 0))
	assert.NoError(t, b.Do(0, set("theme", "dark")))
	accepted(t, from(loggedIn(t, c, user2), ownersIPv6), 0)
}

func TestRule23_EveryLogoutOthersEndsTheOthers(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		b := loggedIn(t, c.Cluster, user1)
		for round := range 40 {
			other := c.NewBrowser()
			require.NoError(t, other.Login(c.informed()[0], user1), "round %d", round)
			accepted(t, other, 0)
			require.NoError(t, b.Do(0, logoutOthers), "round %d", round)
			for _, node := range c.informed() {
				refused(t, other, node, reseal.ErrRevoked)
				accepted(t, b, node)
			}
			c.Advance(5 * time.Second)
		}
	})
}

// A key keeps only its eight latest cutoffs.
func TestRule23_NoNumberOfLogoutOthersPushesOutALogoutOnItsWay(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c setUp) {
		thief := loggedIn(t, c.Cluster, user1)
		require.NoError(t, c.Node(0).LogoutSubject(t.Context(), user1.Issuer, user1.Subject))
		if c.Node(1).Stats().BackEnds > 0 {
			thief = c.NewBrowser()
			require.NoError(t, thief.Login(1, user1)) // within the skew, on a node that lacks the record
		}
		for i := range 30 {
			c.Advance(time.Second)
			require.NoError(t, thief.Do(1, logoutOthers), fmt.Sprint("call ", i))
		}
		for _, node := range c.informed() {
			refused(t, thief, node, reseal.ErrRevoked)
		}
	})
}
