package reseal

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/reseal-go/reseal/internal/lifecycle"
	"github.com/reseal-go/reseal/internal/refusal"
)

var errClosed = refusal.Because(ErrUnavailable, "the Manager was closed")

// Watch returns a context that is cancelled when this node would no longer
// accept the session, with the refusal as its [context.Cause]. A WebSocket or an
// event stream should end with it. That happens within about 0.1 s of a logout,
// a lock or a renewal reaching the node, and within about a second of a timeout,
// the removal of a key or the end of [Config.StepUpGrace]. A renewal through s
// itself does not end it. [Manager.Close] does.
//
// An open stream is not a use, and a node does not know of uses elsewhere. So
// let the client reconnect: its cookies then tell whether the session is idle.
// Call the returned function when the stream ends.
func (s *Session) Watch(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	w, all := &watcher{s, cancel}, &s.m.watchers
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
		cancel(errClosed)
	}
	w.check()
	return ctx, func() { cancel(nil) }
}

// watchers are the contexts of Watch that are not yet done.
type watchers struct {
	mu     sync.Mutex
	set    map[*watcher]struct{}
	closed bool
}

type watcher struct {
	session *Session
	cancel  context.CancelCauseFunc
}

func (w *watcher) check() {
	err := w.refusal()
	if q := w.session.request; q != nil && errors.Is(err, lifecycle.ErrRenewed) {
		// The session's own request may be between the old ID and the new one. It may
		// also be waiting for a back end, so look again in the next round.
		if !q.mu.TryLock() {
			return
		}
		err = w.refusal()
		q.mu.Unlock()
	}
	if err != nil {
		w.cancel(err)
	}
}

// refusal also notices a session that was evicted for good. No logout could find
// that one, and so none would end its streams.
func (w *watcher) refusal() error {
	m, id := w.session.m, w.session.entry.Load().ID()
	lost := !m.portable() && m.cache.Get(id) == nil
	if err := w.session.Err(); err != nil || !lost {
		return err
	}
	return m.causeOfDeath(id)
}

func (all *watchers) list() []*watcher {
	all.mu.Lock()
	defer all.mu.Unlock()
	return slices.Collect(maps.Keys(all.set))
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
		w.cancel(errClosed)
	}
}
