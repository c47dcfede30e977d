package core

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/memstore"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/resealtest"
)

var readFlashes = inSession(func(s *reseal.Session) error {
	_, err := s.Flashes()
	return err
})

func TestRule30_WhatNobodyWroteDoesNotUndoADeletion(t *testing.T) {
	repeat := func(n int, do func(i string) action) func(*resealtest.Cluster, *resealtest.Browser) {
		return func(c *resealtest.Cluster, b *resealtest.Browser) {
			for i := range n {
				c.Advance(time.Millisecond)
				check(b.Do(1, do(strconv.Itoa(i))))
			}
		}
	}
	for name, writeElsewhere := range map[string]func(*resealtest.Cluster, *resealtest.Browser){
		"writes an hour apart": func(c *resealtest.Cluster, b *resealtest.Browser) {
			check(b.Do(1, set("theme", "dark")))
			c.Advance(61 * time.Minute)
			check(b.Do(1, set("language", "de")))
		},
		"flashes":              repeat(130, func(i string) action { return inTurn(flash(i), readFlashes) }),
		"attributes":           repeat(130, func(i string) action { return set(i) }),
		"attributes, deleted":  repeat(300, func(i string) action { return inTurn(set(i, "1"), remove(i)) }),
		"a cookie that's full": repeat(100, func(i string) action { return inTurn(set("big", noise(1, 4600)), set(i), remove(i)) }),
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, reseal.Config{PersistedAttributes: all, IdleTimeout: 2 * time.Hour})
			b := loggedIn(t, c, with(with(user1, "role", "admin"), "mail", "m1"))
			keeper := b.Copy()
			require.NoError(t, b.Do(0, remove("role")))
			c.Advance(time.Second)
			writeElsewhere(c, keeper)
			for _, tab := range []*resealtest.Browser{keeper, b} {
				s := accepted(t, tab, 0)
				assert.Equal(t, []string{"", "m1"}, []string{s.Get("role"), s.Get("mail")})
			}
			assert.Empty(t, accepted(t, keeper, 1).Get("role"))
		})
	}
}

func TestRule30_FlashesDoNotPushOutAWriteThatArrivesLate(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{PersistedAttributes: all, IdleTimeout: reseal.Off})
	b := loggedIn(t, c, with(user1, "role", "admin"))
	inFlight(t, c, b, 0, inTurn(set("role", "user"), set("banned", "yes")))
	for i := range 200 {
		c.Advance(time.Minute)
		require.NoError(t, b.Do(1, inTurn(flash(strconv.Itoa(i)), readFlashes, set("theme", strconv.Itoa(i)))))
	}
	assert.Equal(t, map[string][]string{"role": {"user"}, "banned": {"yes"}, "theme": {"199"}}, accepted(t, b, 0).Attributes())
}

func TestRule30_AJoinThatIsTooLargeKeepsRestrictionsAndDeletions(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{PersistedAttributes: all})
	b := loggedIn(t, c, with(user1, "role", "admin"))
	keeper := b.Copy()
	require.NoError(t, b.Do(0, inTurn(set("a", strings.Repeat("a", 66<<10)), remove("role"))))
	require.True(t, newRoute(c, 1, reseal.Policy{IdleTimeout: 5 * time.Minute, LowerTimeout: true}).admits(b, 0))
	for i := range 10 {
		require.NoError(t, keeper.Do(1, inTurn(set("b", strings.Repeat("b", 66<<10)), set("count", strconv.Itoa(i)))))
	}
	for node, tab := range []*resealtest.Browser{keeper, b} {
		s := accepted(t, tab, node)
		assert.Equal(t, 5*time.Minute, s.IdleTimeout())
		assert.Equal(t, []string{"", "9"}, []string{s.Get("role"), s.Get("count")})
		assert.Len(t, s.Get("a")+s.Get("b"), 66<<10, "one of the two gives way")
	}
	assert.NoError(t, keeper.Do(0, renew))
}

// The two names have one FNV-1a hash.
func TestRule30_NoTwoAttributesShareAVersion(t *testing.T) {
	const first, second = "item-50848566", "item-10559390"
	race(t, user1, set(first, "1"), set(second, "2"), func(t *testing.T, b *resealtest.Browser, node int) {
		assert.Equal(t, map[string][]string{first: {"1"}, second: {"2"}}, accepted(t, b, node).Attributes())
	})
	race(t, with(with(user1, first, "0"), second, "0"), remove(first), set(second, "2"), func(t *testing.T, b *resealtest.Browser, node int) {
		assert.Equal(t, map[string][]string{second: {"2"}}, accepted(t, b, node).Attributes())
	})
}

// Each write is dated a millisecond after the one before, so these end up minutes ahead of the clock.
func TestRule30_NoNumberOfWritesOutranksARenewal(t *testing.T) {
	testproc.Slow(t)
	c := newCluster(t, 3, reseal.Config{PersistedAttributes: all})
	b := loggedIn(t, c, with(user1, "role", "admin"))
	keptBack := inFlight(t, c, b, 0, inSession(func(s *reseal.Session) error {
		for i := range 160_000 {
			check(s.Set("role", "admin", strconv.Itoa(i%2)))
		}
		return nil
	}))
	require.NoError(t, b.Do(1, inTurn(remove("role"), renew)))
	receivePatches(b, keptBack)
	for _, node := range []int{2, 1} {
		assert.Empty(t, accepted(t, b, node).Get("role"))
	}
}

func TestRule02_ARefusedRequestDoesNotPutOffARead(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{DisableRecovery: true, Storage: reseal.Storage{Store: memstore.New(), Reread: 30 * time.Second}})
	b := loggedIn(t, c, with(user1, "role", "admin"))
	accepted(t, b, 1)
	require.NoError(t, b.Do(0, remove("role")))
	for range 3 {
		c.Advance(31 * time.Second)
		refused(t, from(b, "203.0.113.9"), 1, reseal.ErrAddress)
		assert.Empty(t, accepted(t, b, 1).Get("role"))
	}
}

func TestRule23_ARenewalDoesNotWaitForABackEndThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &line{Sessions: memstore.New()}
		c := newCluster(t, 1, reseal.Config{Sharing: sharedOver(l), PersistedAttributes: all, Index: byTenant.Index})
		b := loggedIn(t, c, with(user1, "tenant", "acme"))
		release, began := l.hold(), time.Now() // by the bubble's clock, which moves only while all wait
		require.NoError(t, b.Do(0, renew))
		assert.Zero(t, time.Since(began))
		release()
		synctest.Wait()
		c.Restart(0)
		assert.Len(t, handles(t, c.Node(0), user1), 1)
		assert.Equal(t, []string{"user1"}, listedWith(t, c.Node(0), "acme"))
	})
}

func TestRule31_SwitchingAnIndexedValueStaysBounded(t *testing.T) {
	withTenants(t, func(t *testing.T, c *resealtest.Cluster, _ *line) {
		b := loggedIn(t, c, ofTenant("user1", "first"))
		for i := range 300 {
			require.NoError(t, b.Do(i%3, inTurn(set("tenant", fmt.Sprint("tenant", i)), renew)), "switch %d", i)
			require.Less(t, len(jarOf(b).header()), 2500, "switch %d", i)
		}
		logOutTenant(t, c, "tenant7")
		for node := range 3 {
			soonRevoked(t, b, node)
		}
	})
}
