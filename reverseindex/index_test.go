package reverseindex_test

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/reverseindex"
)

type session struct{ link reverseindex.Link[session] }

func TestTheIndexActsLikeAMapOfLists(t *testing.T) {
	for _, limit := range []int{0, 1, 3} {
		r := rand.New(rand.NewPCG(1, uint64(limit)))
		x, model, all := reverseindex.New[int, session](limit), map[int][]*session{}, make([]session, 120)
		for step := range 4000 {
			i := r.IntN(len(all))
			s, subject := &all[i], i%20
			list := model[subject]
			if draining := step/1000%2 == 1; draining || r.IntN(3) == 0 {
				x.Remove(subject, &s.link)
				list = slices.DeleteFunc(list, func(other *session) bool { return other == s })
			} else if x.Add(subject, &s.link, s); !slices.Contains(list, s) {
				if list = append(list, s); limit > 0 && len(list) > limit {
					list = list[1:]
				}
			}
			if model[subject] = list; len(list) == 0 {
				delete(model, subject)
			}
			require.True(t, slices.Equal(list, x.Sessions(subject)), "limit %d, step %d", limit, step)
			require.Equal(t, len(model), x.Subjects())
		}
	}
}

func TestParallelUseLosesNoSession(t *testing.T) {
	x := reverseindex.New[string, session](0)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 500 {
				s := new(session)
				x.Add("user1", &s.link, s)
				assert.True(t, slices.Contains(x.Sessions("user1"), s))
				x.Remove("user1", &s.link)
			}
		})
	}
	wg.Wait()
	require.Zero(t, x.Subjects())
}

func TestAddAndRemoveDoNotAllocate(t *testing.T) {
	x, s := reverseindex.New[string, session](0), new(session)
	require.Zero(t, testing.AllocsPerRun(100, func() {
		x.Add("user1", &s.link, s)
		x.Remove("user1", &s.link)
	}))
}
