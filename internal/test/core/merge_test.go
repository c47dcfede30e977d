package core

import (
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/memstore"
	"github.com/reseal-go/reseal/resealtest"
)

// keepings are the places where a write can reach other nodes.
var keepings = map[string]func() reseal.Config{
	"cookies": func() reseal.Config { return reseal.Config{PersistedAttributes: all} },
	"cookies and store": func() reseal.Config {
		return reseal.Config{PersistedAttributes: all, Storage: reseal.Storage{Store: memstore.New()}}
	},
	"cookies and write-behind": func() reseal.Config {
		return reseal.Config{PersistedAttributes: all, Storage: reseal.Storage{Store: memstore.New(), WriteBehind: true, Queue: untilClose}}
	},
	"unpersisted": func() reseal.Config { return reseal.Config{Storage: reseal.Storage{Store: memstore.New()}} },
	"no recovery": func() reseal.Config {
		return reseal.Config{DisableRecovery: true, Storage: reseal.Storage{Store: memstore.New()}}
	},
}

func remove(name string) action {
	return inSession(func(s *reseal.Session) error { return s.Delete(name) })
}

func flash(message string) action {
	return inSession(func(s *reseal.Session) error { return s.AddFlash(message) })
}

// overlap admits a request on each of nodes 0 and 1, runs their actions, the second
// first, and returns their responses.
func overlap(t *testing.T, c *resealtest.Cluster, b *resealtest.Browser, first, second action) (w [2]*httptest.ResponseRecorder) {
	t.Helper()
	w[0] = inFlight(t, c, b, 0, func(ctx context.Context, m *reseal.Manager) error {
		w[1] = inFlight(t, c, b, 1, second)
		return first(ctx, m)
	})
	return w
}

// race plays two overlapping requests for each keeping, order of responses and next node.
func race(t *testing.T, id reseal.Identity, first, second action, check func(*testing.T, *resealtest.Browser, int)) {
	t.Helper()
	for name, config := range keepings {
		for n := range 6 {
			t.Run(fmt.Sprint(name, ", last ", n%2, ", next ", n/2), func(t *testing.T) {
				c := newCluster(t, 3, config())
				b := loggedIn(t, c, id)
				w := overlap(t, c, b, first, second)
				b.Receive(w[1-n%2])
				b.Receive(w[n%2])
				for i := range 3 {
					check(t, b, (n/2+i)%3)
					c.Advance(time.Minute)
				}
				assert.NotContains(t, jarOf(b).header(), idCookie+".w")
			})
		}
	}
}

func TestRule23_ParallelWritesToOtherAttributesBothHold(t *testing.T) {
	has := func(want map[string][]string) func(*testing.T, *resealtest.Browser, int) {
		return func(t *testing.T, b *resealtest.Browser, node int) {
			assert.Equal(t, want, accepted(t, b, node).Attributes(), "node %d", node)
		}
	}
	id := with(user1, "old", "0")
	t.Run("set", func(t *testing.T) {
		race(t, id, set("refresh", "1"), set("theme", "2"), has(map[string][]string{"old": {"0"}, "refresh": {"1"}, "theme": {"2"}}))
	})
	t.Run("delete", func(t *testing.T) {
		race(t, id, remove("old"), set("theme", "2"), has(map[string][]string{"theme": {"2"}}))
	})
	t.Run("renew", func(t *testing.T) {
		race(t, id, renew, remove("old"), has(map[string][]string{}))
	})
	t.Run("flashes", func(t *testing.T) {
		var seen *testing.T
		race(t, id, flash("a"), flash("b"), func(t *testing.T, b *resealtest.Browser, node int) {
			want := []string{"a", "b"}
			if seen == t {
				want = nil
			}
			seen = t
			require.NoError(t, b.With(node, func(s *reseal.Session) error {
				got, err := s.Flashes()
				assert.ElementsMatch(t, want, got)
				return err
			}))
		})
	})
}

func TestRule10_AllNodesKeepTheSameOfTwoWritesToOneAttribute(t *testing.T) {
	for name, config := range keepings {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, config())
			b := loggedIn(t, c, user1)
			for round := range 20 {
				w := overlap(t, c, b, set("v", fmt.Sprint("a", round)), set("v", fmt.Sprint("b", round)))
				b.Receive(w[round%2])
				b.Receive(w[1-round%2])
				accepted(t, b, 0)
				kept := accepted(t, b, 1).Get("v")
				require.Equal(t, strconv.Itoa(round), kept[1:])
				for node := range 3 {
					require.Equal(t, kept, accepted(t, b, node).Get("v"))
				}
			}
		})
	}
}

func TestAWriteTooLargeForABackupHoldsOnceItsNodeIsReached(t *testing.T) {
	c := newCluster(t, 3, reseal.Config{PersistedAttributes: all})
	b := loggedIn(t, c, user1)
	w := overlap(t, c, b, set("big", noise(1, 3000)), set("theme", "2"))
	b.Receive(w[0])
	b.Receive(w[1])
	for _, node := range []int{0, 2, 1} {
		assert.Equal(t, []string{"big", "theme"}, accepted(t, b, node).Names())
	}
}

func TestWritesThatPassTheBudgetTogether(t *testing.T) {
	first, second := set("a", noise(1, 3000)), set("b", noise(2, 3000))
	t.Run("go to the store", func(t *testing.T) {
		c := newCluster(t, 3, keepings["cookies and store"]())
		b := loggedIn(t, c, user1)
		for _, w := range overlap(t, c, b, first, second) {
			b.Receive(w)
		}
		for _, node := range []int{1, 2, 0, 1, 0} {
			assert.Equal(t, []string{"a", "b"}, accepted(t, b, node).Names())
			assert.Empty(t, withoutBackups(written(inFlight(t, c, b, node, read))))
		}
	})
	t.Run("stay on the node, and cost no login", func(t *testing.T) {
		c := newCluster(t, 3, keepings["cookies"]())
		b := loggedIn(t, c, user1)
		for _, w := range overlap(t, c, b, first, second) {
			b.Receive(w)
		}
		assert.Equal(t, []string{"a", "b"}, accepted(t, b, 0).Names())
		assert.LessOrEqual(t, len(jarOf(b).header()), 7000)
		require.NoError(t, b.Do(0, remove("b")))
		assert.Equal(t, []string{"a"}, accepted(t, b, 2).Names())
	})
	t.Run("block no drop in privilege, and no unlock", func(t *testing.T) {
		c := newCluster(t, 3, keepings["cookies"]())
		b := loggedIn(t, c, with(user1, "role", "admin"))
		for _, w := range overlap(t, c, b, first, second) {
			b.Receive(w)
		}
		for _, do := range []action{lock, unlock, inTurn(remove("role"), renew)} {
			require.NoError(t, b.Do(0, do))
		}
		assert.Equal(t, []string{"a", "b"}, accepted(t, b, 0).Names())
		assert.Len(t, accepted(t, b, 2).Names(), 1)
	})
	t.Run("leave no patch past it", func(t *testing.T) {
		c := newCluster(t, 2, keepings["cookies"]())
		b := loggedIn(t, c, user1)
		for _, w := range overlap(t, c, b, set("a", noise(1, 1100)), set("b", noise(2, 4850))) {
			b.Receive(w)
		}
		assert.Equal(t, []string{"a", "b"}, accepted(t, b, 0).Names())
		assert.LessOrEqual(t, len(jarOf(b).header()), 7000)
	})
	t.Run("fail if they pass 128 KiB", func(t *testing.T) {
		c := newCluster(t, 3, keepings["unpersisted"]())
		b := loggedIn(t, c, user1)
		accepted(t, b, 1)
		inFlight(t, c, b, 0, set("a", noise(1, 70_000)))
		assert.ErrorIs(t, b.Do(1, set("b", noise(2, 70_000))), reseal.ErrTooLarge)
		assert.Equal(t, []string{"a"}, accepted(t, b, 2).Names())
	})
}

func TestRule05_BackupsOfThreeNodesStayWithinTheBudget(t *testing.T) {
	for _, size := range []int{1, 100, 300, 1000, 1150} {
		c := newCluster(t, 3, reseal.Config{PersistedAttributes: all})
		b := loggedIn(t, c, user1)
		for round := range 5 {
			var responses []*httptest.ResponseRecorder
			for i := range 60 {
				w, err := serve(c, i%3, get(b), set(strconv.Itoa(i), noise(byte(i+round), size)))
				require.True(t, err == nil || errors.Is(err, reseal.ErrTooLarge))
				responses = append(responses, w)
			}
			for _, w := range responses[:3+57*(1-min(size/100, 1))] {
				b.Receive(w)
				require.LessOrEqual(t, len(jarOf(b).header()), 7000, "size %d, round %d", size, round)
			}
		}
	}
}

func TestBackupsDoNotPassAProxysBuffer(t *testing.T) {
	for buffer, spare := range map[int]bool{0: false, 8192: true} {
		c := newCluster(t, 1, reseal.Config{PersistedAttributes: all, Cookie: reseal.Cookie{ProxyBuffer: buffer}})
		r := get(c.NewBrowser())
		r.Header.Set("X-Forwarded-For", "203.0.113.9")
		w, err := serve(c, 0, r, login(with(user1, "big", noise(1, 1400))))
		require.NoError(t, err)
		assert.Equal(t, spare, len(written(w)) == 3)
	}
}

func TestASessionThatIsOnlyReadHasNoBackupsAfterAMinute(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{PersistedAttributes: all})
	b := loggedIn(t, c, user1)
	require.NoError(t, b.Do(0, set("a", "1")))
	c.Advance(time.Minute + time.Second)
	accepted(t, b, 1)
	assert.Equal(t, []string{idCookie, recoveryCookie, activityCookie}, jarOf(b).names())
}

func TestASpoiledOrForeignBackupChangesNothing(t *testing.T) {
	c := newCluster(t, 2, reseal.Config{PersistedAttributes: all})
	b, other := loggedIn(t, c, user1), loggedIn(t, c, user1)
	before := jarOf(b)
	require.NoError(t, b.Do(0, set("role", "admin")))
	patch := jarOf(b).names()[3]
	roleWith := func(j jar) (role string, err error) {
		_, err = serve(c, 1, withCookies(j.header()), inSession(func(s *reseal.Session) error {
			role = s.Get("role")
			return nil
		}))
		return role, err
	}
	jars := []jar{jarOf(other).with(patch, jarOf(b)[patch])}
	for _, variant := range spoiled(jarOf(b)[patch]) {
		jars = append(jars, before.with(patch, variant))
	}
	for _, j := range jars {
		role, err := roleWith(j)
		require.NoError(t, err)
		require.Empty(t, role)
	}
	role, _ := roleWith(before.with(patch, jarOf(b)[patch]))
	assert.Equal(t, "admin", role)

	c.Restart(1)
	displaced := before.with(recoveryCookie, jarOf(other)[recoveryCookie])
	for _, variant := range spoiled(before[spareCookie][8:]) {
		_, err := roleWith(displaced.with(spareCookie, before[spareCookie][:8]+variant))
		require.ErrorIs(t, err, reseal.ErrInvalid)
	}
	assert.NoError(t, present(c, 1, displaced))
}

func TestAWriteHoldsThoughTheClientHasGoneAway(t *testing.T) {
	for name, config := range keepings {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 2, config())
			b := loggedIn(t, c, with(user1, "token", "spent"))
			ctx, hangUp := context.WithCancel(t.Context())
			_, err := serve(c, 0, get(b).WithContext(ctx), inSession(func(s *reseal.Session) error {
				hangUp()
				assert.ErrorIs(t, s.Renew(), reseal.ErrHeadersSent, "the client would never learn the ID")
				return s.Set("token", "fresh")
			}))
			require.NoError(t, err)
			if storage := config().Storage; storage.Store != nil && !storage.WriteBehind {
				assert.Equal(t, "fresh", accepted(t, b.Copy(), 1).Get("token"))
			}
			for node := range 2 {
				assert.Equal(t, "fresh", accepted(t, b, node).Get("token"))
			}
		})
	}
}

func TestAQueuedLoginKeepsItsUnpersistedAttributes(t *testing.T) {
	for name, do := range map[string]action{"step-up": stepUp, "renewal": renew, "unpersisted write": set("other", "1")} {
		for first := range 2 {
			t.Run(fmt.Sprint(name, ", node ", first, " flushes first"), func(t *testing.T) {
				c := newCluster(t, 3, behind(newLine(t), untilClose))
				b := loggedIn(t, c, withToken)
				require.NoError(t, b.Do(1, do))
				require.NoError(t, c.Node(first).Close())
				require.NoError(t, c.Node(1-first).Close())
				holds(t, b, 2, "m1", "t1")
				assert.Equal(t, name == "unpersisted write", accepted(t, b, 2).Get("other") == "1")
			})
		}
	}
}

func TestManyParallelWritersLoseNothingInTheStore(t *testing.T) {
	c := newCluster(t, 4, storedIn(newLine(t)))
	b := loggedIn(t, c, user1)
	var wg sync.WaitGroup
	for i := range 24 {
		r := get(b)
		wg.Go(func() {
			_, err := serve(c, i%3, r, set(strconv.Itoa(i), "1"))
			assert.NoError(t, err)
		})
	}
	wg.Wait()
	assert.Len(t, accepted(t, b, 3).Names(), 24)
}

func TestOnlyUnlockUnlocks(t *testing.T) {
	for _, shared := range []bool{false, true} {
		for last := range 2 {
			t.Run(fmt.Sprint("shared ", shared, ", last ", last), func(t *testing.T) {
				var config reseal.Config
				db := memstore.New()
				if shared {
					config.Sharing = sharedOver(db)
				}
				c := newCluster(t, 3, config)
				c.Restart(0, func(c *reseal.Config) { c.Sharing = reseal.Sharing{} }) // the record is late
				b := loggedIn(t, c, user1)
				w := overlap(t, c, b, renew, lock)
				thief := b.Copy()
				thief.Receive(w[0])
				b.Receive(w[1-last])
				b.Receive(w[last])
				for node := range 3 {
					refused(t, b, node, reseal.ErrLocked)
				}
				refused(t, thief, 1, reseal.ErrLocked)
				if shared {
					c.Restart(2)
					refused(t, thief, 2, reseal.ErrLocked)
				}
				require.NoError(t, b.Do(2, unlock))
				b.Receive(w[1]) // again, and late
				for node := range 3 {
					accepted(t, b, node)
				}
			})
		}
	}
}

func TestAWriteThatSeemsToChangeNothingStillReachesTheStore(t *testing.T) {
	c := newCluster(t, 3, newFlaky().config(false))
	b := loggedIn(t, c, with(user1, "mail", "m1"))
	accepted(t, b, 1)
	inFlight(t, c, b, 0, inTurn(set("mail", "m2"), set("token", "t"))) // the response is lost
	require.NoError(t, b.Do(1, inTurn(set("mail", "m1"), remove("token"))))
	holds(t, b, 2, "m1", "")
}

func TestAnEvictionLosesNoQueuedWrite(t *testing.T) {
	config := newFlaky().config(true)
	config.CacheSize = 1
	c := newCluster(t, 2, config)
	b := loggedIn(t, c, withToken)
	require.NoError(t, b.With(0, func(slow *reseal.Session) error {
		loggedIn(t, c, user2)
		require.NoError(t, b.Do(0, set("token", "t2")))
		loggedIn(t, c, user2)
		return slow.Set("other", "1")
	}))
	require.NoError(t, c.Node(0).Close())
	holds(t, b, 1, "m1", "t2")
}

func TestVersionsLeaveTheBudgetToTheApplication(t *testing.T) {
	for size, most := range map[int]int{0: 1200, 4700: 7000} {
		c := newCluster(t, 1, reseal.Config{PersistedAttributes: all})
		b := loggedIn(t, c, with(user1, "big", noise(1, size)))
		for i := range 300 {
			c.Advance(5 * time.Second)
			require.NoError(t, b.Do(0, flash(strconv.Itoa(i))))
			require.NoError(t, b.With(0, func(s *reseal.Session) error {
				_, err := s.Flashes()
				return err
			}))
		}
		c.Advance(time.Minute)
		accepted(t, b, 0)
		assert.Less(t, len(jarOf(b).header()), most)
	}
}

func TestASpareLeavesRoomForALateResponse(t *testing.T) {
	for size := 500; size < 3000; size += 100 {
		c := newCluster(t, 2, reseal.Config{PersistedAttributes: all})
		b := loggedIn(t, c, with(user1, "big", noise(1, size)))
		late := inFlight(t, c, b, 1, set("late", "1"))
		require.NoError(t, b.Do(0, renew))
		b.Receive(late)
		assert.Less(t, len(jarOf(b).header()), 7300, "size %d", size)
	}
}

func TestAPartOfANoteWaitsForThePartThatItNeeds(t *testing.T) {
	c := newCluster(t, 3, reseal.Config{PersistedAttributes: all})
	for node := range 3 {
		c.Node(node).MergeNote("list", func(values []string) (parts []reseal.NotePart) {
			for _, value := range values {
				parts = append(parts, reseal.NotePart{Key: value})
			}
			return parts
		}, func(parts []reseal.NotePart) (values []string) {
			for _, p := range parts {
				values = append(values, p.Key)
			}
			if slices.Sort(values); !slices.Contains(values, "head") {
				return nil
			}
			return values
		})
	}
	add := func(value string) action {
		return inSession(func(s *reseal.Session) error {
			return s.UpdateNote("list", func(old []string) ([]string, error) { return append(old, value), nil })
		})
	}
	b := loggedIn(t, c, user1)
	head, tail, other := inFlight(t, c, b, 0, add("head")), inFlight(t, c, b, 0, add("tail")), inFlight(t, c, b, 1, set("a", "1"))
	b.Receive(tail)
	b.Receive(other)
	accepted(t, b, 2)
	assert.Empty(t, written(inFlight(t, c, b, 2, read)))
	b.Receive(head)
	for _, node := range []int{2, 1, 0} {
		assert.Equal(t, []string{"head", "tail"}, accepted(t, b, node).Note("list"))
	}
}

func TestAParallelWriteDoesNotUndoALoweredTimeout(t *testing.T) {
	c := newCluster(t, 3, reseal.Config{PersistedAttributes: all})
	b := loggedIn(t, c, user1)
	lowered := c.Serve(0, get(b), c.Node(0).RequirePolicy(reseal.Policy{IdleTimeout: 5 * time.Minute, LowerTimeout: true}, nothing))
	late := inFlight(t, c, b, 1, set("a", "1"))
	b.Receive(lowered)
	b.Receive(late)
	assert.Equal(t, 5*time.Minute, accepted(t, b, 2).IdleTimeout())
}
