// Package replicate keeps a revocation set in step with its back ends, off the
// request's path.
package replicate

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// Config sets up a Group.
type Config struct {
	Set          *revocation.Set
	Stores       []store.Revocations
	Now          func() int64
	Timeout      time.Duration // of one call to a back end
	StartTimeout time.Duration
	Learned      func() // called after records came from a back end
}

// A Group is one node's links to its back ends. What it learns from one it
// passes on to the others. A nil Group shares nothing, and never fails.
type Group struct {
	Config
	links   []*link
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Start returns once every back end has loaded its records into the set.
func Start(c Config) (*Group, error) {
	if len(c.Stores) == 0 {
		return nil, nil
	}
	ctx, stop := context.WithCancel(context.Background())
	g := &Group{Config: c, stop: stop}
	for _, s := range c.Stores {
		g.links = append(g.links, &link{group: g, store: s, started: make(chan error, 1), outbox: newOutbox(s, c)})
	}
	for _, l := range g.links {
		g.workers.Go(func() { l.follow(ctx) })
	}
	deadline := time.After(c.StartTimeout)
	for _, l := range g.links {
		var err error
		select {
		case err = <-l.started:
		case <-deadline:
			err = errors.Join(fmt.Errorf("no answer within Sharing.StartTimeout (%v)", c.StartTimeout), l.trouble())
		}
		if err != nil {
			stop()
			g.workers.Wait()
			return nil, fmt.Errorf("loading the revocation records from %T: %w", l.store, err)
		}
	}
	for _, l := range g.links {
		g.workers.Go(func() { l.outbox.run(ctx) })
	}
	return g, nil
}

// Publish queues one of this node's own records for every back end.
func (g *Group) Publish(r revocation.Record) {
	if g != nil {
		for _, l := range g.links {
			l.outbox.addOwn(r)
		}
	}
}

// Flush returns nil once every back end has all that was given to Publish.
// After an error the records stay queued.
func (g *Group) Flush(ctx context.Context) error {
	if g == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, g.Timeout)
	defer cancel()
	var batches []*batch
	for _, l := range g.links {
		batches = append(batches, l.outbox.unsent())
	}
	var errs []error
	for i, l := range g.links {
		err := batches[i].wait(ctx)
		if err == nil {
			err = l.outbox.forgotten().wait(ctx)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// SyncedAt returns when the back end that is furthest behind was last in step,
// or 0 if it never was.
func (g *Group) SyncedAt() int64 {
	at := int64(math.MaxInt64)
	for _, l := range g.links {
		at = min(at, l.syncedAt.Load())
	}
	return at
}

// Err returns the back ends' current troubles.
func (g *Group) Err() error {
	if g == nil {
		return nil
	}
	var errs []error
	for _, l := range g.links {
		errs = append(errs, l.trouble(), l.outbox.trouble())
	}
	return errors.Join(errs...)
}

// Unsent returns the most records that one back end has yet to take.
func (g *Group) Unsent() (n int) {
	if g != nil {
		for _, l := range g.links {
			n = max(n, l.outbox.len())
		}
	}
	return n
}

// Close tries once more to send this node's own records, and stops.
func (g *Group) Close() error {
	if g == nil {
		return nil
	}
	err := g.Flush(context.Background())
	g.stop()
	g.workers.Wait()
	return err
}
