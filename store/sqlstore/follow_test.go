package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store/storetest"
)

// holdOpen publishes records in a transaction that stays open until commit is called.
func holdOpen(t *testing.T, s *Store, records []revocation.Record) (commit func() error) {
	held, release, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		done <- s.transact(t.Context(), nil, func(ctx context.Context, c *sql.Conn) error {
			_, err := s.appendRecords(ctx, c, records)
			close(held)
			select {
			case <-release:
			case <-t.Context().Done():
			}
			return err
		}, nil)
	}()
	<-held
	return func() error { close(release); return <-done }
}

// pausable is a replica whose follower can be held between two polls.
type pausable struct {
	*storetest.Replica
	pause chan chan struct{}
}

func followPausably(t *testing.T, s *Store) *pausable {
	p, done := &pausable{new(storetest.Replica), make(chan chan struct{})}, make(chan struct{})
	go func() { defer close(done); assert.ErrorIs(t, s.Follow(t.Context(), p), context.Canceled) }()
	t.Cleanup(func() { <-done })
	p.WaitSynced(t)
	return p
}

func (p *pausable) Synced() {
	p.Replica.Synced()
	select {
	case resume := <-p.pause:
		<-resume
	default:
	}
}

// while runs f between two polls.
func (p *pausable) while(f func()) {
	resume := make(chan struct{})
	defer close(resume)
	p.pause <- resume
	f()
}

// atLoad is a replica that notes its failure when it is loaded, and then stops its follower.
type atLoad struct {
	storetest.Replica
	failure error
	stop    context.CancelFunc
}

func (r *atLoad) Loaded() {
	r.failure = r.Err()
	r.stop()
}

func TestFollow(t *testing.T) {
	b := behaviours{
		"no record overtakes an open transaction": func(t *testing.T, d *database) {
			slow, fast, r := d.join(t), d.join(t), follow(t, d.join(t))
			first, second := storetest.Records(1), storetest.Records(1)
			commit := holdOpen(t, slow, first)
			done := make(chan error, 1)
			go func() { done <- fast.Publish(t.Context(), second) }()
			for range 20 {
				r.WaitSynced(t)
			}
			if commit() == nil { // On a stalled machine, the server may have given up on it.
				r.Wait(t, first...)
			}
			require.NoError(t, <-done)
			r.Wait(t, second...)
			assert.NoError(t, r.Err())
		},
		"publishing again adds no row": func(t *testing.T, d *database) {
			a, b := d.join(t), d.join(t)
			r := follow(t, b)
			records := publish(t, a, 300)
			require.NoError(t, b.Publish(t.Context(), slices.Concat(records, records)))
			assert.Equal(t, 300, d.count(t, "records"))
			fresh := storetest.Records(1)
			require.NoError(t, b.Publish(t.Context(), slices.Concat(records, fresh, fresh, records)))
			assert.Equal(t, 301, d.count(t, "records"))
			r.Wait(t, fresh...)
			r.WaitSynced(t)
			assert.NoError(t, r.Err())
		},
		"a record of no known kind is not published": func(t *testing.T, d *database) {
			assert.ErrorContains(t, d.join(t).Publish(t.Context(), append(storetest.Records(1), revocation.Record{})), "malformed")
			assert.Zero(t, d.count(t, "records"))
		},
		"a record that is lost before any node has read it is republished": func(t *testing.T, d *database) {
			s := d.join(t)
			r := followPausably(t, s)
			for _, publishAgain := range []int{0, 1} {
				lost := storetest.Records(1)
				r.while(func() {
					r.Add(lost)
					require.NoError(t, s.Publish(t.Context(), lost))
					d.exec(t, fmt.Sprintf("DELETE FROM reseal_records WHERE seq = %d", s.published.Load().seq))
					publish(t, s, publishAgain)
				})
				follow(t, d.join(t)).Wait(t, lost...)
			}
		},
		"an unreadable record is reported until it is deleted": func(t *testing.T, d *database) {
			s := d.join(t)
			r := follow(t, s)
			later := storetest.Records(1)[0].Append(nil)
			later[0]++
			for i, encoded := range [][]byte{later, {1}, append(storetest.Records(1)[0].Append(nil), 0)} {
				_, err := d.Exec(s.sql("INSERT INTO #records VALUES (?, 1, 0, ?, ?)"), i+1, time.Now().Add(time.Hour).UnixMilli(), encoded)
				require.NoError(t, err)
			}
			r.Wait(t, publish(t, s, 1)...)
			assert.ErrorContains(t, r.WaitFailed(t), "of reseal_records: revocation: the record is malformed")

			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			starting := &atLoad{stop: stop}
			require.ErrorIs(t, d.join(t).Follow(ctx, starting), context.Canceled)
			assert.ErrorContains(t, starting.failure, "malformed", "or the node would start as in step")

			newcomer := follow(t, d.join(t))
			newcomer.Wait(t, publish(t, s, 1)...)
			d.exec(t, "DELETE FROM reseal_records WHERE seq > 1 AND seq < 3")
			assert.ErrorContains(t, newcomer.WaitFailed(t), "malformed")
			assert.Zero(t, newcomer.Syncs())
			assert.Equal(t, 2, newcomer.Len())

			d.exec(t, "DELETE FROM reseal_records WHERE seq <= 3")
			newcomer.WaitSynced(t)
		},
	}
	for name, c := range map[string]struct{ kept, added int }{
		"a restore to an earlier state is repaired":         {kept: 2},
		"an emptied table is repaired":                      {},
		"a restore that has grown to the cursor is found":   {kept: 2, added: 1203},
		"a restore that has grown past the cursor is found": {kept: 2, added: 1300},
	} {
		b[name] = func(t *testing.T, d *database) {
			r := followPausably(t, d.join(t))
			before := publish(t, d.join(t), 1205)
			r.Wait(t, before...)
			var after []revocation.Record
			r.while(func() {
				d.exec(t, fmt.Sprintf("DELETE FROM reseal_records WHERE seq > %d", c.kept))
				after = publish(t, d.join(t), c.added)
			})
			r.Wait(t, after...)
			follow(t, d.join(t)).Wait(t, before...)
			assert.ErrorIs(t, r.Err(), errLost)
			assert.Equal(t, len(before)+len(after), d.count(t, "records"))
			r.WaitSynced(t)
		}
	}
	b.run(t, engines...)
}
