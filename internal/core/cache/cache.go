// Package cache is a bounded table of sessions by ID, read without locks.
//
// It evicts by second chance: the oldest item goes, unless it was used since
// its last turn. General-purpose caches admit by frequency instead, and when
// full they drop the logins of a moment ago to keep sessions that were busy
// an hour ago. But an owner who holds more than a share gives way first.
package cache

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"math"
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

	weight       int32
	owner        uint16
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

// Config sets up a Cache.
type Config[V any] struct {
	Size  int // at least 1
	Bytes int // 0 for no limit

	// Measure returns the bytes that a value takes, and a name for its owner.
	// Without it values weigh nothing, and have one owner.
	Measure func(*V) (bytes int, owner [16]byte)
	// Moved is called under the cache's lock whenever a value enters or leaves.
	Moved func(value *V, in bool)
}

// A Cache is safe for concurrent use.
type Cache[V any] struct {
	Config[V]
	secret  [2]uint64
	buckets []atomic.Pointer[Item[V]]
	_       [64]byte // keeps writers off the readers' cache line

	mu sync.Mutex
	// The queues are sentinels, whose newer is the oldest item. Surplus has the
	// items that came while their owner was over its share.
	queue, surplus Item[V]
	total, share   load
	owners         [1024]load // by a hash; so many that sharing one stays well below a share
}

type load struct{ items, bytes int }

// New returns an empty cache.
func New[V any](config Config[V]) *Cache[V] {
	c := &Cache[V]{
		Config:  config,
		secret:  [2]uint64{randomWord(), randomWord()},
		buckets: make([]atomic.Pointer[Item[V]], 2<<bits.Len(uint(config.Size))), // sparse, since each step along a chain is a cache miss
	}
	c.Bytes = cmp.Or(c.Bytes, math.MaxInt)
	c.share = load{max(c.Size/100, min(c.Size/4, 8), 1), c.Bytes / 100}
	c.queue.older, c.queue.newer = &c.queue, &c.queue
	c.surplus.older, c.surplus.newer = &c.surplus, &c.surplus
	return c
}

// randomWord draws from crypto/rand, which a test can seed. The secret decides which
// owners share a count and the order of a sweep, and so must repeat for a run to repeat.
func randomWord() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // it never fails
	return binary.LittleEndian.Uint64(b[:])
}

// Get returns the value of a key, or nil.
func (c *Cache[V]) Get(key Key) *V { return find(c.bucket(key), key) }

func (c *Cache[V]) bucket(key Key) *atomic.Pointer[Item[V]] {
	return &c.buckets[c.hash(key)&uint64(len(c.buckets)-1)]
}

// hash can be this plain because keys are random, or are hashes themselves. The secret
// keeps the time of a look-up from telling of a key.
func (c *Cache[V]) hash(key Key) uint64 {
	high, low := bits.Mul64(binary.LittleEndian.Uint64(key[:])^c.secret[0], binary.LittleEndian.Uint64(key[8:])^c.secret[1])
	return high ^ low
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

// Add adds an item unless its key is present. It returns the value that the key
// now has, and appends to evicted the values that made room.
func (c *Cache[V]) Add(it *Item[V], evicted []*V) (current *V, _ []*V) {
	bucket := c.bucket(it.key)
	weight, owner := c.measure(it)
	c.mu.Lock()
	defer c.mu.Unlock()
	if current = find(bucket, it.key); current != nil {
		return current, evicted
	}
	it.weight, it.owner = weight, owner
	c.count(it, 1)
	evicted = c.makeRoom(evicted)
	it.chain.Store(bucket.Load())
	bucket.Store(it)
	c.enqueue(it)
	if c.Moved != nil {
		c.Moved(it.value, true)
	}
	return it.value, evicted
}

// Reweigh follows a change of a value's size, and evicts as Add does.
func (c *Cache[V]) Reweigh(it *Item[V], evicted []*V) []*V {
	c.mu.Lock()
	defer c.mu.Unlock()
	if weight, _ := c.measure(it); it.older != nil && weight != it.weight {
		dequeue(it)
		c.count(it, -1)
		it.weight = weight
		c.count(it, 1)
		evicted = c.makeRoom(evicted)
		c.enqueue(it)
	}
	return evicted
}

func (c *Cache[V]) measure(it *Item[V]) (weight int32, owner uint16) {
	if c.Measure == nil {
		return 0, 0
	}
	bytes, name := c.Measure(it.value)
	return int32(bytes), uint16(c.hash(name) % uint64(len(c.owners)))
}

func (c *Cache[V]) count(it *Item[V], sign int) {
	for _, l := range [...]*load{&c.total, &c.owners[it.owner]} {
		l.items, l.bytes = l.items+sign, l.bytes+sign*int(it.weight)
	}
}

func (c *Cache[V]) overShare(it *Item[V]) bool {
	l := c.owners[it.owner]
	return l.items > c.share.items || l.items > 1 && l.bytes > c.share.bytes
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
	return c.total.items
}

// Weight returns the bytes of all values.
func (c *Cache[V]) Weight() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.total.bytes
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

// makeRoom spares the one item that is counted but in no queue.
func (c *Cache[V]) makeRoom(evicted []*V) []*V {
	for c.total.items > 1 && (c.total.items > c.Size || c.total.bytes > c.Bytes) {
		it := c.victim()
		c.remove(it)
		evicted = append(evicted, it.value)
	}
	return evicted
}

func (c *Cache[V]) victim() *Item[V] {
	for chances := maxChances; ; chances-- {
		it, spared := c.surplus.newer, false
		if it == &c.surplus {
			it = c.queue.newer
		} else {
			spared = !c.overShare(it) // its owner has shrunk since
		}
		if chances == 0 || !it.used.Swap(false) && !spared {
			return it
		}
		dequeue(it)
		c.enqueue(it)
	}
}

// remove leaves the item's chain in place, for a reader who stands on it.
func (c *Cache[V]) remove(it *Item[V]) {
	link := c.bucket(it.key)
	for link.Load() != it {
		link = &link.Load().chain
	}
	link.Store(it.chain.Load())
	dequeue(it)
	if c.count(it, -1); c.Moved != nil {
		c.Moved(it.value, false)
	}
}

func (c *Cache[V]) enqueue(it *Item[V]) {
	queue := &c.queue
	if c.overShare(it) && c.owners[it.owner].items < c.total.items { // a lone owner has nobody to give way to
		queue = &c.surplus
	}
	it.older, it.newer = queue.older, queue
	it.older.newer, it.newer.older = it, it
}

func dequeue[V any](it *Item[V]) {
	it.older.newer, it.newer.older = it.newer, it.older
	it.older, it.newer = nil, nil
}
