package persist

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/store"
)

const (
	// batchSize is the most rows in one write of a worker.
	batchSize = 100
	// maxQueuedBytes bounds the rows that wait, whatever their number.
	maxQueuedBytes = 128 << 20
)

// A Write is a row, and what must follow its saving.
type Write struct {
	Row  store.Row
	Then func(context.Context) error // may be nil, and may run more than once
	// First marks the write that gives an ID its row. A later write of the ID
	// replaces the sequel of any other, but not of this one.
	First bool
}

var (
	errFull   = errors.New("the write queue stayed full")
	errClosed = errors.New("the manager is closed")
)

// A queue writes rows in the background. Writes with one ID merge while they
// wait, and the store merges the rest in whatever order they come.
type queue struct {
	config  Config
	save    func([]Write) error
	room    chan struct{} // holds a token for each job
	wake    chan struct{}
	closing chan struct{}
	workers sync.WaitGroup
	dropped atomic.Uint64

	mu   sync.Mutex
	jobs map[[16]byte]*job
	// Each list has one fixed delay, and so is in order of due time. A job
	// that is in neither is being written.
	fresh, retries []*job
	bytes          int
	closed         bool
	gaveUp         error // why a write failed while closing
}

type job struct {
	Write
	first    func(context.Context) error // see [Write.First]
	due      time.Time
	failures int
	changed  bool // since a worker took it
}

func startQueue(c Config, save func([]Write) error) *queue {
	q := &queue{
		config: c, save: save, jobs: map[[16]byte]*job{},
		room: make(chan struct{}, c.QueueSize), wake: make(chan struct{}, 1), closing: make(chan struct{}),
	}
	for range c.Workers {
		q.workers.Go(q.work)
	}
	return q
}

// Enqueue queues a write. If the queue is full it waits for room, up to the timeout.
func (q *queue) Enqueue(w Write) error {
	err := q.add(w, false)
	if !errors.Is(err, errFull) {
		return err
	}
	select {
	case q.room <- struct{}{}:
		return q.add(w, true)
	case <-time.After(q.config.Timeout):
		return errFull
	}
}

// Offer queues a write that nobody waits for, or reports that it could not.
func (q *queue) Offer(w Write) {
	if err := q.add(w, false); err != nil {
		q.drop(err)
	}
}

func (q *queue) drop(why error) {
	q.dropped.Add(1)
	q.config.Log.Log(slog.LevelError, "reseal: a write to the session store was given up", slog.String("error", why.Error()))
}

func (q *queue) add(w Write, hasToken bool) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	j, tooLarge := q.jobs[w.Row.ID], q.bytes+len(w.Row.Sealed) > maxQueuedBytes
	if hasToken && (q.closed || j != nil || tooLarge) {
		<-q.room
	}
	switch {
	case q.closed:
		return errClosed
	case tooLarge:
		return errFull
	case j != nil:
		q.bytes -= len(j.Row.Sealed)
		j.merge(w)
		q.bytes += len(j.Row.Sealed)
		return nil
	}
	if !hasToken {
		select {
		case q.room <- struct{}{}:
		default:
			return errFull
		}
	}
	if j = (&job{Write: w}); w.First {
		j.first, j.Then = w.Then, nil
	}
	q.jobs[w.Row.ID], q.bytes = j, q.bytes+len(w.Row.Sealed)
	q.schedule(&q.fresh, j, q.config.Delay)
	return nil
}

// merge takes a later write of the job's ID. One with a sequel has all that the
// earlier ones had.
func (j *job) merge(w Write) {
	j.Row, j.changed, j.failures = j.Row.Merge(w.Row), true, 0
	if w.Then != nil && !j.Row.Ended {
		j.Row.Revision, j.Row.Sealed, j.Then = w.Row.Revision, w.Row.Sealed, w.Then
	}
}

func (j *job) write() Write {
	sequels := []func(context.Context) error{j.Then, j.first}
	return Write{Row: j.Row, Then: func(ctx context.Context) (err error) {
		for _, then := range sequels {
			if then != nil && err == nil {
				err = then(ctx)
			}
		}
		return err
	}}
}

func (q *queue) schedule(list *[]*job, j *job, after time.Duration) {
	j.due = time.Now().Add(after)
	*list = append(*list, j)
	q.nudge()
}

func (q *queue) nudge() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// Queued returns the row that waits for an ID, or the zero row.
func (q *queue) Queued(id [16]byte) store.Row {
	q.mu.Lock()
	defer q.mu.Unlock()
	if j := q.jobs[id]; j != nil {
		return j.Row
	}
	return store.Row{}
}

func (q *queue) work() {
	for {
		jobs, writes, wait, closed := q.take()
		switch {
		case len(jobs) > 0:
			err := q.abandoned()
			if err == nil {
				err = q.save(writes)
			}
			q.finish(jobs, err)
		case closed:
			return
		default:
			select {
			case <-q.wake:
			case <-q.closing:
			case <-time.After(wait):
			}
		}
	}
}

// take returns the jobs that are due, or how long it is until one is.
func (q *queue) take() (jobs []*job, writes []Write, wait time.Duration, closed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	wait = time.Hour
	for _, list := range [...]*[]*job{&q.retries, &q.fresh} {
		for len(*list) > 0 && len(jobs) < batchSize {
			j := (*list)[0]
			if left := time.Until(j.due); left > 0 && !q.closed {
				wait = min(wait, left)
				break
			}
			(*list)[0], *list, j.changed = nil, (*list)[1:], false
			jobs, writes = append(jobs, j), append(writes, j.write())
		}
	}
	if len(jobs) > 0 && len(q.retries)+len(q.fresh) > 0 {
		q.nudge() // another worker takes over the watch
	}
	return jobs, writes, wait, q.closed
}

// abandoned keeps Close from waiting out a dead store once for every batch.
func (q *queue) abandoned() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.gaveUp
}

func (q *queue) finish(jobs []*job, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if err != nil && q.closed {
		q.gaveUp = err
	}
	for _, j := range jobs {
		switch {
		case err == nil && j.changed:
			q.schedule(&q.fresh, j, q.config.Delay)
			continue
		case err != nil && !q.closed && j.failures < q.config.Retries:
			j.failures++
			q.schedule(&q.retries, j, q.config.RetryPeriod)
			continue
		case err != nil:
			q.drop(err)
		}
		delete(q.jobs, j.Row.ID)
		q.bytes -= len(j.Row.Sealed)
		<-q.room
	}
}

// Len returns the number of rows that wait.
func (q *queue) Len() int { return len(q.room) }

// Dropped returns the number of rows that were given up.
func (q *queue) Dropped() uint64 { return q.dropped.Load() }

// Close writes what waits, without delay and without retries, and stops.
func (q *queue) Close() error {
	q.mu.Lock()
	before := q.dropped.Load()
	if !q.closed {
		q.closed = true
		close(q.closing)
	}
	q.mu.Unlock()
	q.workers.Wait()
	if n := q.dropped.Load() - before; n > 0 && q.abandoned() != nil {
		return fmt.Errorf("%d queued writes were not stored: %w", n, q.abandoned())
	}
	return nil
}
