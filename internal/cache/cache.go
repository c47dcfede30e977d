// Package cache is a bounded table of sessions by ID, read without locks.
//
// It evicts by second chance: the oldest item goes, unless it was used since
// its last turn. General-purpose caches admit by frequency instead, and when
// full they drop the logins of a moment ago to keep sessions that were busy
// an hour ago.
package cache

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"
)

// maxChances bounds the work of one eviction when every item is in use.
const maxChances = 64

// A Key is a session's ID.
type Key = [16]byte

// An Item is a value's place in a cache. Keep it inside the value.
type Item[V any] struct {
	key   Key
	value *V
	chain atomic.Pointer[Item[V]] // the next item of the bucket
	used  atomic.Bool

	older, newer *Item[V] // the queue for eviction; nil outside the cache
}

// Init names the item and its value, before the item is shared.
func (it *Item[V]) Init(key Key, value *V) { it.key, it.value = key, value }

// Key returns the key given to Init.
func (it *Item[V]) Key() Key { return it.key }

// Touch gives the item a second chance.
func (it *Item[V]) Touch() {
	if !it.used.Load() { // a plain read keeps the cache line shared
		it.used.Store(true)
	}
}

// A Cache holds up to a fixed number of values. It is safe for concurrent use.
type Cache[V any] struct {
	seed    maphash.Seed
	buckets []atomic.Pointer[Item[V]]
	_       [64]byte // keeps writers off the readers' cache line

	mu       sync.Mutex
	queue    Item[V] // a sentinel: newer is the oldest item
	len, max int
	moved    func(value *V, in bool)
}

// New returns a cache of up to size values, which must be at least 1. It calls
// moved, if not nil, under its lock whenever a value enters or leaves.
func New[V any](size int, moved func(value *V, in bool)) *Cache[V] {
	if moved == nil {
		moved = func(*V, bool) {}
	}
	c := &Cache[V]{
		seed:    maphash.MakeSeed(),
		buckets: make([]atomic.Pointer[Item[V]], 2<<bits.Len(uint(size))), // sparse, since each step along a chain is a cache miss
		max:     size,
		moved:   moved,
	}
	c.queue.older, c.queue.newer = &c.queue, &c.queue
	return c
}

// Get returns the value of a key, or nil.
func (c *Cache[V]) Get(key Key) *V { return find(c.bucket(key), key) }

func (c *Cache[V]) bucket(key Key) *atomic.Pointer[Item[V]] {
	return &c.buckets[maphash.Bytes(c.seed, key[:])&uint64(len(c.buckets)-1)]
}

func find[V any](bucket *atomic.Pointer[Item[V]], key Key) *V {
	for it := bucket.Load(); it != nil; it = it.chain.Load() {
		if equal(&it.key, &key) {
			return it.value
		}
	}
	return nil
}

// equal takes the same time wherever two keys differ.
func equal(a, b *Key) bool {
	le := binary.LittleEndian // a method value would move the keys to the heap
	return (le.Uint64(a[:])^le.Uint64(b[:]))|(le.Uint64(a[8:])^le.Uint64(b[8:])) == 0
}

// Add adds an item unless its key is present. It returns the value that the
// key now has, and the value that was evicted to make room, if any.
func (c *Cache[V]) Add(it *Item[V]) (current, evicted *V) {
	bucket := c.bucket(it.key)
	c.mu.Lock()
	defer c.mu.Unlock()
	if current = find(bucket, it.key); current != nil {
		return current, nil
	}
	if c.len == c.max {
		evicted = c.evict()
	}
	it.chain.Store(bucket.Load())
	bucket.Store(it)
	c.enqueue(it)
	c.len++
	c.moved(it.value, true)
	return it.value, evicted
}

// Remove removes an item, and reports whether it was in the cache.
func (c *Cache[V]) Remove(it *Item[V]) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if it.older == nil {
		return false
	}
	c.remove(it)
	return true
}

// Len returns the number of values.
func (c *Cache[V]) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.len
}

// Sweep visits about limit values, starting at cursor, and returns the cursor
// to go on from: 0 after a full round. Visit may add and remove values.
func (c *Cache[V]) Sweep(cursor, limit int, visit func(*V)) int {
	if c.Len() == 0 {
		return 0
	}
	for ; cursor < len(c.buckets) && limit > 0; cursor++ {
		for it := c.buckets[cursor].Load(); it != nil; limit-- {
			value := it.value
			it = it.chain.Load() // first, since adding the value again would lead back to the start
			visit(value)
		}
	}
	return cursor % len(c.buckets)
}

func (c *Cache[V]) evict() *V {
	for range maxChances {
		it := c.queue.newer
		if !it.used.Swap(false) {
			break
		}
		dequeue(it)
		c.enqueue(it)
	}
	it := c.queue.newer
	c.remove(it)
	return it.value
}

// remove leaves the item's chain in place, for a reader who stands on it.
func (c *Cache[V]) remove(it *Item[V]) {
	link := c.bucket(it.key)
	for link.Load() != it {
		link = &link.Load().chain
	}
	link.Store(it.chain.Load())
	dequeue(it)
	c.len--
	c.moved(it.value, false)
}

func (c *Cache[V]) enqueue(it *Item[V]) {
	it.older, it.newer = c.queue.older, &c.queue
	it.older.newer, it.newer.older = it, it
}

func dequeue[V any](it *Item[V]) {
	it.older.newer, it.newer.older = it.newer, it.older
	it.older, it.newer = nil, nil
}
