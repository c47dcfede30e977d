package replicate

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const timeout = 3 * time.Second

var errDown = errors.New("down")

// A backEnd does what a test tells it to.
type backEnd struct {
	follow func(context.Context, store.Replica) error // by default it loads nothing

	mu      sync.Mutex
	before  func(context.Context) error // runs ahead of each Publish
	replica store.Replica
	has     map[revocation.Key]bool
	batches []int // the sizes of those that it took
}

func (b *backEnd) Publish(ctx context.Context, records []revocation.Record) error {
	b.mu.Lock()
	before := b.before
	b.mu.Unlock()
	if before != nil {
		if err := before(ctx); err != nil {
			return err
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, r := range records {
		b.has[r.Key] = true
	}
	b.batches = append(b.batches, len(records))
	return nil
}

func (b *backEnd) Follow(ctx context.Context, r store.Replica) error {
	if b.follow != nil {
		return b.follow(ctx, r)
	}
	b.replica = r
	r.Loaded()
	return hang(ctx)
}

func (b *backEnd) set(before func(context.Context) error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.before = before
}

func (b *backEnd) len() int {
	synctest.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.has)
}

func fail(context.Context) error { return errDown }

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func slow(context.Context) error {
	time.Sleep(time.Second)
	return nil
}

func config(backEnds ...*backEnd) Config {
	c := Config{
		Set: revocation.NewSet("test", time.Hour, 0), Now: func() int64 { return time.Now().UnixMilli() },
		Timeout: timeout, StartTimeout: time.Minute, Learned: func() {},
	}
	for _, b := range backEnds {
		b.has = map[revocation.Key]bool{}
		c.Stores = append(c.Stores, b)
	}
	return c
}

func start(t *testing.T, backEnds ...*backEnd) *Group {
	t.Helper()
	g, err := Start(config(backEnds...))
	require.NoError(t, err)
	t.Cleanup(func() { _ = g.Close() })
	return g
}

func records(from, n int) []revocation.Record {
	list := make([]revocation.Record, n)
	for i := range list {
		list[i] = revocation.Record{Kind: revocation.Logout, Expires: 1 << 45}
		binary.LittleEndian.PutUint32(list[i].Key[:], uint32(from+i))
	}
	return list
}

func publish(g *Group, from, n int) {
	for _, r := range records(from, n) {
		g.Set.Add(r, false)
		g.Publish(r)
	}
}

func TestWithoutABackEndNothingFails(t *testing.T) {
	g, err := Start(config())
	require.NoError(t, err)
	g.Publish(records(0, 1)[0])
	assert.NoError(t, errors.Join(g.Flush(t.Context()), g.Err(), g.Close()))
	assert.Zero(t, g.Unsent())
}

func TestStartWaitsForEveryBackEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t, &backEnd{}, &backEnd{follow: func(ctx context.Context, r store.Replica) error {
			time.Sleep(30 * time.Second)
			r.Add(records(0, 3))
			r.Loaded()
			return hang(ctx)
		}})
		assert.Equal(t, 3, g.Set.Len())
		assert.Equal(t, g.Now()-30_000, g.SyncedAt(), "that of the one furthest behind")
	})
}

func TestStartSaysWhyItFailed(t *testing.T) {
	for want, follow := range map[string]func(context.Context, store.Replica) error{
		"backEnd: down": func(context.Context, store.Replica) error { return errDown },
		"has stopped":   func(context.Context, store.Replica) error { return nil },
		"StartTimeout (1m0s)\ndown": func(ctx context.Context, r store.Replica) error {
			r.Failed(errDown)
			return hang(ctx)
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			_, err := Start(config(&backEnd{}, &backEnd{follow: follow}))
			assert.ErrorContains(t, err, want)
		})
	}
}

func TestABackEndThatStopsIsFollowedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := 0
		g := start(t, &backEnd{follow: func(ctx context.Context, r store.Replica) error {
			r.Loaded()
			if calls++; calls == 1 {
				return errDown
			}
			r.Synced()
			return hang(ctx)
		}})
		synctest.Wait()
		assert.ErrorIs(t, g.Err(), errDown)
		time.Sleep(2 * time.Second)
		assert.NoError(t, g.Err())
	})
}

func TestLogoutsThatWaitShareABatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &backEnd{before: slow}
		g := start(t, b)
		publish(g, 0, 1)
		synctest.Wait()
		publish(g, 1, 50)
		assert.Equal(t, 51, g.Unsent())
		require.NoError(t, g.Flush(t.Context()))
		assert.Equal(t, []int{1, 50}, b.batches)
	})
}

func TestARecordIsSentUntilItIsStored(t *testing.T) {
	for want, outage := range map[error]func(context.Context) error{errDown: fail, context.DeadlineExceeded: hang} {
		synctest.Test(t, func(t *testing.T) {
			well, ill := &backEnd{}, &backEnd{before: outage}
			g := start(t, ill, well)
			publish(g, 0, 1)
			assert.ErrorIs(t, g.Flush(t.Context()), want)
			assert.Equal(t, 1, well.len())
			assert.ErrorIs(t, g.Err(), want)
			assert.ErrorIs(t, g.Flush(t.Context()), want, "asking again does not help")

			ill.set(nil)
			time.Sleep(2 * timeout)
			assert.Equal(t, 1, ill.len())
			assert.NoError(t, g.Err())
			assert.Zero(t, g.Unsent())
		})
	}
}

func TestCloseTriesOnceMore(t *testing.T) {
	for _, back := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			b := &backEnd{before: fail}
			g := start(t, b)
			publish(g, 0, 1)
			if synctest.Wait(); back {
				b.set(nil)
			}
			assert.Equal(t, back, g.Close() == nil)
			assert.Equal(t, back, b.len() == 1)
		})
	}
}

func TestPastTheBoundFlushWaitsForTheWholeSet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const n = maxQueued + 1
		b := &backEnd{before: fail}
		g := start(t, b)
		publish(g, 0, n)
		require.ErrorIs(t, g.Flush(t.Context()), errDown)
		synctest.Wait()
		assert.LessOrEqual(t, len(g.links[0].outbox.unsent().records), store.MaxBatch)

		b.set(slow)
		assert.Error(t, g.Flush(t.Context()), "most are not stored yet")
		b.set(nil)
		require.NoError(t, g.Flush(t.Context()))
		assert.Equal(t, n, b.len())
		assert.Equal(t, store.MaxBatch, slices.Max(b.batches))
	})
}

func TestRecordsAreRelayedOnceAndNotBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := &backEnd{}, &backEnd{}
		start(t, from, to)
		for _, b := range []*backEnd{from, from, to} {
			b.replica.Add(records(0, 1))
			synctest.Wait()
		}
		assert.Equal(t, []int{1}, to.batches)
		assert.Empty(t, from.batches)
		assert.Equal(t, records(0, 1), slices.Collect(to.replica.All()))
	})
}

func TestARecordRelayedAsAnOutageEndsIsNotLeftWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := &backEnd{}, &backEnd{before: fail}
		start(t, from, to)
		from.replica.Add(records(0, 1))
		synctest.Wait()
		to.set(slow)
		time.Sleep(retryAfter + time.Millisecond) // the retry is under way
		from.replica.Add(records(1, 1))
		time.Sleep(time.Minute)
		assert.Equal(t, 2, to.len())
	})
}

func TestABacklogGetsThroughABackEndThatOftenFails(t *testing.T) {
	for _, n := range []int{10 * store.MaxBatch, maxQueued + 2*store.MaxBatch} {
		synctest.Test(t, func(t *testing.T) {
			from, to := &backEnd{}, &backEnd{before: fail}
			g := start(t, from, to)
			from.replica.Add(records(0, 1))
			synctest.Wait()
			from.replica.Add(records(1, n-1))
			assert.Equal(t, n, g.Unsent())
			calls := 0
			to.set(func(context.Context) error {
				if calls++; calls%3 == 0 {
					return errDown
				}
				return nil
			})
			time.Sleep(time.Minute)
			assert.Equal(t, n, to.len())
			assert.Zero(t, g.Unsent())
		})
	}
}

func TestALogoutOvertakesTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := &backEnd{}, &backEnd{before: slow}
		g := start(t, from, to)
		from.replica.Add(records(1, 10*store.MaxBatch))
		synctest.Wait()
		publish(g, 0, 1)
		require.NoError(t, g.Flush(t.Context()))
		assert.Less(t, to.len(), 2*store.MaxBatch)
	})
}
