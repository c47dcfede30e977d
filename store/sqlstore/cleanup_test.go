package sqlstore

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

// sessions returns rows with the IDs 0 to n-1, which expire in an hour.
func sessions(n int, revision uint64) []store.Row {
	rows := make([]store.Row, n)
	for i := range rows {
		rows[i] = store.Row{Subject: revocation.Key{1, byte(i % 3)}, Revision: revision, Sealed: []byte{byte(revision)}}
		binary.LittleEndian.PutUint64(rows[i].ID[:], uint64(i))
	}
	return expiring(rows, time.Hour)
}

func expiring(rows []store.Row, in time.Duration) []store.Row {
	for i := range rows {
		rows[i].Expires = time.Now().Add(in).UnixMilli()
	}
	return rows
}

func recordsExpiring(n int, in time.Duration) []revocation.Record {
	records := storetest.Records(n)
	for i := range records {
		records[i].Expires = time.Now().Add(in).UnixMilli()
	}
	return records
}

// age makes all records look as if they were stored long ago.
const age = "UPDATE reseal_records SET written = 0"

func TestCleanup(t *testing.T) {
	behaviours{
		"only what is past the tolerance goes": func(t *testing.T, d *database) {
			s := open(t, d.url, Config{CleanupChunk: 7, CleanupTolerance: time.Hour})
			rows := sessions(32, 1)
			expiring(rows[:30], -2*time.Hour)
			expiring(rows[30:31], -time.Minute)
			require.NoError(t, s.Save(t.Context(), rows))
			require.NoError(t, s.Publish(t.Context(), append(recordsExpiring(30, -2*time.Hour), recordsExpiring(1, -time.Minute)...)))
			publish(t, s, 1)
			d.exec(t, age)

			writes := d.number(t, "SELECT writes FROM reseal_state")
			require.NoError(t, s.clean(t.Context(), time.Now()))
			assert.Equal(t, 2, d.count(t, "sessions"))
			assert.Equal(t, 2, d.count(t, "records"))
			assert.Equal(t, writes+5, d.number(t, "SELECT writes FROM reseal_state"), "30 rows are 5 chunks")

			require.NoError(t, s.clean(t.Context(), time.Now().AddDate(1, 0, 0)))
			assert.Equal(t, 4, d.count(t, "sessions")+d.count(t, "records"), "a node's clock is far ahead")
		},
		"it runs by itself": func(t *testing.T, d *database) {
			s := open(t, d.url, Config{CleanupInterval: 10 * time.Millisecond})
			require.NoError(t, s.Save(t.Context(), expiring(sessions(3, 1), -time.Hour)))
			eventually(t, "the rows are gone", func() bool { return d.count(t, "sessions") == 0 })
		},
		"followers do not take it for a loss": func(t *testing.T, d *database) {
			s := d.join(t)
			r := followPausably(t, d.join(t))
			require.NoError(t, s.Publish(t.Context(), recordsExpiring(5, -time.Hour)))
			r.WaitSynced(t)
			r.WaitSynced(t)
			var fresh []revocation.Record
			r.while(func() {
				d.exec(t, age)
				fresh = publish(t, s, 1)
				require.NoError(t, s.clean(t.Context(), time.Now()))
			})
			assert.Equal(t, 2, d.count(t, "records"))
			r.Wait(t, fresh...)
			assert.NoError(t, r.Err())
			assert.Equal(t, 1, r.Len())
		},
		"many nodes save, publish and clean without deadlock": func(t *testing.T, d *database) {
			testproc.Slow(t)
			const nodes, rounds = 6, 8
			n, chunk := 400, 60
			if d.engine == onSQLite.name && testproc.Race() {
				// SQLite is Go code here, which the detector slows so much that the twelve
				// writers would queue for its one lock for longer than their timeouts.
				n, chunk = n/10, chunk/10
			}
			stores := make([]*Store, nodes)
			for i := range stores {
				stores[i] = open(t, d.url, Config{CleanupChunk: chunk * (i + 1)})
			}
			stale := recordsExpiring(n, -time.Hour)
			require.NoError(t, stores[0].Publish(t.Context(), stale))
			publish(t, stores[0], 1)
			d.exec(t, age)
			together(2*nodes, func(i int) {
				s, random := stores[i/2], rand.New(rand.NewPCG(1, uint64(i)))
				for round := range uint64(rounds) {
					if i%2 == 1 {
						assert.NoError(t, s.clean(t.Context(), time.Now()))
						assert.NoError(t, s.Publish(t.Context(), stale[random.IntN(n):]))
						continue
					}
					rows := sessions(n, round)
					expiring(rows[n/2:], -time.Hour)
					random.Shuffle(n, func(a, b int) { rows[a], rows[b] = rows[b], rows[a] })
					assert.NoError(t, s.Save(t.Context(), rows))
				}
			})
			require.NoError(t, stores[0].clean(t.Context(), time.Now()))
			assert.Equal(t, n/2, d.count(t, "sessions"))
			for row, err := range stores[0].All(t.Context()) {
				require.NoError(t, err)
				require.EqualValues(t, rounds-1, row.Revision)
			}
		},
	}.run(t, engines...)
}

func TestSave(t *testing.T) {
	behaviours{
		"a batch may be larger than the server's packets": func(t *testing.T, d *database) {
			testproc.Slow(t)
			s, rows := d.join(t), sessions(70, 1)
			for i := range rows {
				rows[i].Sealed = bytes.Repeat([]byte{byte(i)}, store.MaxSealed)
			}
			require.NoError(t, s.Save(t.Context(), rows))
			got, err := s.Load(t.Context(), rows[69].ID)
			require.NoError(t, err)
			assert.Equal(t, rows[69], got)
		},
		"a bad batch writes nothing": func(t *testing.T, d *database) {
			s, rows := d.join(t), sessions(300, 1)
			assert.ErrorContains(t, s.Save(t.Context(), append(sessions(1, 2), rows...)), "twice")
			rows[255].Sealed = make([]byte, store.MaxSealed+1)
			assert.ErrorContains(t, s.Save(t.Context(), rows), "the limit is 262144")
			assert.Zero(t, d.count(t, "sessions"))
		},
	}.run(t, engines...)
}
