package cache

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type value struct{ item Item[value] }

func values(n int) []*value {
	all := make([]*value, n)
	for i := range all {
		all[i] = new(value)
		all[i].item.Init(Key{0: byte(i % 4), 15: byte(i / 4)}, all[i])
	}
	return all
}

func TestTheCacheActsLikeAQueueWithSecondChances(t *testing.T) {
	for _, size := range []int{1, 7, maxChances + 6} {
		r, all := rand.New(rand.NewPCG(1, uint64(size))), values(2*size)
		var queue []*value
		used, inside := map[*value]bool{}, map[*value]bool{}
		c := New(Config[value]{Size: size, Moved: func(v *value, in bool) { inside[v] = in }})
		for range 3000 {
			v := all[r.IntN(len(all))]
			at := slices.Index(queue, v)
			require.Equal(t, at >= 0, c.Get(v.item.Key()) == v)
			require.Equal(t, at >= 0, inside[v])
			switch op := r.IntN(50); {
			case op == 0:
				for _, v := range queue {
					v.item.Touch()
					used[v] = true
				}
			case op < 10:
				require.Equal(t, at >= 0, c.Remove(&v.item))
				queue = slices.DeleteFunc(queue, func(other *value) bool { return other == v })
			default:
				var victims []*value
				if at < 0 && len(queue) == size {
					for n := 0; n < maxChances && used[queue[0]]; n++ {
						used[queue[0]], queue = false, append(queue[1:], queue[0])
					}
					victims, queue = queue[:1], queue[1:]
				}
				if at < 0 {
					queue = append(queue, v)
				}
				current, evicted := c.Add(&v.item, nil)
				require.True(t, current == v && slices.Equal(evicted, victims))
			}
			require.Equal(t, len(queue), c.Len())
		}
	}
}

func TestTheFirstValueOfAKeyStays(t *testing.T) {
	c, first, second := New(Config[value]{Size: 2}), values(1)[0], values(1)[0]
	c.Add(&first.item, nil)
	current, _ := c.Add(&second.item, nil)
	require.Same(t, first, current)
	require.False(t, c.Remove(&second.item))
	require.Same(t, first, c.Get(Key{}))
	require.Zero(t, testing.AllocsPerRun(100, func() { c.Get(Key{}).item.Touch() }))
}

func TestASweepVisitsEachValueOnce(t *testing.T) {
	for name, visit := range map[string]func(*Cache[value], *value){
		"reading":                   func(*Cache[value], *value) {},
		"removing":                  func(c *Cache[value], v *value) { c.Remove(&v.item) },
		"removing and adding again": func(c *Cache[value], v *value) { c.Remove(&v.item); c.Add(&v.item, nil) },
	} {
		t.Run(name, func(t *testing.T) {
			c, seen := New(Config[value]{Size: 255}), map[*value]bool{}
			for _, v := range values(255) {
				c.Add(&v.item, nil)
			}
			for cursor, first := 0, true; first || cursor != 0; first = false {
				cursor = c.Sweep(cursor, 10, func(v *value) {
					require.False(t, seen[v])
					seen[v] = true
					visit(c, v)
				})
			}
			require.Equal(t, 255, len(seen))
		})
	}
}

func TestReadersNeverMissAValueWhileOthersComeAndGo(t *testing.T) {
	c, all := New(Config[value]{Size: 15}), values(15)
	stay, churn := all[:5], all[5:]
	for _, v := range stay {
		c.Add(&v.item, nil)
	}
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			for i := range 20_000 {
				c.Add(&churn[i%10].item, nil)
				c.Remove(&churn[(i+5)%10].item)
			}
		})
		wg.Go(func() {
			for i := range 20_000 {
				assert.True(t, c.Get(stay[i%5].item.Key()) == stay[i%5])
				c.Sweep(i%16, 1, func(v *value) { v.item.Touch() })
			}
		})
	}
	wg.Wait()
}

func TestTheWeightsNeverPassTheLimit(t *testing.T) {
	r, all, weights, inside := rand.New(rand.NewPCG(1, 2)), values(200), map[*value]int{}, map[*value]bool{}
	c := New(Config[value]{
		Size: 100, Bytes: 5000, Moved: func(v *value, in bool) { inside[v] = in },
		Measure: func(v *value) (int, [16]byte) { return weights[v], [16]byte{v.item.Key()[0]} },
	})
	for range 5000 {
		v := all[r.IntN(len(all))]
		weights[v] = 1 + r.IntN(1<<r.IntN(12))
		if inside[v] {
			c.Reweigh(&v.item, nil)
		} else {
			c.Add(&v.item, nil)
		}
		total := 0
		for other, in := range inside {
			if in {
				total += weights[other]
			}
		}
		require.True(t, inside[v], "the value that has just come or grown stays")
		require.Equal(t, total, c.Weight())
		require.LessOrEqual(t, total, 5000)
	}
}
