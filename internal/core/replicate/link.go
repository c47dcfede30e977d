package replicate

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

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
