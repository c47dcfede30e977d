package gossip

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store/storetest"
)

// A setReplica has a real set behind it, and counts the records it is sent.
type setReplica struct {
	*revocation.Set
	received atomic.Int64
	loaded   chan struct{}
}

func newSetReplica(lifetime time.Duration) *setReplica {
	return &setReplica{Set: revocation.NewSet("app", lifetime, time.Second), loaded: make(chan struct{})}
}

func (r *setReplica) Add(records []revocation.Record) {
	for _, record := range records {
		r.Set.Add(record, true)
	}
	r.received.Add(int64(len(records)))
}
func (r *setReplica) Loaded()      { close(r.loaded) }
func (r *setReplica) Synced()      {}
func (r *setReplica) Failed(error) {}

func (r *setReplica) follow(t testing.TB, n *node) {
	t.Helper()
	ended := make(chan error, 1)
	go func() { ended <- n.Store.Follow(context.Background(), r) }()
	select {
	case <-r.loaded:
	case err := <-ended:
		t.Fatal(err)
	}
}

// pullInto runs one sync, and returns the number of records that it carried.
func pullInto(t testing.TB, r *setReplica, n, from *node) int64 {
	t.Helper()
	before := r.received.Load()
	_, _, err := n.pull(t.Context(), from.addr, &follower{replica: r, following: t.Context()})
	require.NoError(t, err)
	return r.received.Load() - before
}

func TestSyncCarriesOnlyWhatMayBeMissing(t *testing.T) {
	t.Parallel()
	now := time.Now()
	clock := func(d time.Duration) func() time.Time { return func() time.Time { return now.Add(d) } }
	expiring := func(d time.Duration) []revocation.Record {
		records := storetest.Records(100)
		for i := range records {
			records[i].Expires = now.Add(d).UnixMilli()
		}
		return records
	}
	common := storetest.Records(5000)
	for name, tt := range map[string]struct {
		ahead        time.Duration // the peer's clock
		ours, theirs []revocation.Record
		least, most  int64
	}{
		"equal sets":                            {},
		"one record more":                       {theirs: storetest.Records(1), least: 1, most: 20},
		"the peer has not reaped yet":           {theirs: expiring(-time.Second)},
		"this node has not reaped yet":          {ours: expiring(-time.Second)},
		"a fast peer has reaped early":          {ahead: time.Minute, ours: expiring(time.Second)},
		"a slow peer reaps late":                {ahead: -time.Minute, theirs: expiring(-time.Second)},
		"expired only by the fast peer's clock": {ahead: time.Minute, theirs: expiring(time.Second), least: 100, most: 100},
	} {
		t.Run(name, func(t *testing.T) {
			c, ours, theirs := newCluster(t), newSetReplica(time.Hour), newSetReplica(time.Hour)
			ours.Add(slices.Concat(common, tt.ours))
			theirs.Add(slices.Concat(common, tt.theirs))
			from := c.open(Config{now: clock(tt.ahead)})
			theirs.follow(t, from)
			carried := pullInto(t, ours, c.open(Config{now: clock(0)}), from)
			assert.GreaterOrEqual(t, carried, tt.least)
			assert.LessOrEqual(t, carried, tt.most)
		})
	}
}

func TestSetsThatMergeAndLengthenRecordsConverge(t *testing.T) {
	t.Parallel()
	c, now := newCluster(t), time.Now().UnixMilli()
	short, long := newSetReplica(time.Hour), newSetReplica(8*time.Hour)
	for i, r := range storetest.Records(40) {
		short.Add([]revocation.Record{
			{Kind: revocation.Renewed, Key: r.Key, Mark: 2, Grace: now, Expires: r.Expires},
			short.Cutoff(revocation.Subject, revocation.Key{1}, now+int64(2*i)),
			short.Block(revocation.Index, revocation.Key{2, byte(i)}, now),
		})
		long.Add([]revocation.Record{
			{Kind: revocation.Locked, Key: r.Key, Mark: int64(i % 4), Expires: r.Expires + 1},
			long.Cutoff(revocation.Subject, revocation.Key{1}, now+int64(2*i+1)),
		})
	}
	a := c.open(Config{})
	short.follow(t, a)
	b := c.open(joining(a))
	long.follow(t, b)
	eventually(t, "equal digests", func() bool { return newDigest(short.All(), 1, now).total == newDigest(long.All(), 1, now).total })
	assert.ElementsMatch(t, slices.Collect(short.All()), slices.Collect(long.All()))
	assert.Equal(t, 40+40+8, short.Len())
}
