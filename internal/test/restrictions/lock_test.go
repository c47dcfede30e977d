package restrictions

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
)

func TestALockHoldsAgainstRenewalsOnANodeWithoutItsRecord(t *testing.T) {
	for name, do := range map[string]action{"Renew": renew, "StepUp": stepUp, "LogoutOthers": logoutOthers} {
		t.Run(name, func(t *testing.T) {
			inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
				b := c.login(admin())
				c.accepted(b, 1)
				c.withheld(b, 0, lock)
				for range 3 {
					c.Advance(time.Second)
					_ = b.Do(1, do) // A node that reads the store may refuse already.
				}
				c.forget()
				for _, node := range c.informed() {
					_, err := b.Copy().Session(node)
					assert.Contains(t, []string{"locked", "revoked"}, reseal.Reason(err), "node %d", node)
				}
			})
		})
	}
}

func TestUnlockFreesOnlyItsOwnID(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		var older []*browser
		for range 3 {
			older = append(older, b.Copy())
			c.do(b, 0, lock)
			older = append(older, b.Copy())
			c.do(b, 0, unlock)
		}
		c.forget()
		for _, node := range c.informed() {
			for _, kept := range older {
				c.refused(kept, node, reseal.ErrNoSession)
				assert.Error(t, kept.Copy().Do(node, unlock), "node %d", node)
			}
			c.accepted(b, node)
		}
	})
}

func TestASecondLockHoldsAgainstTheCookiesOfTheFirstUnlock(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		b := c.login(admin())
		c.do(b, 0, lock)
		c.do(b, 0, unlock)
		c.store.deliver()
		c.accepted(b, 1)
		c.withheld(b, 0, lock)
		_ = b.Do(1, renew)
		c.forget()
		for _, node := range c.informed() {
			c.refused(b, node, reseal.ErrLocked)
		}
	})
}

func TestALockEndsTheGracePeriodOfAStepUp(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		old := b.Copy()
		c.do(b, 0, stepUp)
		assert.Zero(t, c.accepted(old, 0).Level())
		c.withheld(b, 0, lock)
		for _, node := range c.informed() {
			c.refused(old, node, reseal.ErrNoSession)
		}
	})
}

func TestALockedSessionStillIdlesOutAtItsLoweredTimeout(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		require.True(t, c.guard(lowering)(b.Copy(), 0))
		c.withheld(b, 0, lock)
		c.forget()
		for range 2 {
			c.Advance(2 * time.Minute)
			assert.ErrorIs(t, b.Do(0, read), reseal.ErrLocked)
		}
		c.Advance(2 * time.Minute)
		for _, node := range c.informed() {
			assert.ErrorIs(t, b.Copy().Do(node, unlock), reseal.ErrIdle, "node %d", node)
		}
	})
}

func TestALockedSessionCannotBeUnlockedFromAnotherAddress(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(t *testing.T, c cluster) {
		b := c.login(admin())
		c.withheld(from(b, ownersIPv6), 0, lock)
		c.forget()
		for _, node := range c.informed() {
			assert.ErrorIs(t, from(b, thiefsIPv6).Do(node, unlock), reseal.ErrAddress, "node %d", node)
		}
		owner := from(b, ownersIPv6)
		c.do(owner, 0, unlock)
		c.accepted(owner, 0)
	})
}

func TestPassiveWritesAndRenewalsDelayNoLock(t *testing.T) {
	config := reseal.Config{LockAfter: 10 * time.Minute, Passive: func(*http.Request) bool { return true }}
	inEachSetUp(t, config, func(_ *testing.T, c cluster) {
		b := c.login(admin())
		for node := range nodes {
			c.Advance(150 * time.Second)
			c.do(b, node, set("theme", c.Now().String()), renew)
		}
		c.forget()
		c.Advance(3 * time.Minute)
		for node := range nodes {
			c.refused(b, node, reseal.ErrLocked)
		}
	})
}

func TestUnlockDoesNotFreeAnIDThatWasMadeBesideTheLock(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		b := c.login(admin())
		thief := b.Copy()
		c.accepted(thief, 1)
		c.do(b, 0, lock)
		c.Advance(time.Second)
		_ = thief.Do(1, renew)
		c.Advance(time.Second)
		c.do(b, 0, unlock)
		c.forget()
		for _, node := range c.informed() {
			c.refused(thief, node, reseal.ErrNoSession)
		}
	})
}

func TestAnUnlockHoldsAfterARenewalBesideTheLock(t *testing.T) {
	inEachSetUp(t, reseal.Config{}, func(_ *testing.T, c cluster) {
		b := c.login(admin())
		thief := b.Copy()
		c.accepted(thief, 1)
		c.do(b, 0, lock)
		c.Advance(time.Second)
		_ = thief.Do(1, renew)
		c.Advance(time.Second)
		c.do(b, 0, unlock)
		c.forget()
		for _, node := range c.informed() {
			c.refused(thief, node, reseal.ErrNoSession)
			c.accepted(b, node)
		}
	})
}
