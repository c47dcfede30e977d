package gossip

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	storetest.Revocations(t, func(t *testing.T) func() store.Revocations {
		t.Parallel()
		c, config := newCluster(t), Config{}
		return func() store.Revocations {
			n := c.open(config)
			config = joining(c.nodes[0])
			return n.Store
		}
	})
}

func TestCloseLeavesNoGoroutineThoughAPeerIsSilent(t *testing.T) {
	before := goleak.IgnoreCurrent()
	c := newCluster(t)
	nodes := c.grow(2)
	c.partition(true, nodes[:1], nodes[1:])
	for _, n := range nodes {
		require.NoError(t, n.Close())
		require.NoError(t, n.Close())
	}
	goleak.VerifyNone(t, before)
	assert.ErrorIs(t, nodes[0].Publish(t.Context(), storetest.Records(1)), errClosed)
	assert.ErrorIs(t, nodes[0].Store.Follow(t.Context(), new(storetest.Replica)), errClosed)
}

func TestClusterOfOneIsSynced(t *testing.T) {
	t.Parallel()
	for name, join := range map[string]func(port string) []string{
		"no Join list":   func(string) []string { return nil },
		"itself":         func(port string) []string { return []string{"127.0.0.1:" + port} },
		"itself by name": func(port string) []string { return []string{"localhost:" + port} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			addr, release := reserve(t)
			release()
			_, port, _ := net.SplitHostPort(addr)
			n := newCluster(t).start(Config{Bind: addr, Join: join(port)})
			n.WaitSynced(t)
			assert.NoError(t, n.logout(t.Context(), storetest.Records(1)...))
			assert.NoError(t, n.Err())
		})
	}
}

func TestNodesStartInAnyOrder(t *testing.T) {
	t.Parallel()
	c, records := newCluster(t), storetest.Records(1)
	addr, release := reserve(t)
	early := c.start(Config{Join: []string{addr}})
	assert.ErrorIs(t, early.Err(), errCutOff, "Failed comes before Loaded")
	assert.ErrorContains(t, early.WaitFailed(t), addr)
	assert.ErrorIs(t, early.logout(t.Context(), records...), errNoAck)
	assert.Zero(t, early.Syncs())

	release()
	late := c.start(Config{Bind: addr})
	early.WaitSynced(t)
	late.Wait(t, records...)
}

// atLoad notes how many records a replica had when it was loaded.
type atLoad struct {
	*storetest.Replica
	count chan int
}

func (r atLoad) Loaded() { r.count <- r.Len() }

func TestNodesThatStartAtOnceMergeTheirRecordsBeforeLoading(t *testing.T) {
	t.Parallel()
	c, records := newCluster(t), storetest.Records(4)
	var join []string
	var releases []func()
	for range records {
		addr, release := reserve(t)
		join, releases = append(join, addr), append(releases, release)
	}
	for i, addr := range join {
		releases[i]()
		c.open(Config{Bind: addr, Join: join}).Add(records[i : i+1])
	}
	counts := make(chan int, len(join))
	settleFrom := func(n *node, at time.Time) {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.lastMet = at
	}
	for _, n := range c.nodes {
		eventually(t, "all have met", func() bool { return n.list.NumMembers() == len(join) })
		settleFrom(n, time.Now().Add(time.Hour)) // so that none gets ahead on a slow machine
	}
	for _, n := range c.nodes {
		go func() { _ = n.Store.Follow(context.Background(), atLoad{&n.Replica, counts}) }()
	}
	for _, n := range c.nodes {
		eventually(t, "all are starting", func() bool {
			n.mu.Lock()
			defer n.mu.Unlock()
			return !n.anyPeer(func(p *peer) bool { return p.state == stateIdle })
		})
	}
	for _, n := range c.nodes {
		settleFrom(n, time.Now())
	}
	for _, n := range c.nodes {
		n.WaitSynced(t)
		assert.Equal(t, len(records), <-counts)
	}
}

func TestShortLivedProcessPublishesAndLeavesNobodyWaiting(t *testing.T) {
	t.Parallel()
	for _, size := range []int{1, 3} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			t.Parallel()
			c, records := newCluster(t), storetest.Records(2)
			nodes := c.grow(size)
			command := c.start(joining(nodes[0]))
			require.NoError(t, command.logout(t.Context(), records[0]))
			require.NoError(t, command.Close())
			for _, n := range nodes {
				n.Wait(t, records[0])
				n.WaitSynced(t)
			}
			assert.NoError(t, nodes[0].logout(t.Context(), records[1]))
		})
	}
}

func TestPeerThatLeftIsNotExpectedThoughJoinNamesIt(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t).grow(2)
	require.NoError(t, nodes[0].Close())
	nodes[1].WaitSynced(t)
	assert.NoError(t, nodes[1].logout(t.Context(), storetest.Records(1)...))
}

// helloOf returns a hello from other that n has yet to act on.
func (n *node) helloOf(t *testing.T, other *node) message {
	t.Helper()
	c, err := n.dial(t.Context(), other.addr, purposeGreet)
	require.NoError(t, err)
	c.release()
	return c.hello
}

func TestHelloThatAGoodbyeOvertookDoesNotBringThePeerBack(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t).grow(2)
	n, leaver := nodes[0], nodes[1]
	hello := n.helloOf(t, leaver)
	require.NoError(t, leaver.Close())
	eventually(t, "the goodbye is read", func() (gone bool) {
		n.inspect(leaver, func(p *peer) { gone = p == nil || !p.expected })
		return gone
	})
	n.greeted(hello)
	assert.NoError(t, n.logout(t.Context(), storetest.Records(1)...))
}

func TestMessageThatAHeartbeatOvertookDoesNotUnloadThePeer(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	n := c.start(Config{})
	other := c.open(joining(n))
	idle := n.helloOf(t, other)
	other.follow(t)
	meshed(t, n, other)

	holds := func(p *peer) { assert.True(t, p.holdsLeases) }
	n.inspect(other, func(p *peer) {
		p.heard = time.Now().Add(time.Hour) // however slow the machine
		n.noteAnswer(p, idle)
		holds(p)
	})
	n.greeted(idle)
	n.inspect(other, holds)
}

func TestOneFollowerAtATime(t *testing.T) {
	t.Parallel()
	c, records := newCluster(t), storetest.Records(1)
	first := c.start(Config{})
	first.Add(records)
	n := c.open(joining(first))
	stop := n.Replica.Follow(t, n.Store)
	var next storetest.Replica
	assert.ErrorIs(t, n.Store.Follow(t.Context(), &next), errFollowed)
	stop()
	next.Follow(t, n.Store)
	assert.True(t, next.Has(records[0]))
}

func TestPublishRefusesARecordThatPeersCouldNotRead(t *testing.T) {
	t.Parallel()
	n := newCluster(t).start(Config{})
	assert.ErrorContains(t, n.Publish(t.Context(), append(storetest.Records(1), revocation.Record{Kind: 99})), "record 1")
}

func TestBadConfigIsRefused(t *testing.T) {
	t.Parallel()
	ring := newRing(t, keys.Generate("1"))
	taken, _ := reserve(t)
	const free = "127.0.0.1:0"
	for want, config := range map[string]Config{
		"Config.Keys":            {Bind: free},
		`Config.Bind ""`:         {Keys: ring},
		`"127.0.0.1:65536"`:      {Keys: ring, Bind: "127.0.0.1:65536"},
		taken:                    {Keys: ring, Bind: taken},
		`Join address "node1"`:   {Keys: ring, Bind: free, Join: []string{"node1"}},
		`Join address "node1:0"`: {Keys: ring, Bind: free, Join: []string{"node1:0"}},
		"the limit is 256":       {Keys: ring, Bind: free, Join: slices.Repeat([]string{taken}, maxPeers+1)},
		`Advertise "0.0.0.0"`:    {Keys: ring, Bind: free, Advertise: "0.0.0.0"},
	} {
		_, err := New(config)
		assert.ErrorContains(t, err, want)
	}
}

func TestAdvertisedAddress(t *testing.T) {
	for name, tt := range map[string]struct {
		bound, advertise string
		machine          []string
		want             string // empty for an error
	}{
		"the bound address":           {"127.0.0.1:7", "", nil, "127.0.0.1:7"},
		"a host takes the bound port": {"0.0.0.0:7", "192.0.2.1", nil, "192.0.2.1:7"},
		"an IPv6 host":                {"[::]:7", "2001:db8::1", nil, "[2001:db8::1]:7"},
		"a host and port":             {"0.0.0.0:7", "192.0.2.1:8", nil, "192.0.2.1:8"},
		"the machine's only address":  {"[::]:7", "", []string{"127.0.0.1", "fe80::1", "2001:db8::1", "192.0.2.1"}, "192.0.2.1:7"},
		"several addresses":           {"0.0.0.0:7", "", []string{"192.0.2.1", "192.0.2.2"}, ""},
		"only loopback":               {"0.0.0.0:7", "", []string{"127.0.0.1"}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := advertised(noDNS, tt.advertise, netip.MustParseAddrPort(tt.bound), func() (addrs []net.Addr, _ error) {
				for _, ip := range tt.machine {
					addrs = append(addrs, &net.IPNet{IP: net.ParseIP(ip), Mask: net.CIDRMask(120, 128)})
				}
				return addrs, nil
			})
			if tt.want == "" {
				assert.ErrorContains(t, err, "set Config.Advertise")
			} else if assert.NoError(t, err) {
				assert.Equal(t, tt.want, got.String())
			}
		})
	}
}
