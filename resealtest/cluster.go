// Package resealtest helps to test handlers that use Reseal, in the manner of
// net/http/httptest: in memory, and with a panic for a mistake in the set-up.
//
// [LoggedIn] gives a request that is already logged in. [NewCluster] gives
// several nodes on a fake clock, and browsers to visit them.
package resealtest

import (
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
)

// A Cluster is some nodes with one Config and one fake clock.
type Cluster struct {
	// Ring is the nodes' ring. Replace its keys to rotate or remove one.
	Ring *keys.Ring

	config  reseal.Config
	start   time.Time
	elapsed atomic.Int64
	nodes   []node
}

type node struct {
	manager atomic.Pointer[reseal.Manager]
	skew    atomic.Int64
}

// NewCluster starts nodes numbered from 0. It replaces config.Now. Without
// config.Keys they get a ring of one key, and without config.Logger they are
// silent. As in production, a logout reaches the other nodes only through
// config.Sharing. Call [Cluster.Close] when done.
func NewCluster(nodes int, config reseal.Config) *Cluster {
	c := &Cluster{start: time.Now().Truncate(time.Second), nodes: make([]node, nodes)}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	if config.Keys == nil {
		config.Keys = must(keys.NewRing([]*keys.Key{keys.Generate("1")}, keys.WithClock(c.Now), keys.WithLogger(config.Logger)))
	}
	c.Ring, c.config = config.Keys, config
	for i := range c.nodes {
		c.Restart(i)
	}
	return c
}

// Node returns the Manager of node i, until that is restarted.
func (c *Cluster) Node(i int) *reseal.Manager { return c.nodes[i].manager.Load() }

// Restart replaces node i with one that remembers nothing. Its Config is the
// cluster's, after any changes, which apply to this start alone.
func (c *Cluster) Restart(i int, changes ...func(*reseal.Config)) {
	n, config := &c.nodes[i], c.config
	config.Now = func() time.Time { return c.Now().Add(time.Duration(n.skew.Load())) }
	for _, change := range changes {
		change(&config)
	}
	if old := n.manager.Load(); old != nil {
		old.Close()
	}
	n.manager.Store(must(reseal.New(config)))
}

// Now returns the fake time. It starts at the real one, and then stands still.
func (c *Cluster) Now() time.Time { return c.start.Add(time.Duration(c.elapsed.Load())) }

// Advance moves the fake time.
func (c *Cluster) Advance(d time.Duration) { c.elapsed.Add(int64(d)) }

// Skew sets the clock of node i ahead by d, or behind if d is negative.
func (c *Cluster) Skew(i int, d time.Duration) { c.nodes[i].skew.Store(int64(d)) }

// Close closes the nodes. OnEvent has then heard all that happened.
func (c *Cluster) Close() {
	for i := range c.nodes {
		c.Node(i).Close()
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic("resealtest: " + err.Error())
	}
	return v
}
