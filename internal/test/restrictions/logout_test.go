package restrictions

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
)

func ofTenant(values ...string) reseal.Identity {
	return reseal.Identity{Subject: "user1", Attributes: map[string][]string{"tenant": values}}
}

func (c cluster) logOutTenant(node int, tenant string) {
	c.t.Helper()
	c.Advance(time.Second)
	require.NoError(c.t, c.Node(node).LogoutByAttribute(c.t.Context(), "tenant", tenant))
	c.Advance(time.Second)
}

func TestALogoutShutsOutACopyThatHasRenewedElsewhere(t *testing.T) {
	for name, end := range map[string]func(cluster, *browser){
		"Logout":            func(c cluster, b *browser) { require.NoError(c.t, b.Logout(0)) },
		"LogoutOthers":      func(c cluster, b *browser) { c.do(b, 0, logoutOthers) },
		"LogoutByAttribute": func(c cluster, _ *browser) { c.logOutTenant(0, "acme") },
	} {
		for way, newID := range map[string]action{"Renew": renew, "StepUp": stepUp} {
			t.Run(name+"/"+way, func(t *testing.T) {
				inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
					b := c.login(ofTenant("acme"))
					thief := b.Copy()
					c.accepted(thief, 1)
					end(c, b)
					for range 3 {
						c.Advance(time.Minute)
						_ = thief.Do(1, newID)
					}
					c.forget()
					for _, node := range c.informed() {
						c.refused(thief, node, reseal.ErrRevoked)
					}
				})
			})
		}
	}
}

func TestAValueThatIsSetAfterItsLogoutWorksUntilTheNext(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(ofTenant("other"))
		atLogin := b.Copy()
		c.logOutTenant(0, "acme")
		c.do(b, 0, set("tenant", "acme"))
		c.forget()
		for _, node := range c.informed() {
			assert.Equal(t, "acme", c.accepted(b, node).Get("tenant"))
		}
		c.do(b, 0, renew)
		c.forget()
		for _, node := range c.informed() {
			c.accepted(b, node)
		}
		c.logOutTenant(0, "acme")
		for _, node := range c.informed() {
			c.refused(b, node, reseal.ErrRevoked)
			c.refused(atLogin, node, reseal.ErrRevoked)
		}
	})
}

// Node 1 lacks the logout's record, and so lets the session drop and set the value.
func TestSettingAValueAgainDoesNotEscapeItsLogout(t *testing.T) {
	for name, id := range map[string]reseal.Identity{"from the login": ofTenant("acme"), "from a Set": ofTenant("other")} {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
				b := c.login(id)
				c.do(b, 1, set("tenant", "acme"))
				c.store.deliver()
				c.accepted(b, 0)
				c.logOutTenant(0, "acme")
				c.Advance(2 * time.Minute)
				for _, do := range []action{remove("tenant"), renew, renew, set("tenant", "acme"), renew} {
					_ = b.Do(1, do)
				}
				c.forget()
				for _, node := range c.informed() {
					c.refused(b, node, reseal.ErrRevoked)
				}
			})
		})
	}
}

func TestANodeKeepsATagThatCookiesHaveShownIt(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		b := c.login(ofTenant("other"))
		atLogin := b.Copy()
		c.do(b, 1, set("tenant", "acme"))
		c.accepted(b, 0)
		c.evict()
		c.logOutTenant(0, "acme")
		c.refused(atLogin, 0, reseal.ErrRevoked)
	})
}

func TestEachOfSeveralValuesEndsTheSession(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		for _, tenant := range []string{"a", "b", "", "\x00\xff"} {
			c.Advance(time.Minute)
			b, bystander := c.login(ofTenant("a", "b", "", "\x00\xff")), c.login(ofTenant("A", "ab"))
			c.do(b, 0, remove("tenant"), renew)
			c.do(b, 0, lock)
			c.forget()
			c.logOutTenant(0, tenant)
			for _, node := range c.informed() {
				c.refused(b, node, reseal.ErrRevoked)
				c.accepted(bystander, node)
			}
		}
	})
}

func TestLogoutOthersEndsRestrictedSessionsAndSparesItsOwnRenewals(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b, locked, steppedUp := c.login(admin()), c.login(admin()), c.login(admin())
		inGrace := steppedUp.Copy()
		c.do(locked, 0, lock)
		c.do(steppedUp, 0, stepUp)
		c.do(b, 0, logoutOthers)
		for _, way := range []string{"Renew", "StepUp", "Unlock"} {
			renewals[way](c, b, 1)
		}
		c.forget()
		for _, node := range c.informed() {
			c.refused(steppedUp, node, reseal.ErrRevoked)
			c.refused(inGrace, node, reseal.ErrRevoked)
			assert.ErrorIs(t, locked.Copy().Do(node, unlock), reseal.ErrRevoked)
			c.accepted(b, node)
		}
	})
}

func TestACopyDoesNotEscapeLogoutOthersByCallingItToo(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		b := c.login(admin())
		thief := b.Copy()
		c.accepted(thief, 1)
		c.do(b, 0, logoutOthers)
		c.Advance(time.Second)
		_ = thief.Do(1, logoutOthers)
		for _, node := range c.informed() {
			c.refused(thief, node, reseal.ErrRevoked)
		}
	})
}

func TestALogoutByAttributeEndsASessionThatHasJustDroppedTheValue(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		if !c.shared {
			return
		}
		b := c.login(ofTenant("acme"))
		c.do(b, 1, remove("tenant"), renew)
		c.logOutTenant(0, "acme")
		for _, node := range c.informed() {
			c.refused(b, node, reseal.ErrRevoked)
		}
	})
}

func TestDroppingAValueDoesNotEscapeItsLogout(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		if !c.shared {
			return
		}
		b := c.login(ofTenant("acme"))
		c.evict()
		c.logOutTenant(0, "acme")
		_ = b.Do(1, remove("tenant"))
		_ = b.Do(1, renew)
		c.store.deliver()
		c.pass(time.Minute)
		for _, node := range c.informed() {
			c.refused(b, node, reseal.ErrRevoked)
		}
	})
}
