package lease

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/reseal-go/reseal/store"
)

var errUnreadable = errors.New("a lease does not open under this node's keys")

// acquire returns an entry that has the step's result, or whose lease this node holds.
func (r *Runner) acquire(ctx context.Context, known entry, t Task) (_ entry, held bool, _ error) {
	var watched, claim entry // another node's attempt as it was when it last changed, and this node's
	changed, answered := time.Time{}, time.Now()
	for ask := (store.Row{ID: known.ID}); ; {
		e, err := r.exchange(context.WithoutCancel(ctx), ask) // A client that hangs up is no failing back end.
		if err == nil && e.Revision < ask.Revision {
			err = errors.New("the back end has not kept a lease")
		} else if err == nil {
			answered = time.Now()
		}
		ask = store.Row{ID: known.ID}
		if e.step() == t.Step && e.running() && (e.Revision != watched.Revision || e.LastUse != watched.LastUse) {
			watched, changed = e, time.Now()
		}
		othersTurn := time.Since(changed) < abandonedIn
		switch {
		case err != nil && (t.Optional || !othersTurn && time.Since(answered) >= errorPatience):
			return e, false, err
		case err != nil:
		case e.resultStep >= t.Step:
			return e, false, nil
		case e.Revision != 0 && bytes.Equal(e.Sealed, claim.Sealed):
			return e, true, nil
		case e.step() == t.Step && e.count() == succeeded:
			return e, false, errUnreadable
		case e.step() > t.Step, e.step() == t.Step && !e.running() && watched.Revision != 0:
			return e, false, ErrNotDone
		case e.step() < t.Step || !e.running() || !othersTurn:
			if known.resultStep > e.resultStep {
				e.resultStep, e.result = known.resultStep, known.result
			}
			if claim, err = r.next(e, (max(e.Revision, revision(t.Step, 0))+1)|1, t.Keep); err != nil {
				return e, false, err
			}
			ask = claim.Row
			continue
		}
		if t.Optional || !sleep(ctx, pollEvery) {
			return e, false, errors.Join(errSkipped, ctx.Err())
		}
	}
}

func (r *Runner) runHolding(ctx context.Context, e entry, t Task, work Work) ([]byte, error) {
	working, stop := context.WithCancel(context.WithoutCancel(ctx))
	var beats sync.WaitGroup
	defer beats.Wait()
	defer stop()
	beats.Go(func() {
		for beat := e.Row; sleep(working, beatEvery); {
			beat.LastUse++
			stored, _ := r.exchange(working, beat)
			beat.LastUse = max(beat.LastUse, stored.LastUse) // An earlier holder may have counted further.
		}
	})
	result, failure := run(ctx, work)
	if last, err := r.conclude(e, t, result, failure); err == nil {
		r.publish(ctx, last)
	}
	return result, failure
}

// publish goes on in the background if the back end is slow.
func (r *Runner) publish(ctx context.Context, e entry) {
	ctx = context.WithoutCancel(ctx)
	waiting, done := context.WithCancel(ctx)
	go func() {
		defer done()
		for range publishTries {
			if _, err := r.exchange(ctx, e.Row); err == nil {
				return
			}
			time.Sleep(publishWait / publishTries)
		}
	}()
	sleep(waiting, publishWait)
}

func (r *Runner) exchange(ctx context.Context, row store.Row) (entry, error) {
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	row, err := r.Shared.Exchange(ctx, row)
	if err != nil {
		return entry{}, err
	}
	return r.open(row), nil
}
