package node

import (
	"sync"
	"sync/atomic"
)

// Counts are what a table has counted since it started.
type Counts struct {
	Hits      *stripedCounter
	Evictions atomic.Uint64
	// By kind of event, by reason and by ending.
	Events, Refusals, Ends tally
}

func (c *Counts) init() {
	c.Hits = newStripedCounter()
	c.Events = newTally(Created, Recovered, Loaded, Renewed, Bound)
	c.Refusals = newTally("expired", "idle", "address", "revoked", "unknown_key", "invalid", "locked", "channel", "device", "step_up", "unavailable")
	c.Ends = newTally("logout", "logout_subject", "logout_all", "replaced", "displaced", "expired", "idle", "evicted")
}

// A tally has a fixed set of keys.
type tally map[string]*atomic.Uint64

func newTally(keys ...string) tally {
	t := tally{}
	for _, key := range keys {
		t[key] = new(atomic.Uint64)
	}
	return t
}

func (t tally) add(key string) {
	if n := t[key]; n != nil {
		n.Add(1)
	}
}

// A stripedCounter lets cores count without sharing a cache line. The pool
// hands each processor the stripe that it had before.
type stripedCounter struct {
	stripes [32]struct {
		n atomic.Uint64
		_ [56]byte
	}
	pool sync.Pool
}

// newStripedCounter allocates it apart, since the runtime holds on to a pool for two
// collections, and would hold a closed node's cache with it.
func newStripedCounter() *stripedCounter {
	c := new(stripedCounter)
	var next atomic.Uint32
	c.pool.New = func() any { return &c.stripes[next.Add(1)%uint32(len(c.stripes))].n }
	return c
}

func (c *stripedCounter) add() {
	n := c.pool.Get().(*atomic.Uint64)
	n.Add(1)
	c.pool.Put(n)
}

// Load returns the count.
func (c *stripedCounter) Load() (n uint64) {
	for i := range c.stripes {
		n += c.stripes[i].n.Load()
	}
	return n
}
