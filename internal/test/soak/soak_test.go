package soak

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/reseal-go/reseal/internal/test/limits/wire"
	"github.com/reseal-go/reseal/internal/test/testproc"
)

var full = flag.Bool("full", false, "soak with 100,000 sessions, for some minutes")

func TestMain(m *testing.M) { testproc.Main(m) }

const (
	clients     = 8
	mebibyte    = 1 << 20
	recordBytes = 200 // a bound on the heap that one takes
)

// A size has rounds of one rotation and one kill, with so many answers in each.
type size struct{ sessions, rounds, answers int }

func TestSoak(t *testing.T) {
	testproc.Slow(t)
	s := size{sessions: 1000, rounds: 2, answers: 6000}
	if *full {
		s = size{sessions: 100_000, rounds: 12, answers: 120_000}
	}
	t.Run("gossip", func(t *testing.T) { soak(t, s, gossip(t)) })
	t.Run("redis", func(t *testing.T) { soak(t, s, redis(t)) })
}

type crowd []*client

func newCrowd(c *cluster, counts *tally, sessions int) (all crowd) {
	for i := range clients {
		one := &client{
			cluster: c, tally: counts, random: rand.New(rand.NewPCG(1, uint64(i))),
			browsers: make([]browser, sessions/clients), keys: map[string]bool{},
		}
		for node, n := range c.nodes {
			one.conns[node].Addr = n.Addr
			c.t.Cleanup(one.conns[node].Close)
		}
		all = append(all, one)
	}
	return all
}

// start runs f for each client. The context ends at the first error.
func (all crowd) start(ctx context.Context, f func(context.Context, *client) error) (context.Context, func() error) {
	group, ctx := errgroup.WithContext(ctx)
	for _, c := range all {
		group.Go(func() error { return f(ctx, c) })
	}
	return ctx, group.Wait
}

func (all crowd) each(t *testing.T, f func(*client) error) {
	t.Helper()
	_, wait := all.start(t.Context(), func(_ context.Context, c *client) error { return f(c) })
	require.NoError(t, wait())
}

func soak(t *testing.T, s size, shares [nodes]string) {
	began, counts := time.Now(), new(tally)
	c := startCluster(t, shares, s.sessions)
	all := newCrowd(c, counts, s.sessions)
	all.each(t, func(c *client) (err error) {
		for i := 0; i < len(c.browsers) && err == nil; i++ {
			if err = c.login(&c.browsers[i]); err == nil {
				err = c.write(i%nodes, &c.browsers[i])
			}
		}
		return err
	})
	all.each(t, (*client).audit)
	warm := c.nodes[0].Await("its queue to drain", func(r wire.Report) bool { return r.QueuedWrites == 0 })
	require.Equal(t, s.sessions, warm.Cached)
	c.sample("warm", warm)

	churn(t, s, c, all, func(round int) { c.sample(fmt.Sprint("round ", round), warm) })
	all.each(t, (*client).audit)
	c.sample("audited", warm)

	keys, longest := map[string]bool{}, time.Duration(0)
	for _, c := range all {
		maps.Copy(keys, c.keys)
		longest = max(longest, c.longest)
	}
	assert.Len(t, keys, s.rounds+1, "logins under every key")
	assert.Greater(t, counts.logouts.Load(), 10*counts.unsure.Load())
	t.Logf("%d sessions, %d kills and rotations, %v: %d answers, %d writes, %d logouts, %d replays refused",
		s.sessions, s.rounds, time.Since(began).Round(time.Second),
		counts.answers.Load(), counts.writes.Load(), counts.logouts.Load(), counts.replays.Load())
	t.Logf("%d requests cut off by a kill, %d logouts left open, %d replays ahead of their record, by %v at most",
		counts.cutOff.Load(), counts.unsure.Load(), counts.early.Load(), longest.Round(time.Millisecond))
}

// churn rotates and kills under load. It spares node 0, whose memory so shows the whole run.
func churn(t *testing.T, s size, c *cluster, all crowd, afterRound func(int)) {
	ctx, stop := context.WithCancel(t.Context())
	ctx, wait := all.start(ctx, func(ctx context.Context, c *client) (err error) {
		for err == nil && ctx.Err() == nil {
			err = c.step()
		}
		return err
	})
	defer func() {
		stop()
		require.NoError(t, wait())
	}()
	answers := &all[0].tally.answers
	third := func() {
		for goal := answers.Load() + int64(s.answers/3); answers.Load() < goal && ctx.Err() == nil; {
			time.Sleep(5 * time.Millisecond)
		}
	}
	for round := 1; round <= s.rounds && ctx.Err() == nil; round++ {
		c.rotate()
		third()
		c.kill(1+round%(nodes-1), third)
		third()
		afterRound(round)
	}
}

// sample holds each node's memory against that of a node with every session
// cached. Only the records of logouts may add to it.
func (c *cluster) sample(when string, warm wire.Report) {
	line := fmt.Sprintf("%-8s", when)
	for i, n := range c.nodes {
		r := n.Report()
		bound := warm.Heap*105/100 + 2*mebibyte + int64(r.Revocations)*recordBytes
		assert.Less(c.t, r.Heap, bound, "%s: the heap of node %d", when, i)
		// The collector lets the heap double.
		assert.Less(c.t, r.PeakRSS, 3*bound+64*mebibyte, "%s: the peak RSS of node %d", when, i)
		assert.Less(c.t, r.Goroutines, warm.Goroutines+50, "%s: the goroutines of node %d", when, i)
		line += fmt.Sprintf(" | heap %5.1f RSS %3d peak %3d MiB, %6d cached, %5d records",
			float64(r.Heap)/mebibyte, r.RSS/mebibyte, r.PeakRSS/mebibyte, r.Cached, r.Revocations)
	}
	c.t.Log(line)
}
