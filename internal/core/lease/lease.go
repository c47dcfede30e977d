// Package lease lets one node do a piece of work for all that want it done, and
// gives the others its result.
//
// A task has one row in a back end, which keeps the first of two rows with one
// revision. So whoever reads its own row back holds the lease. It raises the row's
// time of last use while it works, and the others take over if that stands still.
package lease

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/sealer"
	"github.com/reseal-go/reseal/store"
)

const (
	// Purpose is that of the Runner's sealer.
	Purpose = "reseal lease"
	// MaxResult leaves room to seal it.
	MaxResult = store.MaxLease - 1024

	pollEvery    = 25 * time.Millisecond
	beatEvery    = 500 * time.Millisecond
	abandonedIn  = 4 * time.Second
	restAfterErr = 5 * time.Second
	// errorPatience is how long a back end may fail before a node goes on without it.
	errorPatience = time.Second
	// A result is offered publishTries times, and its caller waits for that up to publishWait.
	publishTries, publishWait = 3, 500 * time.Millisecond
)

// ErrNotDone is documented in package reseal.
var ErrNotDone = errors.New("reseal: the task is not done")

var (
	errTooLarge = errors.New("reseal: a task's result is larger than 31 KiB")
	errSkipped  = errors.Join(ErrNotDone) // by an optional call, which says nothing to the others
)

// Task mirrors reseal.Task, which documents the fields.
type Task struct {
	Name     string
	Step     uint32
	Keep     time.Time
	Optional bool
}

// Work does a task.
type Work func(context.Context) ([]byte, error)

// A Runner is one node's. It is safe for concurrent use.
type Runner struct {
	Shared  store.Leases // nil without a back end
	Scope   revocation.Key
	Sealer  *sealer.Sealer
	Timeout time.Duration // of one call to the back end
	Log     *ratelog.Logger

	known   Table // results, and for a failure its time
	flights sync.Map
}

type flightKey struct {
	id   [16]byte
	step uint32
}

// A flight is the one call of this node that attends to a step.
type flight struct {
	done   chan struct{}
	result []byte
	err    error
}

// Do is reseal.Manager.Once.
func (r *Runner) Do(ctx context.Context, t Task, work Work) ([]byte, error) {
	sum := sha256.Sum256(append(r.Scope[:], "L"+t.Name...))
	key := flightKey{[16]byte(sum[:]), t.Step}
	for {
		f := &flight{done: make(chan struct{}), err: ErrNotDone} // which stands if work panics
		other, joined := r.flights.LoadOrStore(key, f)
		if !joined {
			defer close(f.done)
			defer r.flights.Delete(key)
			f.result, f.err = r.attend(ctx, key.id, t, work)
			return bytes.Clone(f.result), f.err
		}
		if f = other.(*flight); t.Optional {
			if known := r.recall(key.id); known.resultStep >= t.Step {
				return known.result, nil
			}
			return nil, ErrNotDone
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-f.done:
		}
		if !errors.Is(f.err, errSkipped) {
			return bytes.Clone(f.result), f.err
		}
	}
}

func (r *Runner) recall(id [16]byte) entry { return r.open(r.known.Exchange(store.Row{ID: id})) }

func (r *Runner) attend(ctx context.Context, id [16]byte, t Task, work Work) ([]byte, error) {
	known := r.recall(id)
	switch {
	case known.resultStep >= t.Step:
		return known.result, nil
	case known.step() > t.Step:
		return nil, ErrNotDone
	case t.Optional && known.step() == t.Step && time.Since(time.UnixMilli(known.LastUse)) < restAfterErr:
		return nil, errSkipped
	}
	if r.Shared != nil {
		e, held, err := r.acquire(ctx, known, t)
		switch {
		case err == nil && held:
			return r.runHolding(ctx, e, t, work)
		case err == nil:
			r.known.Exchange(e.Row)
			return e.result, nil
		case errors.Is(err, ErrNotDone):
			return nil, err
		}
		r.Log.Log(slog.LevelWarn, "reseal: a back end holds no lease, so other nodes may repeat a task", slog.String("error", err.Error()))
		if t.Optional {
			_, _ = r.conclude(known, t, nil, err)
			return nil, errSkipped
		}
	}
	result, failure := run(ctx, work)
	if last, err := r.conclude(known, t, result, failure); err == nil && failure == nil && r.Shared != nil {
		r.publish(ctx, last) // The back end may be well again.
	}
	return result, failure
}

func run(ctx context.Context, work Work) ([]byte, error) {
	result, err := work(context.WithoutCancel(ctx))
	if err == nil && len(result) > MaxResult {
		return nil, errTooLarge
	}
	return result, err
}

// conclude notes on this node how an attempt ended, and returns the row that says so.
func (r *Runner) conclude(e entry, t Task, result []byte, failure error) (entry, error) {
	next := max(e.Revision, revision(t.Step, 0))/2*2 + 2
	if failure == nil {
		next, e.resultStep, e.result = revision(t.Step, succeeded), t.Step, result
	}
	e, err := r.next(e, next, t.Keep)
	if err == nil {
		own := e.Row
		own.LastUse = time.Now().UnixMilli()
		r.known.Exchange(own)
	}
	return e, err
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
