package testproc

import (
	"io"
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var listeners = map[string]func(addr string) (io.Closer, error){
	"tcp": func(addr string) (io.Closer, error) { return net.Listen("tcp", addr) },
	"udp": func(addr string) (io.Closer, error) { return net.ListenPacket("udp", addr) },
}

// tryLastPortAgain makes FreeAddr start at the port that it returned last, as
// another process may. Nothing else about a reservation is kept in memory.
func tryLastPortAgain() { portsTried.Add(-1) }

func TestAFreeAddrIsNotEphemeralAndTakesBothProtocols(t *testing.T) {
	addr := FreeAddr(t)
	assert.Less(t, netip.MustParseAddrPort(addr).Port(), uint16(32768))
	for network, listen := range listeners {
		l, err := listen(addr)
		require.NoError(t, err, network)
		require.NoError(t, l.Close())
	}
}

func TestAnAddrIsReservedUntilItsTestEnds(t *testing.T) {
	var addr string
	t.Run("owner", func(t *testing.T) {
		addr = FreeAddr(t)
		tryLastPortAgain()
		assert.NotEqual(t, addr, FreeAddr(t))
	})
	lock, err := reserve(int(netip.MustParseAddrPort(addr).Port()))
	require.NoError(t, err)
	require.NoError(t, lock.Close())
}

func TestAnAddrInUseIsSkipped(t *testing.T) {
	for network, listen := range listeners {
		t.Run(network, func(t *testing.T) {
			var addr string
			var stranger io.Closer
			require.True(t, t.Run("outlived", func(t *testing.T) {
				var err error
				addr = FreeAddr(t)
				stranger, err = listen(addr)
				require.NoError(t, err)
			}))
			tryLastPortAgain()
			assert.NotEqual(t, addr, FreeAddr(t))
			require.NoError(t, stranger.Close())
		})
	}
}
