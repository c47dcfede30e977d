package gossip

import (
	"io"
	"net"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/store/storetest"
)

// A balancer passes each connection on to the address that it has at the time.
type balancer struct {
	net.Listener
	to atomic.Pointer[string]
}

func newBalancer(t *testing.T, to string) *balancer {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	b := &balancer{Listener: l}
	b.to.Store(&to)
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go b.relay(c)
		}
	}()
	return b
}

func (b *balancer) relay(client net.Conn) {
	defer func() { _ = client.Close() }()
	server, err := net.Dial("tcp", *b.to.Load())
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(server, client)
		_ = server.Close()
	}()
	_, _ = io.Copy(client, server)
}

func TestAJoinAddressThatLedBackToTheNodeIsTriedAgain(t *testing.T) {
	t.Parallel()
	c, records := newCluster(t), storetest.Records(1)
	other := c.start(Config{})
	other.Add(records)
	addr, release := reserve(t)
	b := newBalancer(t, addr)
	release()
	n := c.start(Config{Bind: addr, Join: []string{b.Addr().String()}})
	n.WaitSynced(t)
	require.Zero(t, n.Len())

	b.to.Store(new(other.Addr()))
	n.Wait(t, records...)
}
