package gossip

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOneAddressCannotUseUpTheHandshakes(t *testing.T) {
	var h handshakes
	var begun []netip.Addr
	from := netip.MustParseAddr("192.0.2.1")
	for _, want := range []int{64, 128, 192, 256, 256} {
		for range maxHandshakes {
			if h.begin(from) {
				begun = append(begun, from)
			}
		}
		assert.Len(t, begun, want)
		from = from.Next()
	}
	for _, addr := range begun {
		h.end(addr)
	}
	assert.Empty(t, h.byAddress)
	assert.True(t, h.begin(begun[0]))
}
