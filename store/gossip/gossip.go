package gossip

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/reseal-go/reseal/internal/core/lease"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/store"
)

const (
	tick         = 250 * time.Millisecond // between heartbeats, and between calls of Synced
	flushTimeout = time.Second            // for Close to empty the queues
)

var errClosed = errors.New("gossip: the store is closed")

// A Store is one node of a cluster. It is safe for concurrent use.
type Store struct {
	config      Config
	addr        netip.AddrPort
	process     uint64 // tells this node from others, whatever address it is reached by
	credentials credentials
	limited     *ratelog.Logger
	listener    net.Listener
	transport   *transport
	list        *memberlist.Memberlist

	// Close ends these in order: active stops new work, staying makes the links
	// say goodbye, and running cuts whatever is left.
	active, staying, running context.Context
	deactivate, leave, stop  context.CancelFunc
	tasks, links             sync.WaitGroup
	closing                  sync.Once

	news  signal        // there may be something to sync
	scans chan struct{} // one for each sync that is being served

	leases     lease.Table
	leaseConns chan struct{} // one for each that is being served

	mu       sync.Mutex // never held in a call to memberlist or a replica
	peers    map[netip.AddrPort]*peer
	members  map[netip.AddrPort]bool // those that memberlist takes to be alive
	join     []*joinEntry
	lastMet  time.Time // when peers last grew
	departed []uint64  // the latest processes that have said goodbye
	follower *follower
	acks     map[uint64]signal // of the calls of Publish that wait
	lastAck  uint64
}

var _ store.Revocations = (*Store)(nil)

// New starts a node, which listens at once and joins in the background. Call
// [Store.Close] after closing the manager that uses it.
func New(config Config) (*Store, error) {
	config, err := config.checked()
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", config.Bind)
	if err != nil {
		return nil, fmt.Errorf("gossip: %w", err)
	}
	addr, err := advertised(config.resolver, config.Advertise, listener.Addr().(*net.TCPAddr).AddrPort(), net.InterfaceAddrs)
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	s := &Store{
		config: config, addr: addr, process: rand.Uint64(), listener: listener,
		credentials: newCredentials(config.Keys, config.Application),
		limited:     ratelog.New(config.Logger, time.Now),
		news:        newSignal(),
		scans:       make(chan struct{}, maxScans),
		leaseConns:  make(chan struct{}, maxLeaseServed),
		peers:       map[netip.AddrPort]*peer{},
		members:     map[netip.AddrPort]bool{},
		acks:        map[uint64]signal{},
		join:        newJoinEntries(config.Join),
	}
	s.running, s.stop = context.WithCancel(context.Background())
	s.staying, s.leave = context.WithCancel(s.running)
	s.active, s.deactivate = context.WithCancel(s.staying)
	if err := s.startMemberlist(); err != nil {
		s.stop()
		return nil, errors.Join(fmt.Errorf("gossip: %w", err), listener.Close())
	}
	s.tasks.Go(s.accept)
	s.tasks.Go(s.tendPeers)
	for _, e := range s.join {
		s.tasks.Go(func() { s.keepJoined(e) })
	}
	return s, nil
}

// Addr returns the HOST:PORT that other nodes reach this one at, for their
// [Config.Join].
func (s *Store) Addr() string { return s.addr.String() }

// Close sends what is queued, tells the peers that this node leaves, and waits
// for its goroutines. It waits up to a second for a peer that does not
// answer. Close may be called more than once.
func (s *Store) Close() (err error) {
	s.closing.Do(func() {
		s.mu.Lock()
		s.deactivate() // under the lock, so that no link starts from here on
		s.mu.Unlock()
		_ = s.list.Leave(leaveTimeout) // a timeout is harmless: each link says goodbye too
		err = s.list.Shutdown()

		s.leave()
		impatient := time.AfterFunc(flushTimeout+s.config.slack(s.addr), s.stop)
		s.links.Wait()
		impatient.Stop()

		s.stop()
		err = errors.Join(err, s.listener.Close())
		s.tasks.Wait()
		s.transport.outwaitProbe()
	})
	return err
}

// A signal wakes one goroutine, and never blocks its sender.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// sleep waits for d or wake, and reports whether ctx is still live.
func sleep(ctx context.Context, d time.Duration, wake signal) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	case <-wake:
	}
	return ctx.Err() == nil
}
