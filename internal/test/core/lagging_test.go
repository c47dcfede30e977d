package core

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/memstore"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// A lagging database holds back the records until the test delivers them. Use it inside synctest.
type lagging struct {
	store.Sessions
	mu   sync.Mutex
	held []revocation.Record
}

func newLagging() *lagging { return &lagging{Sessions: memstore.New()} }

func (l *lagging) Publish(_ context.Context, records []revocation.Record) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held = append(l.held, records...)
	return nil
}

// deliver returns when every node has all records.
func (l *lagging) deliver() {
	synctest.Wait()
	l.mu.Lock()
	check(l.Sessions.Publish(context.Background(), l.held))
	l.held = nil
	l.mu.Unlock()
	synctest.Wait()
}

// A setUp is a cluster of three nodes inside synctest, and what they share.
type setUp struct {
	*resealtest.Cluster
	db     *lagging
	shared bool
}

// sweep lets the nodes drop the sessions that have ended from their caches.
func (setUp) sweep() {
	time.Sleep(2 * time.Second)
	synctest.Wait()
}

// informed returns the nodes that must know what node 0 knows, once the records have arrived.
func (s setUp) informed() []int {
	s.db.deliver()
	if !s.shared {
		return []int{0}
	}
	return []int{2, 1, 0}
}

// inEachSetUp runs a test with cookies alone, and with each use of a back end.
func inEachSetUp(t *testing.T, config reseal.Config, test func(*testing.T, setUp)) {
	for name, share := range map[string]func(*reseal.Config, *lagging){
		"cookies": nil,
		"sharing": func(c *reseal.Config, db *lagging) { c.Sharing = sharedOver(db) },
		"storage": func(c *reseal.Config, db *lagging) { c.Storage.Store = db },
		"write-behind": func(c *reseal.Config, db *lagging) {
			c.Storage = reseal.Storage{Store: db, WriteBehind: true}
		},
		"no recovery": func(c *reseal.Config, db *lagging) {
			c.Storage.Store, c.DisableRecovery, c.PersistedAttributes = db, true, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				config, db := config, newLagging()
				config.PersistedAttributes = all
				if share != nil {
					share(&config, db)
				}
				test(t, setUp{newCluster(t, 3, config), db, share != nil})
			})
		})
	}
}

// from returns a copy of a browser at another address.
func from(b *resealtest.Browser, address string) *resealtest.Browser {
	moved := b.Copy()
	moved.Address = address
	return moved
}
