package core

import (
	"errors"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/resealtest"
)

// A busyPage keeps 20 requests in flight, and starts one whenever one ends.
type busyPage struct {
	nodes, attributes, bytes int
	shuffled                 bool // requests reach random nodes, and arrive and end in any order
}

// largestHeader returns the longest Cookie header that the browser ever has.
func (p busyPage) largestHeader(t *testing.T, c *resealtest.Cluster, seed uint64) (largest int) {
	type flight struct {
		request  *http.Request
		response *httptest.ResponseRecorder
	}
	b, dice := loggedIn(t, c, user1), rand.New(rand.NewPCG(seed, 0))
	var flights []flight
	for served := 0; served < 200; {
		for len(flights) < 20 {
			flights = append(flights, flight{request: get(b)})
		}
		i, node := slices.IndexFunc(flights, func(f flight) bool { return f.response == nil }), served%p.nodes
		if p.shuffled {
			i, node = dice.IntN(len(flights)), dice.IntN(p.nodes)
		}
		if f := &flights[max(i, 0)]; f.response == nil {
			var err error
			f.response, err = serve(c, node, f.request, set(strconv.Itoa(served%p.attributes), noise(byte(served), p.bytes)))
			require.True(t, err == nil || errors.Is(err, reseal.ErrTooLarge), "%v", err)
			served++
			c.Advance(10 * time.Millisecond)
			continue
		}
		b.Receive(flights[max(i, 0)].response)
		flights = slices.Delete(flights, max(i, 0), max(i, 0)+1)
		largest = max(largest, len(jarOf(b).header()))
	}
	return largest
}

// limit is the budget. But a response cannot delete the patch of a node that it has never heard
// of. So while many nodes' writes fill the budget, the limit is that of common servers.
func (p busyPage) limit() int {
	if p.nodes > 3 && p.attributes*p.bytes >= 4000 {
		return 8 << 10
	}
	return 7000
}

func TestRule31_OverlappingWritesStayWithinTheBudget(t *testing.T) {
	sizes, seeds := []int{300}, uint64(2)
	if testproc.All() {
		sizes, seeds = []int{1, 200, 300}, 3
	}
	for _, nodes := range []int{1, 3, 5, 7, 8} {
		c := newCluster(t, nodes, reseal.Config{PersistedAttributes: all, CacheSize: 100})
		for _, attributes := range []int{1, 20} {
			for _, bytes := range sizes {
				if nodes == 8 && bytes != 300 {
					continue // The shares are for seven nodes, and only patches this large leave room for an eighth.
				}
				for seed := range seeds {
					page := busyPage{nodes, attributes, bytes, seed > 0}
					assert.LessOrEqual(t, page.largestHeader(t, c, seed), page.limit(), "%+v, seed %d", page, seed)
				}
			}
		}
	}
}
