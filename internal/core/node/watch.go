package node

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/reseal-go/reseal/internal/core/refusal"
)

// Watch returns a context that is cancelled once check fails, or the node closes.
// The reaper calls check in each round.
func (n *Node) Watch(ctx context.Context, check func() error) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	w, all := &watcher{check, cancel}, &n.watchers
	all.mu.Lock()
	if all.set == nil {
		all.set = map[*watcher]struct{}{}
	}
	all.set[w] = struct{}{}
	closed := all.closed
	all.mu.Unlock()
	context.AfterFunc(ctx, func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		if delete(all.set, w); len(all.set) == 0 {
			all.set = nil // a Go map never shrinks
		}
	})
	if closed {
		cancel(refusal.ErrClosed)
	} else if err := check(); err != nil {
		cancel(err)
	}
	return ctx, func() { cancel(nil) }
}

// watchers are the contexts of Watch that are not yet done.
type watchers struct {
	mu     sync.Mutex
	set    map[*watcher]struct{}
	closed bool
}

type watcher struct {
	check  func() error
	cancel context.CancelCauseFunc
}

func (all *watchers) list() []*watcher {
	all.mu.Lock()
	defer all.mu.Unlock()
	return slices.Collect(maps.Keys(all.set))
}

func (all *watchers) check() {
	for _, w := range all.list() {
		if err := w.check(); err != nil {
			w.cancel(err)
		}
	}
}

func (all *watchers) exist() bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	return len(all.set) > 0
}

// close ends the streams, since nothing would tell them of a logout.
func (all *watchers) close() {
	all.mu.Lock()
	all.closed = true
	all.mu.Unlock()
	for _, w := range all.list() {
		w.cancel(refusal.ErrClosed)
	}
}
