// Package replicate keeps a revocation set in step with its back ends, off the
// request's path.
package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"sync"
	"sync/atomic"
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
	for _, b := range batches {
		errs = append(errs, b.wait(ctx))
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

// A link is the [store.Replica] of one back end.
type link struct {
	group  *Group
	store  store.Revocations
	outbox *outbox

	started  chan error
	loaded   atomic.Bool
	syncedAt atomic.Int64
	failure  atomic.Pointer[error]
}

func (l *link) follow(ctx context.Context) {
	for ctx.Err() == nil {
		err := cmp.Or(l.store.Follow(ctx, l), errStopped)
		if !l.loaded.Swap(true) {
			l.started <- err
			return
		}
		l.Failed(err)
		sleep(ctx, time.Second)
	}
}

var errStopped = errors.New("the back end has stopped")

func (l *link) Add(records []revocation.Record) {
	learned := false
	for _, r := range records {
		if !l.group.Set.Add(r, true) {
			continue
		}
		learned = true
		for _, other := range l.group.links {
			if other != l {
				other.outbox.addRelayed(r)
			}
		}
	}
	if learned {
		l.group.Learned()
	}
}

func (l *link) All() iter.Seq[revocation.Record] { return l.group.Set.All() }

func (l *link) Loaded() {
	if !l.loaded.Swap(true) {
		// A back end that loaded without trouble is in step as of now.
		if l.failure.Load() == nil {
			l.Synced()
		}
		l.started <- nil
	}
}

func (l *link) Synced() {
	l.syncedAt.Store(l.group.Now())
	l.failure.Store(nil)
}

func (l *link) Failed(err error) { l.failure.Store(&err) }

func (l *link) trouble() error {
	if err := l.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
