package reseal

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/internal/activity"
	"github.com/reseal-go/reseal/internal/cache"
	"github.com/reseal-go/reseal/internal/lifecycle"
	"github.com/reseal-go/reseal/internal/ratelog"
	"github.com/reseal-go/reseal/internal/replicate"
	"github.com/reseal-go/reseal/internal/sessiondb"
	"github.com/reseal-go/reseal/internal/subkeys"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/reverseindex"
	"github.com/reseal-go/reseal/revocation"
)

// A Manager keeps one application's sessions on one node. It is safe for
// concurrent use.
type Manager struct {
	settings
	*node
	rules lifecycle.Rules

	cache  *cache.Cache[entry]
	graves *cache.Cache[grave]                        // nil unless recovery is off
	index  *reverseindex.Index[revocation.Key, entry] // nil if disabled

	guests *Manager // keeps the anonymous sessions; nil in that Manager
	host   *Manager // the way back

	bridge     Bridge // nil without one
	foreignIDs *subkeys.Table[[32]byte]

	counters counters
	logins   logins
}

// A node is what a Manager shares with that of its anonymous sessions.
type node struct {
	ring         *keys.Ring
	codec        *recovery.Codec
	activity     *activity.Signer
	unauthorized func(http.ResponseWriter, *http.Request, error)

	revoked *revocation.Set
	quota   quota

	shared   *replicate.Group // nil without a back end
	db       *sessiondb.DB    // nil without a database
	rowCodec *recovery.Codec

	log          *ratelog.Logger
	events       *events
	watchers     watchers
	warnedBuffer atomic.Bool

	started int64
	wake    chan struct{} // asks the reaper for a round
	close   func() error
	workers sync.WaitGroup
}

// New checks c and starts a Manager. The error names each wrong field and its
// fix. With a back end, New returns once the node has its revocation records.
// Call [Manager.Close] when done.
func New(c Config) (*Manager, error) {
	s, anonymous, err := newSettings(c)
	if err != nil {
		return nil, err
	}
	n := &node{
		ring:         c.Keys,
		codec:        recovery.NewCodec(c.Keys, s.application),
		activity:     activity.NewSigner(c.Keys, s.application),
		unauthorized: c.Unauthorized,
		revoked:      revocation.NewSet(s.application, duration(s.given.LongestLifetime()), duration(s.given.Skew)),
		log:          ratelog.New(s.logger, s.clock),
		started:      s.now(),
		wake:         make(chan struct{}, 1),
	}
	m := newManager(s, n)
	m.resetQuota(n.started)
	m.bridge, m.foreignIDs = c.Bridge, newForeignIDs(c.Keys, s.application)
	m.guests = newManager(anonymous, n)
	m.guests.host = m
	if !c.Index.Disabled {
		m.index = reverseindex.New[revocation.Key, entry](c.Index.MaxPerSubject)
	}
	m.events = startEvents(c.OnEvent, m.log)
	if err := m.startSharing(); err != nil {
		m.events.close()
		return nil, err
	}
	if m.database.Log = m.log; m.database.Store != nil {
		m.db, m.rowCodec = sessiondb.Open(m.database), recovery.NewStoreCodec(c.Keys, s.application)
	}

	ctx, stop := context.WithCancel(context.Background())
	m.workers.Go(func() { m.reap(ctx) })
	if c.Storage.Preload {
		m.workers.Go(func() { m.preload(ctx) })
	}
	m.close = sync.OnceValue(func() error {
		stop()
		m.workers.Wait()
		m.watchers.close()
		m.events.close()
		return m.closeBackEnds()
	})
	return m, nil
}

func newManager(s settings, n *node) *Manager {
	m := &Manager{settings: s, node: n, rules: lifecycle.Rules{Settings: s.given, Ring: n.ring, Revoked: n.revoked}}
	m.counters.init()
	m.cache = cache.New(s.cacheSize, m.reindex)
	if !s.recovery {
		m.graves = cache.New[grave](maxGraves, nil)
	}
	return m
}

// Now returns the time by [Config.Now].
func (m *Manager) Now() time.Time { return m.clock() }

// OwnsCookie reports whether a cookie of that name is one of this Manager's.
func (m *Manager) OwnsCookie(name string) bool { return m.jar.Owns(name) || m.guests.jar.Owns(name) }

// Close stops the Manager's goroutines, after OnEvent and the back ends have got
// what was queued for them; the error says what a back end did not take. Call
// it after the server has shut down, and before closing the ring and the stores.
func (m *Manager) Close() error { return m.close() }

func (m *Manager) closeBackEnds() (err error) {
	if err = m.shared.Close(); err != nil {
		err = fmt.Errorf("reseal: logouts were not shared: %w", err)
	}
	if m.db != nil {
		if lost := m.db.Close(); lost != nil {
			err = errors.Join(err, fmt.Errorf("reseal: %w", lost))
		}
	}
	return err
}

func duration(ms int64) time.Duration { return time.Duration(ms) * time.Millisecond }
