package persist

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/store"
)

const timeout = 3 * time.Second

var errDown = errors.New("down")

// A table is a store that does what a test tells it to.
type table struct {
	store.Sessions

	mu     sync.Mutex
	before func(context.Context) error // runs ahead of each call
	rows   map[[16]byte]store.Row
	calls  int
}

func (s *table) enter(ctx context.Context) error {
	s.mu.Lock()
	before := s.before
	s.calls++
	s.mu.Unlock()
	if before == nil {
		return nil
	}
	return before(ctx)
}

func (s *table) Save(ctx context.Context, rows []store.Row) error {
	if err := s.enter(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range rows {
		if old, ok := s.rows[r.ID]; ok {
			r = old.Merge(r)
		}
		s.rows[r.ID] = r
	}
	return nil
}

func (s *table) Load(ctx context.Context, id [16]byte) (store.Row, error) {
	if err := s.enter(ctx); err != nil {
		return store.Row{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, ok := s.rows[id]; ok {
		return r, nil
	}
	return store.Row{}, store.ErrNotFound
}

func (s *table) set(before func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.before = before
}

func (s *table) called() int {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls
}

func fail(context.Context) error { return errDown }

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func slow(ctx context.Context) error {
	time.Sleep(time.Second)
	return ctx.Err()
}

func row(id int, revision uint64) store.Row {
	return store.Row{ID: [16]byte{byte(id), byte(id >> 8)}, Revision: revision}
}

// run gives f a DB on a fake clock. Of c, only the queue's settings count.
func run(t *testing.T, c Config, f func(*testing.T, *DB, *table)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &table{rows: map[[16]byte]store.Row{}}
		c.Store, c.Timeout, c.Log = s, timeout, ratelog.New(slog.New(slog.DiscardHandler), time.Now)
		c.QueueSize, c.Workers = max(c.QueueSize, 1), max(c.Workers, 1)
		db := Open(c)
		t.Cleanup(func() { _ = db.Close() })
		f(t, db, s)
	})
}

func TestParallelLoadsShareOneReadThatNoClientCanCancel(t *testing.T) {
	run(t, Config{}, func(t *testing.T, db *DB, s *table) {
		s.rows[row(1, 0).ID] = row(1, 7)
		s.set(slow)
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				got, err := db.Load(gone, row(1, 0).ID, false)
				assert.NoError(t, err)
				assert.Equal(t, row(1, 7), got)
			})
		}
		wg.Wait()
		assert.Equal(t, 1, s.called())
	})
}

func TestUnknownIDsDoNotCrowdOutKnownOnes(t *testing.T) {
	run(t, Config{}, func(t *testing.T, db *DB, s *table) {
		s.set(slow)
		for i := range maxGuesses {
			go func() { _, _ = db.Load(t.Context(), row(i, 0).ID, true) }()
		}
		require.Equal(t, maxGuesses, s.called())
		id := row(maxGuesses, 0).ID
		_, err := db.Load(t.Context(), id, true)
		assert.ErrorIs(t, err, errCrowded)
		_, err = db.Load(t.Context(), id, false)
		assert.ErrorIs(t, err, store.ErrNotFound)
		synctest.Wait()
		_, err = db.Load(t.Context(), id, true)
		assert.ErrorIs(t, err, store.ErrNotFound)
		assert.NoError(t, db.Err())
	})
}

func TestOnlyOneRequestAtATimeWaitsForAStoreThatHangs(t *testing.T) {
	run(t, Config{}, func(t *testing.T, db *DB, s *table) {
		save := func() error { return db.Save(t.Context(), row(1, 1)) }
		s.set(hang)
		assert.ErrorIs(t, save(), context.DeadlineExceeded)
		assert.ErrorIs(t, save(), context.DeadlineExceeded)
		assert.Equal(t, 1, s.called(), "none during the cool-down")

		time.Sleep(coolDown)
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { assert.Error(t, save()) })
		}
		wg.Wait()
		assert.Equal(t, 2, s.called())

		s.set(nil)
		time.Sleep(coolDown)
		assert.NoError(t, errors.Join(save(), save(), db.Err()))
	})
}

func TestAQuickFailureIsRememberedButKeepsNobodyOut(t *testing.T) {
	run(t, Config{}, func(t *testing.T, db *DB, s *table) {
		s.set(fail)
		for range 2 {
			assert.ErrorIs(t, db.Save(t.Context(), row(1, 1)), errDown)
		}
		assert.Equal(t, 2, s.called())
		assert.ErrorIs(t, db.Err(), errDown)
		time.Sleep(lately)
		assert.NoError(t, db.Err())
	})
}
