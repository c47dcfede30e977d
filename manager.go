package reseal

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/internal/activity"
	"github.com/reseal-go/reseal/internal/cache"
	"github.com/reseal-go/reseal/internal/ratelog"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/reverseindex"
	"github.com/reseal-go/reseal/revocation"
)

// A Manager keeps one application's sessions on one node. It is safe for
// concurrent use.
type Manager struct {
	settings
	ring         *keys.Ring
	codec        *recovery.Codec
	activity     *activity.Signer
	unauthorized func(http.ResponseWriter, *http.Request, error)

	cache   *cache.Cache[entry]
	graves  *cache.Cache[grave]                        // nil unless recovery is off
	index   *reverseindex.Index[revocation.Key, entry] // nil if disabled
	revoked *revocation.Set
	quota   quota

	log          *ratelog.Logger
	events       *events
	warnedBuffer atomic.Bool

	wake    chan struct{} // asks the reaper for a round
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New checks c and starts a Manager. The error names each wrong field and its
// fix. Call [Manager.Close] when done.
func New(c Config) (*Manager, error) {
	s, err := newSettings(c)
	if err != nil {
		return nil, err
	}
	m := &Manager{
		settings:     s,
		ring:         c.Keys,
		codec:        recovery.NewCodec(c.Keys, s.application),
		activity:     activity.NewSigner(c.Keys, s.application),
		unauthorized: c.Unauthorized,
		revoked:      revocation.NewSet(s.application, duration(s.lifetime), duration(s.skew)),
		log:          ratelog.New(s.logger, s.clock),
		wake:         make(chan struct{}, 1),
	}
	m.cache = cache.New(s.cacheSize, m.reindex)
	if !c.Index.Disabled {
		m.index = reverseindex.New[revocation.Key, entry](c.Index.MaxPerSubject)
	}
	if !s.recovery {
		m.graves = cache.New[grave](maxGraves, nil)
	}
	m.events = startEvents(c.OnEvent, m.log)

	ctx, stop := context.WithCancel(context.Background())
	m.stop = stop
	m.workers.Go(func() { m.reap(ctx) })
	return m, nil
}

// Close stops the Manager's goroutines, after OnEvent has heard what was
// queued for it. Call it after the server has shut down. It leaves the ring open.
func (m *Manager) Close() error {
	m.stop()
	m.workers.Wait()
	m.events.close()
	return nil
}

func duration(ms int64) time.Duration { return time.Duration(ms) * time.Millisecond }
