package gossip

import (
	"bytes"
	"context"
	"crypto/rand"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

// startHolder starts a node, and does not wait for the mesh.
func (c *cluster) startHolder() *node {
	c.t.Helper()
	var config Config
	if len(c.nodes) > 0 {
		config = joining(c.nodes[0])
	}
	return c.start(config)
}

func (c *cluster) growHolders(n int) []*node {
	c.t.Helper()
	for range n {
		c.startHolder()
	}
	meshed(c.t, c.nodes...)
	return slices.Clone(c.nodes)
}

func (n *node) inspect(other *node, look func(*peer)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	look(n.peers[other.addr])
}

func (n *node) holds(id [16]byte) bool { return n.leases.Exchange(store.Row{ID: id}).Revision != 0 }

func newID() [16]byte { return [16]byte([]byte(rand.Text())) }

// idRanking returns an ID whose holders begin with first.
func idRanking(nodes []*node, first ...*node) [16]byte {
	for nodes = slices.Clone(nodes); ; {
		id := newID()
		slices.SortFunc(nodes, func(a, b *node) int {
			if rank(id, a.addr) < rank(id, b.addr) {
				return -1
			}
			return 1
		})
		if slices.Equal(nodes[:len(first)], first) {
			return id
		}
	}
}

func newClaim(id [16]byte) store.Row {
	return store.Row{ID: id, Revision: 1, Sealed: []byte(rand.Text())}
}

func (n *node) exchange(t testing.TB, row store.Row) store.Row {
	t.Helper()
	stored, err := n.Exchange(t.Context(), row)
	require.NoError(t, err)
	return stored
}

// contend has all nodes claim one row at once, and reports whether just one won.
func contend(t *testing.T, nodes []*node) bool {
	id, answers, won := newID(), make([]string, len(nodes)), make([]bool, len(nodes))
	var claims sync.WaitGroup
	for i, n := range nodes {
		claims.Go(func() {
			claim := newClaim(id)
			stored, err := n.Exchange(context.Background(), claim)
			assert.NoError(t, err)
			answers[i], won[i] = string(stored.Sealed), bytes.Equal(stored.Sealed, claim.Sealed)
		})
	}
	claims.Wait()
	return assert.Len(t, slices.Compact(answers), 1) && assert.Contains(t, won, true)
}

func TestLeaseConformance(t *testing.T) {
	t.Parallel()
	storetest.Leases(t, func(t *testing.T) func() store.Leases {
		t.Parallel()
		c := newCluster(t)
		return func() store.Leases { return c.startHolder().Store }
	})
}

func TestRankIsPartOfTheProtocol(t *testing.T) {
	assert.Equal(t, uint64(0x3d0a38deca4b66cc), rank([16]byte([]byte("0123456789abcdef")), netip.MustParseAddrPort("192.0.2.1:7946")))
}

func TestRivalClaimsHaveOneWinner(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3, 5} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			nodes := newCluster(t).growHolders(size)
			for range 300 {
				require.True(t, contend(t, slices.Concat(nodes, nodes)))
			}
		})
	}
}

func TestClaimsHaveOneWinnerWhileTheClusterChanges(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	for name, change := range map[string]func(c *cluster, last *node) (rivals []*node){
		"a node joins":     func(c *cluster, last *node) []*node { return []*node{last, c.startHolder()} },
		"a node leaves":    func(c *cluster, last *node) []*node { assert.NoError(c.t, last.Close()); return nil },
		"a node is killed": func(c *cluster, last *node) []*node { c.kill(last); return nil },
		"a node freezes":   func(c *cluster, last *node) []*node { c.freeze(last); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			nodes := c.growHolders(4)
			staying, last := nodes[:3], nodes[3]
			earlier := last.exchange(t, newClaim(idRanking(nodes, last)))
			c.doom(last)

			changing, changed := context.WithCancel(t.Context())
			var rounds sync.WaitGroup
			defer rounds.Wait()
			defer changed()
			rounds.Go(func() {
				for contend(t, staying) && sleep(changing, time.Millisecond, nil) {
					continue
				}
			})
			rivals := slices.Concat(staying, change(c, last))
			for range 50 {
				require.True(t, contend(t, rivals))
			}
			for _, n := range rivals {
				assert.Equal(t, earlier, n.exchange(t, store.Row{ID: earlier.ID}))
				assert.Equal(t, earlier, n.exchange(t, newClaim(earlier.ID)))
			}
		})
	}
}

func TestRowHasThreeCopiesAndOutlastsTwoOfThem(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	nodes := c.growHolders(5)
	row := nodes[4].exchange(t, newClaim(idRanking(nodes, nodes[:3]...)))
	for i, n := range nodes {
		assert.Equal(t, i < leaseCopies, n.holds(row.ID))
	}
	c.kill(nodes[0])
	c.kill(nodes[2])
	assert.Equal(t, row, nodes[3].exchange(t, store.Row{ID: row.ID}))
	assert.Equal(t, row, nodes[4].exchange(t, newClaim(row.ID)))
}

func TestOneTimeoutPassesOverAllFrozenPeersUntilTheyAnswer(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c := newCluster(t)
	nodes := c.growHolders(5)
	n, frozen := nodes[0], nodes[3:]
	c.freeze(frozen...)
	eventually(t, "the other frozen peer is passed over without a call", func() (passedOver bool) {
		n.inspect(frozen[0], func(p *peer) { p.passedOver = false })
		_, err := n.Exchange(t.Context(), newClaim(idRanking(nodes, frozen[0], nodes[1], nodes[2], n)))
		n.inspect(frozen[1], func(p *peer) { passedOver = p.passedOver })
		return err == nil && passedOver
	})
	holders, err := n.rankHolders(newID())
	require.NoError(t, err)
	assert.LessOrEqual(t, len(holders), len(nodes)-len(frozen))

	c.setOffline(false, frozen...)
	eventually(t, "it holds leases again", func() bool {
		row, err := n.Exchange(t.Context(), newClaim(idRanking(nodes, frozen[0])))
		return err == nil && frozen[0].holds(row.ID)
	})
}

func TestCallerWithAShortTimeoutGetsPastAFrozenPeer(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c := newCluster(t)
	nodes := c.growHolders(3)
	c.freeze(nodes[2])
	eventually(t, "the frozen peer is passed over", func() (passedOver bool) {
		ctx, cancel := context.WithTimeout(t.Context(), callTimeout/4)
		defer cancel()
		_, _ = nodes[0].Exchange(ctx, newClaim(idRanking(nodes, nodes[2])))
		nodes[0].inspect(nodes[2], func(p *peer) { passedOver = p.passedOver })
		return passedOver
	})
	// A call that its caller cuts short drops its connection, and on a busy machine the
	// handshake for another takes longer than this caller waits.
	eventually(t, "a call succeeds", func() bool {
		_, warmErr := nodes[0].Exchange(t.Context(), newClaim(newID()))
		ctx, cancel := context.WithTimeout(t.Context(), callTimeout/4)
		defer cancel()
		_, err := nodes[0].Exchange(ctx, newClaim(newID()))
		return warmErr == nil && err == nil
	})
}

func TestNodeAnswersAloneOnlyIfItExpectsNoPeer(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		lose func(*cluster, *node)
		want error
	}{
		"the peer left":       {func(c *cluster, peer *node) { assert.NoError(c.t, peer.Close()) }, nil},
		"the peer is cut off": {func(c *cluster, peer *node) { c.setOffline(true, peer) }, errNoHolder},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			n := c.startHolder()
			row := n.exchange(t, newClaim(newID()))
			peer := c.growHolders(1)[1]
			assert.Equal(t, row, peer.exchange(t, store.Row{ID: row.ID}))
			tt.lose(c, peer)
			for _, row := range []store.Row{newClaim(newID()), {ID: row.ID}} {
				_, err := n.Exchange(t.Context(), row)
				assert.ErrorIs(t, err, tt.want)
			}
		})
	}
}

func TestExchangeRefusesWhatIsNoLease(t *testing.T) {
	t.Parallel()
	n := newCluster(t).start(Config{})
	for _, row := range []store.Row{{Ended: true}, {Subject: revocation.Key{1}}, {Sealed: make([]byte, store.MaxLease+1)}} {
		_, err := n.Exchange(t.Context(), row)
		assert.ErrorIs(t, err, errNotLease)
	}
	require.NoError(t, n.Close())
	_, err := n.Exchange(t.Context(), newClaim(newID()))
	assert.ErrorIs(t, err, errClosed)
}

func TestLeaseConnectionsAreReusedAndBounded(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t).growHolders(2)
	n, holder := nodes[0], nodes[1]
	idle := func() (conns []*leaseConn) {
		n.inspect(holder, func(p *peer) { conns = slices.Clone(p.idle) })
		return conns
	}
	n.exchange(t, newClaim(newID()))
	first := idle()
	n.exchange(t, newClaim(newID()))
	require.Len(t, first, 1)
	assert.True(t, slices.Equal(first, idle()))

	require.True(t, contend(t, slices.Repeat(nodes[:1], 10*maxLeaseConns)))
	assert.LessOrEqual(t, len(idle()), maxLeaseConns)

	for _, c := range idle() {
		c.expiry.Reset(0)
	}
	eventually(t, "idle connections are closed", func() bool { return len(holder.leaseConns) == 0 })
	n.exchange(t, newClaim(newID()))

	for range maxLeaseServed - 1 {
		holder.leaseConns <- struct{}{}
	}
	extra, err := n.dial(t.Context(), holder.addr, purposeLeases)
	require.NoError(t, err)
	defer extra.release()
	_ = extra.send(message{kind: kindLease}) // it may have been closed already
	_, err = extra.receive()
	assert.Error(t, err)
}

func TestLeasesSurviveTheRemovalOfTheirConnectionsKey(t *testing.T) {
	t.Parallel()
	c, next := newCluster(t), keys.Generate("2")
	nodes := c.growHolders(2)
	require.True(t, contend(t, nodes))
	for _, ring := range [][]*keys.Key{{c.key, next}, {next}} {
		for _, n := range nodes {
			require.NoError(t, n.config.Keys.Replace(ring))
		}
		require.True(t, contend(t, nodes))
	}
}

func TestCaptureShowsNoLease(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.capture = new(bytes.Buffer)
	row := newClaim(newID())
	row.Sealed = bytes.Repeat(row.Sealed, 1000)
	c.growHolders(2)[0].exchange(t, row)

	c.mu.Lock()
	defer c.mu.Unlock()
	require.Greater(t, c.capture.Len(), 2*len(row.Sealed))
	assert.False(t, bytes.Contains(c.capture.Bytes(), row.ID[:]))
	assert.False(t, bytes.Contains(c.capture.Bytes(), row.Sealed[:16]))
}
