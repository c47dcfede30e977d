package replicate

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	// maxQueued bounds each of an outbox's queues. Past it the outbox forgets
	// the queue and sends the whole set instead, which holds them all.
	maxQueued  = 100_000
	retryAfter = 500 * time.Millisecond
)

// An outbox sends records to one back end until it has them. The node's own go
// first, in one batch for all the logouts that are waiting. The backlog, which
// is relayed records or the whole set, goes in between.
type outbox struct {
	store   store.Revocations
	set     *revocation.Set
	timeout time.Duration

	ownWaits, backlogWaits signal

	mu           sync.Mutex
	next, flying *batch // the node's own; nil if none
	relayed      []revocation.Record
	resend       bool   // the whole set
	owed         *batch // ends with the resend that makes up for forgotten own records
	sending      int    // what is left of the backlog that run has taken
	err          error  // of the latest call
}

// A batch is one attempt at sending, which logouts can wait for.
type batch struct {
	records []revocation.Record
	done    chan struct{}
	err     error
}

func newBatch() *batch { return &batch{done: make(chan struct{})} }

func (b *batch) wait(ctx context.Context) error {
	if b == nil {
		return nil
	}
	select {
	case <-b.done:
		return b.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newOutbox(s store.Revocations, c Config) *outbox {
	return &outbox{store: s, set: c.Set, timeout: c.Timeout, ownWaits: make(signal, 1), backlogWaits: make(signal, 1)}
}

// addOwn never gives up records: only those of a failed batch make way, in putBack.
func (o *outbox) addOwn(r revocation.Record) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.next == nil {
		o.next = newBatch()
	}
	o.next.records = append(o.next.records, r)
	o.ownWaits.raise()
}

func (o *outbox) addRelayed(r revocation.Record) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.relayed) >= maxQueued {
		o.relayed, o.resend = nil, true
	}
	if !o.resend {
		o.relayed = append(o.relayed, r)
	}
	o.backlogWaits.raise()
}

// unsent returns the batch whose success means that all own records are stored
// or else forgotten.
func (o *outbox) unsent() *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.next == nil {
		return o.flying
	}
	o.ownWaits.raise()
	return o.next
}

// forgotten returns the batch that ends once the own records that left the
// queue unsent are stored.
func (o *outbox) forgotten() *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.owed
}

func (o *outbox) trouble() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.err
}

func (o *outbox) len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.resend {
		return o.set.Len()
	}
	n := len(o.relayed) + o.sending
	for _, b := range [...]*batch{o.next, o.flying} {
		if b != nil {
			n += len(b.records)
		}
	}
	return n
}

func (o *outbox) run(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-o.ownWaits:
			o.deliver(ctx, nil)
		case <-o.backlogWaits:
			o.sendBacklog(ctx)
		}
	}
}

// deliver sends the own records and then chunk, until the back end has both or
// ctx is done. A logout need not wait out the pause between two tries.
func (o *outbox) deliver(ctx context.Context, chunk []revocation.Record) (ok bool) {
	for ctx.Err() == nil {
		if o.sendOwn(ctx) == nil && (len(chunk) == 0 || o.publish(ctx, chunk) == nil) {
			return true
		}
		select {
		case <-ctx.Done():
		case <-o.ownWaits:
		case <-time.After(retryAfter):
		}
	}
	return false
}

func (o *outbox) sendOwn(ctx context.Context) (err error) {
	o.mu.Lock()
	b := o.next
	o.next, o.flying = nil, b
	o.mu.Unlock()
	if b == nil {
		return nil
	}
	rest := b.records
	for len(rest) > 0 && err == nil {
		n := min(len(rest), store.MaxBatch)
		if err = o.publish(ctx, rest[:n:n]); err == nil {
			rest = rest[n:]
		}
	}

	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil {
		o.putBack(rest)
	}
	o.flying, b.err = nil, err
	close(b.done)
	return err
}

// putBack queues the rest of a failed batch ahead of the records that came since.
func (o *outbox) putBack(rest []revocation.Record) {
	if len(rest) > maxQueued {
		// Some stay, so that Flush has a try to wait for, and hears at once if it fails.
		rest = slices.Clone(rest[len(rest)-store.MaxBatch:])
		if o.relayed, o.resend = nil, true; o.owed == nil {
			o.owed = newBatch()
		}
		o.backlogWaits.raise()
	}
	if o.next == nil {
		o.next = newBatch()
	}
	o.next.records = append(rest, o.next.records...)
}

// sendBacklog goes on from where a failure stopped it, or a back end that fails
// now and then would never get the end of a large set.
func (o *outbox) sendBacklog(ctx context.Context) {
	o.mu.Lock()
	records, whole := slices.Values(o.relayed), o.resend
	if o.sending = len(o.relayed); whole {
		records, o.sending = o.set.All(), o.set.Len()
	}
	o.relayed, o.resend = nil, false
	o.mu.Unlock()

	for chunk := range chunks(records) {
		if !o.deliver(ctx, chunk) {
			return
		}
		o.mu.Lock()
		o.sending = max(0, o.sending-len(chunk))
		o.mu.Unlock()
	}

	o.mu.Lock()
	defer o.mu.Unlock()
	if o.sending = 0; whole && !o.resend && o.owed != nil {
		close(o.owed.done)
		o.owed = nil
	}
}

func (o *outbox) publish(ctx context.Context, records []revocation.Record) error {
	ctx, cancel := context.WithTimeout(ctx, o.timeout)
	defer cancel()
	err := o.store.Publish(ctx, records)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.err = err
	return err
}

func chunks(records iter.Seq[revocation.Record]) iter.Seq[[]revocation.Record] {
	return func(yield func([]revocation.Record) bool) {
		var chunk []revocation.Record
		for r := range records {
			if chunk = append(chunk, r); len(chunk) == store.MaxBatch {
				if !yield(chunk) {
					return
				}
				chunk = nil
			}
		}
		if len(chunk) > 0 {
			yield(chunk)
		}
	}
}
