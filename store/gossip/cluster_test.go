package gossip

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store/storetest"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "16") // these tests mostly wait; the command line still wins
	goleak.VerifyTestMain(m)
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	require.Eventually(t, done, time.Minute, 5*time.Millisecond, what)
}

func newRing(t testing.TB, list ...*keys.Key) *keys.Ring {
	t.Helper()
	ring, err := keys.NewRing(list, keys.WithLogger(slog.New(slog.DiscardHandler)))
	require.NoError(t, err)
	return ring
}

// A cluster is real nodes on loopback, whose connections it can record and break.
type cluster struct {
	t   testing.TB
	key *keys.Key

	mu      sync.Mutex
	nodes   []*node
	cuts    map[[2]string]bool
	offline map[string]bool // addresses that are cut off from all others
	doomed  map[string]bool // addresses that are about to be cut off
	capture *bytes.Buffer   // nil unless recording
	traffic atomic.Int64

	dialsHang atomic.Bool // a dial across a cut gets no answer, instead of an error
}

type node struct {
	*Store
	storetest.Replica
	stall sync.RWMutex // locked to keep what the node dialled from sending
}

func newCluster(t testing.TB) *cluster {
	c := &cluster{t: t, key: keys.Generate("1"), cuts: map[[2]string]bool{}, offline: map[string]bool{}, doomed: map[string]bool{}}
	t.Cleanup(func() {
		var closing sync.WaitGroup
		for _, n := range c.nodes {
			closing.Go(func() { _ = n.Close() })
		}
		closing.Wait()
	})
	return c
}

// open returns a node that nobody follows yet.
func (c *cluster) open(config Config) *node {
	c.t.Helper()
	if config.Keys == nil {
		config.Keys = newRing(c.t, c.key)
	}
	if config.Bind == "" {
		config.Bind = "127.0.0.1:0"
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	config.resolver = cmp.Or(config.resolver, noDNS)
	n := new(node)
	config.slack = func(peer netip.AddrPort) time.Duration { return c.slack(n, peer) }
	config.dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
		w := &wire{c: c, from: n, to: addr}
		if w.cut() && !c.dialsHang.Load() {
			return nil, errors.New("the network is cut")
		}
		var err error
		if w.Conn, err = new(net.Dialer).DialContext(ctx, network, addr); err != nil {
			return nil, err
		}
		return w, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var err error
	n.Store, err = New(config)
	require.NoError(c.t, err)
	c.nodes = append(c.nodes, n)
	return n
}

// slack keeps the real timeouts only where the test has broken the network. The nodes
// share one process, so on a busy machine a healthy one can take seconds to answer.
// A node's own address stands for all of its peers.
func (c *cluster) slack(n *node, peer netip.AddrPort) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	broken := func(to string) bool { return c.isCut(n.Addr(), to) || c.doomed[to] }
	switch {
	case !peer.IsValid():
	case peer != n.addr && broken(peer.String()):
		return 0
	case peer == n.addr && slices.ContainsFunc(c.nodes, func(other *node) bool { return broken(other.Addr()) }):
		return 0
	}
	return 20 * time.Second
}

// isCut reports whether what one address sends to another is lost. The caller holds c.mu.
func (c *cluster) isCut(from, to string) bool {
	return c.cuts[[2]string{from, to}] || c.offline[from] || c.offline[to]
}

// doom gives calls to n their real timeout, for those that a cut will find under way.
func (c *cluster) doom(n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.doomed[n.Addr()] = true
}

func (c *cluster) start(config Config) *node {
	c.t.Helper()
	n := c.open(config)
	n.follow(c.t)
	return n
}

// follow waits until the node has started. Unlike Replica.Follow, it lets Close end it.
func (n *node) follow(t testing.TB) {
	t.Helper()
	ended := make(chan error, 1)
	r := atLoad{&n.Replica, make(chan int, 1)}
	go func() { ended <- n.Store.Follow(context.Background(), r) }()
	eventually(t, "loaded", func() bool { return len(ended) > 0 || len(r.count) > 0 })
	if len(ended) > 0 {
		t.Fatal(<-ended)
	}
}

// grow starts n nodes, of which the first has no Join list, and waits for the mesh.
func (c *cluster) grow(n int) []*node {
	c.t.Helper()
	nodes := []*node{c.start(Config{})}
	for len(nodes) < n {
		nodes = append(nodes, c.start(joining(nodes[0])))
	}
	meshed(c.t, nodes...)
	return nodes
}

func joining(n *node) Config { return Config{Join: []string{n.Addr()}} }

func meshed(t testing.TB, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		eventually(t, "linked to all", func() bool {
			n.mu.Lock()
			defer n.mu.Unlock()
			return !slices.ContainsFunc(nodes, func(other *node) bool {
				p := n.peers[other.addr]
				return other != n && (p == nil || p.link == nil || !p.fresh() || p.behind() || !n.members[p.addr])
			})
		})
	}
}

func (c *cluster) partition(cut bool, left, right []*node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, a := range left {
		for _, b := range right {
			c.cuts[[2]string{a.Addr(), b.Addr()}], c.cuts[[2]string{b.Addr(), a.Addr()}] = cut, cut
		}
	}
}

func (c *cluster) setOffline(offline bool, nodes ...*node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range nodes {
		c.offline[n.Addr()] = offline
	}
}

// freeze leaves nodes accepting connections and answering nothing, until setOffline(false).
func (c *cluster) freeze(nodes ...*node) {
	c.dialsHang.Store(true)
	c.setOffline(true, nodes...)
}

// kill ends a node without a word to its peers.
func (c *cluster) kill(n *node) {
	c.partition(true, []*node{n}, c.nodes)
	require.NoError(c.t, n.Close())
	c.partition(false, []*node{n}, c.nodes)
}

func (n *node) logout(ctx context.Context, records ...revocation.Record) error {
	n.Add(records)
	return n.Publish(ctx, records)
}

// A wire is a dialled connection. While it is cut, it loses all that is sent.
type wire struct {
	net.Conn
	c    *cluster
	from *node
	to   string
}

func (w *wire) cut() bool {
	w.c.mu.Lock()
	defer w.c.mu.Unlock()
	return w.c.isCut(w.from.Addr(), w.to)
}

func (w *wire) record(b []byte) {
	w.c.traffic.Add(int64(len(b)))
	w.c.mu.Lock()
	defer w.c.mu.Unlock()
	if w.c.capture != nil {
		w.c.capture.Write(b)
	}
}

func (w *wire) Read(b []byte) (int, error) {
	for {
		n, err := w.Conn.Read(b)
		if !w.cut() {
			w.record(b[:n])
			return n, err
		}
		if err != nil {
			return 0, err
		}
	}
}

func (w *wire) Write(b []byte) (int, error) {
	w.from.stall.RLock()
	defer w.from.stall.RUnlock()
	if w.cut() {
		return len(b), nil
	}
	w.record(b)
	return w.Conn.Write(b)
}

// reserve returns a loopback address that hangs up on callers until release. After
// that a node can bind it, but a connection that stays open keeps Linux from picking its
// port for any other listener.
func reserve(t testing.TB) (addr string, release func()) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	caller, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	held, err := l.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = held.Close(), caller.Close() })
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			_ = c.Close()
		}
	}()
	release = func() { _ = l.Close() }
	t.Cleanup(release)
	return l.Addr().String(), release
}
