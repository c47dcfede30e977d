package gossip

import (
	"runtime"
	"runtime/metrics"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

// BenchmarkSpread times a record from Publish until all of 5 nodes have it.
func BenchmarkSpread(b *testing.B) {
	nodes := newCluster(b).grow(5)
	var delays []time.Duration
	for i := 0; b.Loop(); i++ {
		records, start := storetest.Records(1), time.Now()
		require.NoError(b, nodes[i%len(nodes)].logout(b.Context(), records...))
		for _, n := range nodes {
			n.Wait(b, records...)
		}
		delays = append(delays, time.Since(start))
	}
	slices.Sort(delays)
	b.ReportMetric(delays[len(delays)/2].Seconds()*1e3, "p50-ms")
	b.ReportMetric(delays[len(delays)*99/100].Seconds()*1e3, "p99-ms")
}

func liveHeap() float64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return float64(sample[0].Value.Uint64()) / (1 << 20)
}

// BenchmarkMillion runs both nodes in one process, with real sets.
func BenchmarkMillion(b *testing.B) {
	const million = 1_000_000
	c, full := newCluster(b), newSetReplica(time.Hour)
	for range million / store.MaxBatch {
		full.Add(storetest.Records(store.MaxBatch))
	}
	from := c.open(Config{})
	full.follow(b, from)

	// From New to Loaded. The peak is of the live heap, at each collection.
	b.Run("new node", func(b *testing.B) {
		for b.Loop() {
			b.StopTimer()
			runtime.GC()
			before, empty := liveHeap(), newSetReplica(time.Hour)
			peak := make(chan float64, 1)
			go func() {
				for highest := before; ; {
					select {
					case <-time.After(5 * time.Millisecond):
						highest = max(highest, liveHeap())
					case <-empty.loaded:
						peak <- highest
						return
					}
				}
			}()
			b.StartTimer()
			n := c.open(joining(from))
			empty.follow(b, n)
			b.StopTimer()
			require.NoError(b, n.Close())
			runtime.GC()
			after := liveHeap()
			require.Equal(b, million, empty.Len())
			b.ReportMetric(after-before, "kept-MiB")
			b.ReportMetric(max(after, <-peak)-before, "peak-MiB")
			b.StartTimer()
		}
	})
	b.Run("idle round", func(b *testing.B) {
		n, before := c.open(Config{}), c.traffic.Load()
		b.ReportAllocs()
		for b.Loop() {
			require.Zero(b, pullInto(b, full, n, from))
		}
		b.ReportMetric(float64(c.traffic.Load()-before)/float64(b.N), "wire-B/op")
	})
}
