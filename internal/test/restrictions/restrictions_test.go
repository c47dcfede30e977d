package restrictions

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
)

var (
	lowering = reseal.Policy{IdleTimeout: 5 * time.Minute, LowerTimeout: true}
	pausing  = reseal.Policy{IdleTimeout: 5 * time.Minute}
)

// A restriction is imposed on node 0, through a copy of the browser. So the
// browser itself never gets the cookies that show it.
type restriction struct {
	impose func(cluster, *browser)
	check  func(cluster, *browser)
}

// lasting are the restrictions that no new ID lifts.
var lasting = map[string]restriction{
	"second address": {
		func(c cluster, b *browser) { c.withheld(from(b, ownersIPv6), 0, read) },
		func(c cluster, b *browser) {
			for _, node := range c.informed() {
				c.refused(from(b, thiefsIPv6), node, reseal.ErrAddress)
				c.accepted(from(b, ownersIPv6), node)
			}
		},
	},
	"lowered timeout": {
		func(c cluster, b *browser) { require.True(c.t, c.guard(lowering)(b.Copy(), 0)) },
		func(c cluster, b *browser) {
			c.Advance(6 * time.Minute)
			for _, node := range c.informed() {
				c.refused(b, node, reseal.ErrIdle)
			}
		},
	},
	"tag": {
		func(c cluster, b *browser) { c.withheld(b, 0, set("tenant", "acme")) },
		func(c cluster, b *browser) {
			c.Advance(time.Second)
			require.NoError(c.t, c.Node(c.informed()[0]).LogoutByAttribute(c.t.Context(), "tenant", "acme"))
			for _, node := range c.informed() {
				c.refused(b, node, reseal.ErrRevoked)
			}
		},
	},
}

// renewals are the ways to a new ID.
var renewals = map[string]func(c cluster, b *browser, node int){
	"Renew":        func(c cluster, b *browser, node int) { c.do(b, node, renew) },
	"StepUp":       func(c cluster, b *browser, node int) { c.do(b, node, stepUp) },
	"LogoutOthers": func(c cluster, b *browser, node int) { c.do(b, node, logoutOthers) },
	"Unlock": func(c cluster, b *browser, node int) {
		c.do(b, node, lock)
		c.do(b, node, unlock)
	},
}

func TestARestrictionOutlastsCachesAndRestarts(t *testing.T) {
	for name, r := range lasting {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
				b := c.login(admin())
				r.impose(c, b)
				c.forget()
				r.check(c, b)
			})
		})
	}
}

// Node 1 makes the new ID before it has the restriction's record.
func TestANewIDFromOlderCookiesShedsNoRestriction(t *testing.T) {
	for name, r := range lasting {
		for way, newID := range renewals {
			t.Run(name+"/"+way, func(t *testing.T) {
				inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
					b := c.login(admin())
					c.accepted(b, 1)
					r.impose(c, b)
					c.Advance(time.Second)
					newID(c, b, 1)
					c.forget()
					r.check(c, b)
				})
			})
		}
	}
}

func TestARestrictionLastsAsLongAsARememberedSession(t *testing.T) {
	config := reseal.Config{Lifetime: 2 * time.Hour, Remember: reseal.Remember{Lifetime: 30 * 24 * time.Hour, IdleTimeout: reseal.Off}}
	id := admin()
	id.Remember = true
	for name, r := range lasting {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, config, func(_ *testing.T, c cluster) {
				b := c.login(id)
				r.impose(c, b)
				c.evict()
				c.pass(29 * 24 * time.Hour)
				r.check(c, b)
			})
		})
	}
	t.Run("lock and spent ID", func(t *testing.T) {
		inEachSetUp(t, config, func(_ *testing.T, c cluster) {
			locked, spent, untouched := c.login(id), c.login(id), c.login(id)
			c.withheld(locked, 0, lock)
			c.withheld(spent, 0, renew)
			c.evict()
			c.pass(29 * 24 * time.Hour)
			for _, node := range c.informed() {
				c.refused(locked, node, reseal.ErrLocked)
				c.refused(spent, node, reseal.ErrRevoked)
				c.accepted(untouched, node)
			}
		})
	})
}

func TestARestrictionLeavesTheSubjectsOtherSessionsAlone(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b, other := c.login(admin()), c.login(admin())
		for _, r := range lasting {
			r.impose(c, b)
		}
		c.do(b, 0, remove("role"), renew)
		c.do(b, 0, lock)
		require.NoError(t, c.Node(0).LogoutByAttribute(t.Context(), "tenant", "acme"))
		c.forget()
		c.Advance(10 * time.Minute)
		for _, node := range c.informed() {
			assert.Equal(t, "admin", c.accepted(from(other, thiefsIPv6), node).Get("role"))
		}
	})
}

func TestALoginStartsWithoutTheRestrictionsOfTheSessionThatItReplaces(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		for _, r := range lasting {
			r.impose(c, b)
		}
		c.do(b, 0, remove("role"), renew)
		c.do(b, 0, lock)
		c.Advance(time.Second)
		require.NoError(t, b.Login(0, admin()))
		require.NoError(t, c.Node(0).LogoutByAttribute(t.Context(), "tenant", "acme"))
		c.forget()
		c.Advance(10 * time.Minute)
		for _, node := range c.informed() {
			assert.Equal(t, "admin", c.accepted(from(b, thiefsIPv6), node).Get("role"))
		}
	})
}

func TestTheLowestOfTwoLoweredTimeoutsHolds(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		strict, lax := c.guard(lowering), c.guard(reseal.Policy{IdleTimeout: 20 * time.Minute, LowerTimeout: true})
		b := c.login(admin())
		c.accepted(b, 1)
		require.True(t, strict(b.Copy(), 0))
		c.Advance(time.Second)
		require.True(t, lax(b, 1))
		c.forget()
		c.Advance(6 * time.Minute)
		for _, node := range c.informed() {
			c.refused(b, node, reseal.ErrIdle)
		}
	})
}

func TestOnlyAStepUpClearsAPause(t *testing.T) {
	for way, newID := range renewals {
		t.Run(way, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
				c.guard(pausing)
				b := c.login(admin())
				c.Advance(6 * time.Minute)
				c.do(b, 0, read)
				c.Advance(time.Second)
				newID(c, b, 0)
				c.forget()
				admits := c.guard(pausing)
				for _, node := range c.informed() {
					assert.Equal(t, way == "StepUp", admits(b.Copy(), node), "node %d", node)
					c.accepted(b, node)
				}
			})
		})
	}
}

func TestAStepUpDatedBeforeAPauseDoesNotClearIt(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		c.guard(pausing)
		b := c.login(admin())
		before := c.Now()
		c.do(b, 0, read)
		c.Advance(6 * time.Minute)
		c.do(b, 0, inSession(func(s *reseal.Session) error { return s.StepUp(reseal.Authentication{Level: 2, Time: before}) }))
		c.forget()
		admits := c.guard(pausing)
		for _, node := range c.informed() {
			assert.False(t, admits(b.Copy(), node), "node %d", node)
		}
	})
}

func TestAPauseRefusesOnlyTheRoutesThatItIsTooLongFor(t *testing.T) {
	patient := reseal.Policy{IdleTimeout: 20 * time.Minute}
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		c.guard(pausing)
		c.guard(patient)
		b := c.login(admin())
		c.Advance(6 * time.Minute)
		c.do(b, 0, read)
		c.forget()
		strict, lax := c.guard(pausing), c.guard(patient)
		for _, node := range c.informed() {
			assert.False(t, strict(b.Copy(), node), "node %d", node)
			assert.True(t, lax(b.Copy(), node), "node %d", node)
		}
	})
}

func TestAThiefCannotLogOutOnceTheOwnerHasBoundTheSecondAddress(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		c.withheld(from(b, ownersIPv6), 0, read)
		c.forget()
		for _, node := range c.informed() {
			for _, address := range []string{thiefsIPv4, thiefsIPv6} {
				assert.ErrorIs(t, from(b, address).Logout(node), reseal.ErrAddress)
				require.NoError(t, from(b, address).Login(node, reseal.Identity{Subject: "thief"}))
				assert.ErrorIs(t, from(b, address).Do(node, logoutOthers), reseal.ErrAddress)
			}
		}
		for _, node := range c.informed() {
			c.accepted(b, node)
		}
	})
}

func TestAnOldIDBindsNoAddress(t *testing.T) {
	for name, spoil := range map[string]action{"spent ID": renew, "ID in its grace period": stepUp} {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
				b := c.login(admin())
				thief := from(b, thiefsIPv6)
				c.do(b, 0, spoil)
				for _, node := range c.informed() {
					_ = thief.Do(node, read)
				}
				c.Advance(time.Second)
				for _, node := range c.informed() {
					c.accepted(from(b, ownersIPv6), node)
				}
			})
		})
	}
}

func TestAPauseHoldsAgainstAWriteOnANodeThatMissedIt(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		admits := c.guard(pausing)
		b := c.login(admin())
		c.Skew(0, 20*time.Second) // so that only node 0 sees the pause
		c.Advance(5*time.Minute - 10*time.Second)
		c.withheld(b, 0, read)
		c.do(b, 1, set("theme", "dark"))
		c.evict()
		for _, node := range c.informed() {
			assert.False(t, admits(b.Copy(), node), "node %d", node)
		}
	})
}
