package persist

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	// coolDown is how long requests leave a store alone after it timed out.
	coolDown = time.Second
	// lately is how long a failure counts, if no call follows it.
	lately = 10 * time.Second
	// maxGuesses bounds the reads in flight for IDs that nothing vouches for.
	maxGuesses = 256
)

var errCrowded = errors.New("too many reads of unknown IDs at once")

// Config sets up a DB.
type Config struct {
	Store   store.Sessions
	Log     *ratelog.Logger
	Timeout time.Duration // of one call, and of the wait for room in the queue

	QueueSize, Workers, Retries int
	Delay, RetryPeriod          time.Duration
}

// A DB stands between requests and a database. It bounds each call, shares reads,
// queues writes, and spares requests the wait for a database that has just failed.
type DB struct {
	Config
	*queue
	reads   singleflight.Group
	guesses atomic.Int32
	failure atomic.Pointer[failure]
}

type failure struct {
	err   error
	at    time.Time
	until time.Time // when a request may try again; zero after a quick failure
}

func (f *failure) recent() bool { return f != nil && time.Since(f.at) < lately }

// Open starts the queue's workers.
func Open(c Config) *DB {
	db := &DB{Config: c}
	db.queue = startQueue(c, func(writes []Write) error {
		rows := make([]store.Row, len(writes))
		for i, w := range writes {
			rows[i] = w.Row
		}
		err := db.try(context.Background(), func(ctx context.Context) error { return c.Store.Save(ctx, rows) })
		for _, w := range writes {
			if err == nil {
				err = db.try(context.Background(), w.Then)
			}
		}
		return err
	})
	return db
}

// Load reads a row for a node that lacks it, once for all who ask meanwhile. A
// guess is an ID that came without an authentic cookie.
func (db *DB) Load(ctx context.Context, id [16]byte, guess bool) (store.Row, error) {
	row, _, err := db.load(ctx, id, guess)
	return row, err
}

// LoadFresh is Load, but shares only a read that began after the call.
func (db *DB) LoadFresh(ctx context.Context, id [16]byte, guess bool) (store.Row, error) {
	row, own, err := db.load(ctx, id, guess)
	if own || err != nil {
		return row, err
	}
	return db.Load(ctx, id, guess)
}

func (db *DB) load(ctx context.Context, id [16]byte, guess bool) (_ store.Row, own bool, _ error) {
	row, err, _ := db.reads.Do(string(id[:]), func() (any, error) {
		own = true
		if guess {
			defer db.guesses.Add(-1)
			if db.guesses.Add(1) > maxGuesses {
				return store.Row{}, errCrowded
			}
		}
		return db.Reload(ctx, id)
	})
	return row.(store.Row), own, err
}

// Reload reads a row afresh.
func (db *DB) Reload(ctx context.Context, id [16]byte) (row store.Row, err error) {
	err = db.Call(ctx, func(ctx context.Context) error {
		row, err = db.Store.Load(ctx, id)
		return err
	})
	return row, err
}

// Save returns once the row is stored.
func (db *DB) Save(ctx context.Context, row store.Row) error {
	return db.Call(ctx, func(ctx context.Context) error { return db.Store.Save(ctx, []store.Row{row}) })
}

// List returns a subject's stored rows.
func (db *DB) List(ctx context.Context, subject revocation.Key, limit int) (rows []store.Row, err error) {
	err = db.Call(ctx, func(ctx context.Context) error {
		rows, err = db.Store.List(ctx, subject, limit)
		return err
	})
	return rows, err
}

// Err returns why the latest call failed, if it did and that was lately.
func (db *DB) Err() error {
	if f := db.failure.Load(); f.recent() {
		return f.err
	}
	return nil
}

// Call makes a request's call. A client that hangs up does not cut it short,
// or that client would pass for a failing store.
func (db *DB) Call(ctx context.Context, f func(context.Context) error) error {
	if last := db.failure.Load(); last.recent() && !last.until.IsZero() {
		// After the cool-down, one request finds out for all whether the store is back.
		now := time.Now()
		if now.Before(last.until) || !db.failure.CompareAndSwap(last, &failure{last.err, now, now.Add(db.Timeout)}) {
			return last.err
		}
	}
	return db.try(context.WithoutCancel(ctx), f)
}

func (db *DB) try(ctx context.Context, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, db.Timeout)
	defer cancel()
	start := time.Now()
	err := f(ctx)
	if err == nil || errors.Is(err, store.ErrNotFound) {
		db.failure.Store(nil)
		return err
	}
	last := &failure{err: err, at: time.Now()}
	if time.Since(start) > db.Timeout/4 { // a quick failure costs nothing to repeat
		last.until = last.at.Add(coolDown)
	}
	db.failure.Store(last)
	db.Log.Log(slog.LevelWarn, "reseal: the session store failed", slog.String("error", err.Error()))
	return err
}
