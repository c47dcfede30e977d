package persist

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/store"
)

func TestWritesMergeDuringTheDelay(t *testing.T) {
	ended := store.Row{ID: row(1, 0).ID, Ended: true}
	for _, test := range []struct {
		second, want store.Row
	}{{row(1, 3), row(1, 3)}, {row(1, 1), row(1, 2)}, {ended, ended}} {
		run(t, Config{Delay: time.Second}, func(t *testing.T, db *DB, s *table) {
			for _, r := range []store.Row{row(1, 2), test.second, row(1, 1)} {
				require.NoError(t, db.Enqueue(Write{Row: r}))
				time.Sleep(300 * time.Millisecond)
			}
			assert.Zero(t, s.called())
			time.Sleep(100 * time.Millisecond) // later writes do not put it off
			assert.Equal(t, 1, s.called())
			assert.Equal(t, test.want, s.rows[ended.ID])
			assert.Zero(t, db.Len())
		})
	}
}

func TestAWriteThatComesWhileItsRowIsBeingStoredFollowsIt(t *testing.T) {
	run(t, Config{Workers: 2}, func(t *testing.T, db *DB, s *table) {
		s.set(slow)
		db.Offer(Write{Row: row(1, 1)})
		synctest.Wait()
		db.Offer(Write{Row: row(1, 2)})
		require.NoError(t, db.Close())
		assert.Equal(t, row(1, 2), s.rows[row(1, 0).ID])
	})
}

func TestWorkersBoundTheWritesInFlight(t *testing.T) {
	run(t, Config{QueueSize: 1000, Workers: 3, Delay: time.Second}, func(t *testing.T, db *DB, s *table) {
		s.set(slow)
		for i := range 10 * batchSize {
			db.Offer(Write{Row: row(i, 1)})
		}
		time.Sleep(time.Second)
		assert.Equal(t, 3, s.called())
		time.Sleep(time.Minute)
		assert.Equal(t, 10, s.called())
		assert.Len(t, s.rows, 10*batchSize)
	})
}

func TestAFailedWriteIsRetriedAndThenCounted(t *testing.T) {
	run(t, Config{Retries: 3, RetryPeriod: time.Second}, func(t *testing.T, db *DB, s *table) {
		s.set(fail)
		db.Offer(Write{Row: row(1, 1)})
		for tries := 1; tries <= 4; tries++ {
			assert.Equal(t, tries, s.called())
			time.Sleep(time.Second)
		}
		assert.Equal(t, 4, s.called())
		assert.EqualValues(t, 1, db.Dropped())

		db.Offer(Write{Row: row(2, 1)})
		synctest.Wait()
		s.set(nil)
		time.Sleep(time.Second)
		synctest.Wait()
		assert.Len(t, s.rows, 1)
		assert.EqualValues(t, 1, db.Dropped())
	})
}

func TestAFullQueuePushesBack(t *testing.T) {
	run(t, Config{Delay: timeout + time.Second}, func(t *testing.T, db *DB, s *table) {
		db.Offer(Write{Row: row(1, 1)})
		assert.NoError(t, db.Enqueue(Write{Row: row(1, 2)}), "a merge needs no room")
		db.Offer(Write{Row: row(2, 1)})
		assert.EqualValues(t, 1, db.Dropped())

		start := time.Now()
		assert.ErrorIs(t, db.Enqueue(Write{Row: row(2, 1)}), errFull)
		assert.Equal(t, timeout, time.Since(start))
		assert.NoError(t, db.Enqueue(Write{Row: row(2, 1)}))
		assert.Equal(t, timeout+time.Second, time.Since(start))
		require.NoError(t, db.Close())
		assert.Len(t, s.rows, 2)
		assert.ErrorIs(t, db.Enqueue(Write{Row: row(3, 1)}), errClosed)
	})
}

func TestCloseWaitsForADeadStoreOnceAndSaysWhatWasLost(t *testing.T) {
	run(t, Config{QueueSize: 1000, Retries: 30, Delay: time.Hour}, func(t *testing.T, db *DB, s *table) {
		s.set(hang)
		for i := range 1000 {
			db.Offer(Write{Row: row(i, 1)})
		}
		start := time.Now()
		assert.ErrorContains(t, db.Close(), "1000 queued writes")
		assert.Equal(t, timeout, time.Since(start))
	})
}
