package sqlstore

import (
	"context"
	"iter"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// A probe is a replica that keeps nothing.
type probe struct {
	b      *testing.B
	add    func([]revocation.Record)
	loaded chan struct{}
}

func (p probe) Add(records []revocation.Record)  { p.add(records) }
func (p probe) All() iter.Seq[revocation.Record] { return slices.Values([]revocation.Record{}) }
func (p probe) Loaded()                          { close(p.loaded) }
func (p probe) Synced()                          {}
func (p probe) Failed(err error)                 { p.b.Error(err) }

// startProbe returns once the probe is loaded.
func startProbe(b *testing.B, s *Store, add func([]revocation.Record)) {
	p, done := probe{b, add, make(chan struct{})}, make(chan struct{})
	go func() { defer close(done); assert.ErrorIs(b, s.Follow(b.Context(), p), context.Canceled) }()
	b.Cleanup(func() { <-done })
	select {
	case <-p.loaded:
	case <-done:
		b.FailNow()
	}
}

func benchmark(b *testing.B, f func(*testing.B, *database)) {
	for _, e := range engines {
		b.Run(e.name, func(b *testing.B) { f(b, newDatabase(b, e.name, e.start(b))) })
	}
}

// BenchmarkPropagation times a record from the call of Publish until the last
// of 5 followers has it, with default options. Run it with -benchtime 200x.
func BenchmarkPropagation(b *testing.B) {
	benchmark(b, func(b *testing.B, d *database) {
		const followers = 5
		var arrived sync.WaitGroup
		for range followers {
			startProbe(b, open(b, d.url, Config{}), func([]revocation.Record) { arrived.Done() })
		}
		s := open(b, d.url, Config{})
		var stored, everywhere []time.Duration
		for b.Loop() {
			time.Sleep(rand.N(s.config.PollInterval)) // Logouts do not come in step with the polls.
			arrived.Add(followers)
			start := time.Now()
			publish(b, s, 1)
			stored = append(stored, time.Since(start))
			arrived.Wait()
			everywhere = append(everywhere, time.Since(start))
		}
		percentile := func(times []time.Duration, p int) float64 {
			slices.Sort(times)
			return times[(len(times)-1)*p/100].Seconds() * 1000
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(percentile(stored, 50), "publish-p50-ms")
		b.ReportMetric(percentile(everywhere, 50), "p50-ms")
		b.ReportMetric(percentile(everywhere, 99), "p99-ms")
	})
}

// BenchmarkSyncMillion times a new node's loading of a million records into a
// revocation set. Run it with -benchtime 1x.
func BenchmarkSyncMillion(b *testing.B) {
	benchmark(b, func(b *testing.B, d *database) {
		const n = 1_000_000
		s, start := d.join(b), time.Now()
		for range n / store.MaxBatch {
			publish(b, s, store.MaxBatch)
		}
		filled := time.Since(start)
		for b.Loop() {
			var added atomic.Int64
			set := revocation.NewSet("benchmark", time.Hour, time.Minute)
			startProbe(b, open(b, d.url, Config{}), func(records []revocation.Record) {
				for _, r := range records {
					set.Add(r, true)
				}
				added.Add(int64(len(records)))
			})
			require.EqualValues(b, n, added.Load())
		}
		if d.engine == onMariaDB.name {
			d.exec(b, "ANALYZE TABLE reseal_records")
		}
		b.ReportMetric(filled.Seconds(), "publish-s")
		b.ReportMetric(float64(d.number(b, map[string]string{
			onSQLite.name:   "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
			onPostgres.name: "SELECT pg_total_relation_size('reseal_records')",
			onMariaDB.name:  "SELECT data_length + index_length FROM information_schema.tables WHERE table_name = 'reseal_records'",
		}[d.engine]))/1e6, "table-MB")
	})
}
