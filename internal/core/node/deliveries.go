package node

import (
	"slices"
	"sync"
)

// maxDeliveries bounds the first chunks that are remembered for one session.
const maxDeliveries = 32

// Deliveries are the copies of a session that a node has sent in several chunks.
// Some proxies pass on only the first. The client's copy then opens nowhere, but
// the node that sent that chunk knows that it holds nothing new. A nil Deliveries
// is empty.
type Deliveries struct {
	mu    sync.Mutex
	heads []uint64 // digests of first chunks, oldest first

	// The latest is sent again as it is until it comes back whole, or a busy
	// session would soon push out the first chunk that the client has.
	revision uint64
	chunks   []string
}

// Add notes a revision's chunks, and the digest of the first.
func (d *Deliveries) Add(revision uint64, chunks []string, head uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.revision, d.chunks = revision, chunks; !slices.Contains(d.heads, head) {
		d.heads = append(d.heads[max(len(d.heads)+1-maxDeliveries, 0):], head)
	}
}

// Has reports whether the node has sent a first chunk.
func (d *Deliveries) Has(head uint64) bool {
	if d == nil {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Contains(d.heads, head)
}

// Pending returns the chunks of a revision, if they have yet to come back whole.
func (d *Deliveries) Pending(revision uint64) []string {
	if d == nil {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.revision != revision {
		return nil
	}
	return d.chunks
}

// Arrived notes that the client has all of a revision.
func (d *Deliveries) Arrived(revision uint64) {
	if d == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.revision <= revision {
		d.chunks = nil
	}
}
