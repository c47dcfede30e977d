package reseal

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/reseal-go/reseal/internal/replicate"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	maxStores = 8
	// quietAfter is how long a back end may be silent and still count as well.
	quietAfter = 5000
)

// Sharing makes a logout hold on every node, and across restarts. Each node
// keeps all revocation records in memory, so checking them needs no I/O.
type Sharing struct {
	// Stores are the back ends, such as gossip together with a local SQLite
	// file. The first that is a [store.Sessions] also lists the sessions of all
	// nodes that use that database, for [Manager.Sessions] and [Limit], unless the
	// [Index] is disabled. The Manager does not close them.
	Stores []store.Revocations

	// MaxStaleness refuses every session with [ErrUnavailable] while a back end
	// has been out of step for longer than this, which must be 2 seconds or
	// more. By default sessions are served, with a warning.
	MaxStaleness time.Duration

	// Timeout bounds each call to a back end, that of [Storage] too. The default
	// is 3 seconds.
	Timeout time.Duration

	// StartTimeout is how long [New] waits for the records. The default is a minute.
	StartTimeout time.Duration
}

type sharingSettings struct {
	stores                []store.Revocations
	maxStaleness          int64
	timeout, startTimeout time.Duration
}

func (s *sharingSettings) readSharing(c Config, f *faults) {
	s.stores = slices.Clone(c.Sharing.Stores)
	f.when(slices.Contains(s.stores, nil), "Sharing.Stores", "holds a nil; remove it")
	f.when(len(s.stores) > maxStores, "Sharing.Stores", "has more than 8 back ends; remove some")
	if db := c.Storage.Store; db != nil && !slices.ContainsFunc(s.stores, func(s store.Revocations) bool { return same(s, db) }) {
		s.stores = append(s.stores, db) // a stored session must not outlive its logout
	}
	s.maxStaleness = f.duration("Sharing.MaxStaleness", c.Sharing.MaxStaleness, 0)
	f.when(s.maxStaleness > 0 && s.maxStaleness < 2000, "Sharing.MaxStaleness", "is shorter than a back end takes to report; give 2 seconds or more")
	f.when(s.maxStaleness > 0 && len(s.stores) == 0, "Sharing.MaxStaleness", "has no effect without a back end; add one to Sharing.Stores")
	s.timeout = duration(f.duration("Sharing.Timeout", c.Sharing.Timeout, 3*time.Second))
	s.startTimeout = duration(f.duration("Sharing.StartTimeout", c.Sharing.StartTimeout, time.Minute))
}

// same is == without its panic for a type that cannot be compared.
func same(a, b store.Revocations) bool { return a != nil && reflect.ValueOf(a).Comparable() && a == b }

func (m *Manager) startSharing() (err error) {
	m.shared, err = replicate.Start(replicate.Config{
		Set: m.revoked, Stores: m.stores, Now: m.now,
		Timeout: m.timeout, StartTimeout: m.startTimeout, Learned: m.wakeReaper,
	})
	if err != nil {
		return fmt.Errorf("reseal: %w", err)
	}
	return nil
}

// publish adds one of this node's own revocations to the set, and sends it on.
func (m *Manager) publish(r revocation.Record) (isNew bool) {
	isNew = m.revoked.Add(r, false)
	m.shared.Publish(r)
	m.wakeReaper()
	return isNew
}

// publishCutoff publishes a cutoff, and a later one if another logout has taken
// its mark meanwhile: a session that is exempt from one would survive both.
func (m *Manager) publishCutoff(kind revocation.Kind, key revocation.Key, now int64) {
	for {
		if m.publish(m.revoked.Cutoff(kind, key, now)) {
			return
		}
	}
}

// flush waits until the back ends have what was published.
func (m *Manager) flush(ctx context.Context) error {
	if err := m.shared.Flush(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrNotShared, err)
	}
	return nil
}

// checkFresh keeps a node that may have missed a logout from accepting sessions.
func (m *Manager) checkFresh(now int64) error {
	if m.maxStaleness > 0 && now-m.shared.SyncedAt() > m.maxStaleness {
		return errStale
	}
	return nil
}

// Health returns nil if the node has a key to seal with and is in step with its
// back ends, and otherwise what is wrong. It does no I/O. The error matches
// [ErrUnavailable] if the node refuses all sessions under [Sharing.MaxStaleness].
func (m *Manager) Health() error {
	_, noKey := m.ring.Sealing()
	return errors.Join(noKey, m.backEndTrouble(m.now()))
}

func (m *Manager) backEndTrouble(now int64) error {
	if m.shared == nil {
		return nil
	}
	err := m.shared.Err()
	if err == nil && now-m.shared.SyncedAt() > quietAfter {
		err = errors.New("a back end has not answered for over 5 seconds")
	}
	if err != nil {
		err = fmt.Errorf("reseal: logouts may not reach this node or leave it: %w", err)
	}
	if m.db != nil {
		if failure := m.db.Err(); failure != nil {
			err = errors.Join(err, fmt.Errorf("reseal: the session store is failing: %w", failure))
		}
	}
	return errors.Join(m.checkFresh(now), err)
}
