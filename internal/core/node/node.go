// Package node finds sessions and commits changes to them. It knows nothing of HTTP.
//
// A [Node] is what one process has of an application: the revocation records, the
// events and the background work. Each kind of session has a [Table], with its
// cache and its store. A request's session goes through [Table.Join], [Table.Judge]
// and [Table.Accept], and [Table.Commit] is the one way to change a session.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/core/replicate"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// The reaper only frees memory, and tells events and watchers. No check relies on it.
const (
	reapInterval = time.Second
	reapBatch    = 20_000 // sessions per table and round
	reapRest     = 100 * time.Millisecond
	recordsEvery = 30_000 // milliseconds between sweeps of the revocation set
)

// Config sets up a Node. Times are Unix milliseconds.
type Config struct {
	Ring    *keys.Ring
	Revoked *revocation.Set
	Now     func() int64
	Log     *ratelog.Logger
	OnEvent func(Event) // may be nil

	Stores                []store.Revocations
	Timeout, StartTimeout time.Duration
	MaxStaleness          int64
	MaxRevocations        int
}

// A Node is safe for concurrent use.
type Node struct {
	Config
	tables   []*Table
	shared   *replicate.Group // nil without a back end
	events   *events
	watchers watchers
	started  int64

	// byName makes the logouts that lock no entry take turns. Two at once could
	// choose one mark, and a login between them would be exempt from both.
	byName sync.Mutex

	wake    chan struct{} // asks the reaper for a round
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New returns once the back ends have given their records. Add the tables, and
// then call [Node.Start].
func New(c Config) (*Node, error) {
	n := &Node{Config: c, started: c.Now(), wake: make(chan struct{}, 1), events: startEvents(c.OnEvent, c.Log)}
	var err error
	n.shared, err = replicate.Start(replicate.Config{
		Set: c.Revoked, Stores: c.Stores, Now: c.Now, Timeout: c.Timeout, StartTimeout: c.StartTimeout, Learned: n.wakeReaper,
	})
	if err != nil {
		n.events.close()
		return nil, fmt.Errorf("reseal: %w", err)
	}
	return n, nil
}

// Start begins the background work.
func (n *Node) Start() {
	var ctx context.Context
	ctx, n.stop = context.WithCancel(context.Background())
	n.workers.Go(func() { n.reap(ctx) })
	for _, t := range n.tables {
		if t.Preload {
			n.workers.Go(func() { t.preload(ctx) })
		}
		if t.departed != nil && t.Rules.Stored {
			n.workers.Go(func() { t.departed.scanRows(ctx) })
		}
	}
}

// Close stops the node, after the hook and the back ends have got what was queued for them.
func (n *Node) Close() (err error) {
	n.stop()
	n.workers.Wait()
	n.watchers.close()
	n.events.close()
	if err = n.shared.Close(); err != nil {
		err = fmt.Errorf("reseal: logouts were not shared: %w", err)
	}
	for _, t := range n.tables {
		if lost := t.Store.Close(); lost != nil {
			err = errors.Join(err, fmt.Errorf("reseal: %w", lost))
		}
	}
	return err
}

func (n *Node) reap(ctx context.Context) {
	tick := time.NewTicker(reapInterval)
	defer tick.Stop()
	cursors := make([]int, len(n.tables))
	var recordsAt int64
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-n.wake:
		}
		now := n.Now()
		n.watchers.check()
		for i, t := range n.tables {
			if !n.events.backedUp() {
				cursors[i] = t.cache.Sweep(cursors[i], reapBatch, func(e *Entry) { t.sweep(e, now) })
				t.departed.sweep(now)
			}
		}
		if err := n.BackEndTrouble(now); err != nil {
			n.Log.Log(slog.LevelWarn, "reseal: out of step with a back end", slog.String("error", err.Error()))
		}
		if now >= recordsAt {
			recordsAt = now + recordsEvery
			n.Revoked.Reap(now)
			for _, t := range n.tables {
				t.Quota.reap(now)
			}
		}
		select { // bounds the work that a stream of logouts can ask for
		case <-ctx.Done():
			return // or chance would choose between stopping and a round that was asked for
		case <-time.After(reapRest):
		}
	}
}

// wakeReaper lets the hook and the watchers learn of a logout before the next round.
func (n *Node) wakeReaper() {
	if n.events == nil && !n.watchers.exist() {
		return
	}
	select {
	case n.wake <- struct{}{}:
	default:
	}
}
