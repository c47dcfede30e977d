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
// first, in one batch for all the logouts that are waiting.
type outbox struct {
	store   store.Revocations
	set     *revocation.Set
	timeout time.Duration
	wake    chan struct{}

	mu           sync.Mutex
	next, flying *batch // the node's own; nil if none
	relayed      []revocation.Record
	resend       bool // the whole set
	err          error
}

type batch struct {
	records []revocation.Record
	done    chan struct{}
	err     error
}

func newOutbox(s store.Revocations, c Config) *outbox {
	return &outbox{store: s, set: c.Set, timeout: c.Timeout, wake: make(chan struct{}, 1)}
}

func (o *outbox) addOwn(r revocation.Record) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queueOwn(r)
	o.nudge()
}

// queueOwn never gives up records that a logout may be waiting for: only those
// of a failed batch make way, in sendOwn.
func (o *outbox) queueOwn(records ...revocation.Record) {
	if o.next == nil {
		o.next = &batch{done: make(chan struct{})}
	}
	o.next.records = append(o.next.records, records...)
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
	if o.err == nil {
		o.nudge()
	}
}

func (o *outbox) nudge() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// unsent returns the batch whose success means that all own records are stored.
func (o *outbox) unsent() *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.next == nil {
		return o.flying
	}
	o.nudge()
	return o.next
}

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
	n := len(o.relayed)
	for _, b := range [...]*batch{o.next, o.flying} {
		if b != nil {
			n += len(b.records)
		}
	}
	return n
}

func (o *outbox) run(ctx context.Context) {
	var retry <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-o.wake:
		case <-retry:
		}
		err := o.sendOwn(ctx)
		if err == nil {
			err = o.sendRest(ctx)
		}
		o.mu.Lock()
		o.err = err
		o.mu.Unlock()
		if retry = nil; err != nil {
			retry = time.After(retryAfter)
		}
	}
}

func (o *outbox) sendOwn(ctx context.Context) error {
	o.mu.Lock()
	b := o.next
	o.next, o.flying = nil, b
	o.mu.Unlock()
	if b == nil {
		return nil
	}
	var err error
	rest := b.records
	for len(rest) > 0 && err == nil {
		n := min(len(rest), store.MaxBatch)
		if err = o.publish(ctx, rest[:n]); err == nil {
			rest = rest[n:]
		}
	}

	o.mu.Lock()
	defer o.mu.Unlock()
	if len(rest) > maxQueued {
		o.resend, rest = true, rest[len(rest)-store.MaxBatch:]
	}
	if len(rest) > 0 {
		o.queueOwn(rest...)
	}
	o.flying, b.err = nil, err
	close(b.done)
	return err
}

// sendRest sends what no logout waits for, and lets own records overtake it.
func (o *outbox) sendRest(ctx context.Context) (err error) {
	o.mu.Lock()
	relayed, resend := o.relayed, o.resend
	o.relayed, o.resend = nil, false
	o.mu.Unlock()

	source := slices.Values(relayed)
	if resend {
		source = o.set.All()
	}
	for chunk := range chunks(source) {
		if err = o.publish(ctx, chunk); err == nil {
			err = o.sendOwn(ctx)
		}
		if err != nil {
			o.putBack(relayed, resend)
			return err
		}
	}
	return nil
}

func (o *outbox) putBack(relayed []revocation.Record, resend bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.resend = o.resend || resend || len(relayed)+len(o.relayed) > maxQueued; o.resend {
		o.relayed = nil
	} else {
		o.relayed = append(o.relayed, relayed...)
	}
}

func (o *outbox) publish(ctx context.Context, records []revocation.Record) error {
	ctx, cancel := context.WithTimeout(ctx, o.timeout)
	defer cancel()
	return o.store.Publish(ctx, records)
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
