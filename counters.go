package reseal

import (
	"slices"
	"sync"
	"sync/atomic"
)

var cookieBounds = [...]int{500, 1000, 2000, 4000, 6000, 8000, 16000, 32000}

type counters struct {
	hits     stripedCounter
	kinds    tally[EventKind]
	refusals tally[string]
	ends     tally[Ending]

	evictions, cookieBytes atomic.Uint64
	cookies                [len(cookieBounds)]atomic.Uint64
}

func (c *counters) init() {
	c.hits.init()
	c.kinds = newTally(Created, Recovered, Loaded, Renewed)
	c.ends = newTally(LoggedOut, SubjectLoggedOut, AllLoggedOut, Replaced, Displaced, Expired, IdledOut, Evicted)
	c.refusals = tally[string]{}
	for _, err := range []error{ErrExpired, ErrIdle, ErrAddress, ErrRevoked, ErrUnknownKey, ErrInvalid, ErrLocked, ErrChannel, ErrStepUp, ErrUnavailable} {
		c.refusals[Reason(err)] = new(atomic.Uint64)
	}
}

func (c *counters) count(event *Event) {
	switch event.Kind {
	case Refused:
		c.refusals.add(Reason(event.Err))
	case Ended:
		c.ends.add(event.Ending)
	default:
		c.kinds.add(event.Kind)
	}
}

func (c *counters) countCookie(size int) {
	i, _ := slices.BinarySearch(cookieBounds[:len(cookieBounds)-1], size)
	c.cookies[i].Add(1)
	c.cookieBytes.Add(uint64(size))
}

// A tally has a fixed set of keys.
type tally[K comparable] map[K]*atomic.Uint64

func newTally[K comparable](keys ...K) tally[K] {
	t := tally[K]{}
	for _, key := range keys {
		t[key] = new(atomic.Uint64)
	}
	return t
}

func (t tally[K]) add(key K) {
	if n := t[key]; n != nil {
		n.Add(1)
	}
}

func (t tally[K]) read() map[K]uint64 {
	counts := make(map[K]uint64, len(t))
	for key, n := range t {
		counts[key] = n.Load()
	}
	return counts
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

func (c *stripedCounter) init() {
	var next atomic.Uint32
	c.pool.New = func() any { return &c.stripes[next.Add(1)%uint32(len(c.stripes))].n }
}

func (c *stripedCounter) add() {
	n := c.pool.Get().(*atomic.Uint64)
	n.Add(1)
	c.pool.Put(n)
}

func (c *stripedCounter) sum() (n uint64) {
	for i := range c.stripes {
		n += c.stripes[i].n.Load()
	}
	return n
}
