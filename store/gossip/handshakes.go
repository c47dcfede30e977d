package gossip

import (
	"net/netip"
	"sync"
)

const (
	maxHandshakes           = 256
	maxHandshakesPerAddress = 64 // so that one stranger cannot keep the peers out
)

// handshakes counts the incoming connections that have not yet proved a key.
type handshakes struct {
	mu        sync.Mutex
	total     int
	byAddress map[netip.Addr]int
}

// begin reports whether there is room for one more. If so, call end later.
func (h *handshakes) begin(from netip.Addr) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.total == maxHandshakes || h.byAddress[from] == maxHandshakesPerAddress {
		return false
	}
	if h.byAddress == nil {
		h.byAddress = map[netip.Addr]int{}
	}
	h.total++
	h.byAddress[from]++
	return true
}

func (h *handshakes) end(from netip.Addr) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.total--
	if h.byAddress[from]--; h.byAddress[from] == 0 {
		delete(h.byAddress, from)
	}
}
