package gossip

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

func TestPartitionHealsAfterMembersWereDeclaredDead(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c, records := newCluster(t), storetest.Records(3)
	nodes := c.grow(5)
	left, right, alone := nodes[:2], nodes[2:4], nodes[4]
	c.partition(true, left, nodes[2:])
	c.partition(true, right, nodes[4:])
	for i, members := range []int{2, 2, 2, 2, 1} {
		eventually(t, "the others are dead", func() bool { return nodes[i].list.NumMembers() == members })
	}

	require.NoError(t, left[0].logout(t.Context(), records[0]))
	require.NoError(t, right[0].logout(t.Context(), records[1]))
	assert.ErrorIs(t, alone.WaitFailed(t), errCutOff)
	syncs := alone.Syncs()
	assert.ErrorIs(t, alone.logout(t.Context(), records[2]), errNoAck)
	left[1].WaitSynced(t)
	right[1].WaitSynced(t)
	assert.Error(t, alone.WaitFailed(t))
	assert.Equal(t, syncs, alone.Syncs(), "a node that is cut off is not synced")
	assert.False(t, right[0].Has(records[0]))

	c.partition(false, nodes, nodes)
	meshed(t, nodes...)
	for _, n := range nodes {
		n.WaitSynced(t)
		n.Wait(t, records...)
	}
}

func TestRecordsLostOnALinkArriveLater(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c, records := newCluster(t), storetest.Records(2)
	nodes := c.grow(3)
	c.partition(true, nodes[:1], nodes[2:])
	require.NoError(t, nodes[0].logout(t.Context(), records[0]))
	require.NoError(t, nodes[2].logout(t.Context(), records[1]))
	for _, n := range nodes {
		n.Wait(t, records...) // by way of the node in between
	}
}

func TestAcknowledgedRecordOutlastsAKillAndARestart(t *testing.T) {
	t.Parallel()
	c, records := newCluster(t), storetest.Records(1)
	addr, release := reserve(t)
	release()
	first := c.start(Config{})
	nodes := []*node{first, c.start(Config{Bind: addr, Join: []string{first.Addr()}})}
	meshed(t, nodes...)
	require.NoError(t, nodes[1].logout(t.Context(), records...))
	c.kill(nodes[1])
	assert.True(t, nodes[0].Has(records[0]))
	assert.ErrorIs(t, nodes[0].WaitFailed(t), errCutOff, "a crashed peer is still expected")

	again := c.start(Config{Bind: nodes[1].Addr(), Join: []string{nodes[0].Addr()}})
	assert.True(t, again.Has(records[0]))
	nodes[0].WaitSynced(t)
}

func TestCrashedPeerIsForgottenOnlyWhileAnotherIsInTouch(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c := newCluster(t)
	nodes := c.grow(3)
	n := nodes[0]
	knownAfterAnHour := func(dead *node) bool {
		n.mu.Lock()
		if p := n.peers[dead.addr]; p != nil {
			p.contact = time.Now().Add(-forgetExpected - time.Second)
		}
		n.mu.Unlock()
		n.forgetSilent()
		n.mu.Lock()
		defer n.mu.Unlock()
		return n.peers[dead.addr] != nil
	}
	c.kill(nodes[2])
	eventually(t, "forgotten", func() bool { return !knownAfterAnHour(nodes[2]) })
	c.kill(nodes[1])
	eventually(t, "declared dead", func() bool { return n.list.NumMembers() == 1 })
	assert.True(t, knownAfterAnHour(nodes[1]))
}

func TestFloodKeepsQueuesBoundedAndASyncCarriesTheRest(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	c, records := newCluster(t), storetest.Records(80*store.MaxBatch)
	nodes := c.grow(2)
	n := nodes[0]
	for range maxScans {
		n.scans <- struct{}{} // it serves no sync for now
	}
	n.stall.Lock()
	n.Add(records)
	// The link empties the queue once more before it stalls, which may be after a flood.
	var gap bool
	for pass := 0; pass < 2 && !gap; pass++ {
		for batch := range slices.Chunk(records, store.MaxBatch) {
			_, _ = n.broadcast(message{kind: kindRecords, records: batch}.frame())
		}
		n.inspect(nodes[1], func(p *peer) {
			assert.LessOrEqual(t, len(slices.Concat(p.queue...)), maxQueued)
			gap = p.gap
		})
	}
	assert.True(t, gap)
	n.stall.Unlock()

	eventually(t, "the peer knows that it is behind", func() bool {
		err := nodes[1].Err()
		return err != nil && strings.Contains(err.Error(), "catching up")
	})
	assert.Less(t, nodes[1].Len(), len(records))
	for range maxScans {
		<-n.scans
	}
	nodes[1].Wait(t, records...)
	nodes[1].WaitSynced(t)
}
