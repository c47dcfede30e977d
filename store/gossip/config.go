package gossip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/reseal-go/reseal/keys"
)

// Config says where a node listens and how it finds the others.
type Config struct {
	// Keys is the ring that traffic is protected with. It is required, and the
	// caller closes it.
	Keys *keys.Ring

	// Bind is the HOST:PORT to listen on, over TCP. It is required. Port 0 picks
	// a free port, and is for a short-lived process.
	Bind string

	// Advertise is the HOST or HOST:PORT at which the other nodes reach this one.
	// A name is resolved once. The default is the bound address or, if that is a
	// wildcard, the machine's address, provided that it has just one.
	Advertise string

	// Join lists up to 256 nodes as HOST:PORT. It may include this one. A name
	// may stand for many nodes, and is resolved every second.
	Join []string

	// Application keeps apart applications that share a ring: their nodes do
	// not connect. Give it the Manager's. The default is "default".
	Application string

	// Logger defaults to slog.Default.
	Logger *slog.Logger

	now      func() time.Time // that records expire by; timeouts use real time
	dial     func(ctx context.Context, network, addr string) (net.Conn, error)
	resolver *net.Resolver
	// slack is added to the short timeouts for a peer, so that a test does not take
	// a busy machine for a fault. The zero address is a peer that is not known yet.
	slack func(peer netip.AddrPort) time.Duration
}

// checked returns c with its defaults.
func (c Config) checked() (Config, error) {
	if c.Keys == nil {
		return c, errors.New("gossip: Config.Keys is required")
	}
	if _, _, err := splitAddr(c.Bind); err != nil {
		return c, fmt.Errorf("gossip: Config.Bind %q is not HOST:PORT", c.Bind)
	}
	if len(c.Join) > maxPeers {
		return c, fmt.Errorf("gossip: Config.Join has %d addresses, and the limit is %d", len(c.Join), maxPeers)
	}
	for _, addr := range c.Join {
		if host, port, err := splitAddr(addr); err != nil || host == "" || port == 0 {
			return c, fmt.Errorf("gossip: Config.Join address %q is not HOST:PORT with a port from 1 to 65535", addr)
		}
	}
	c.Join, c.Application = slices.Clone(c.Join), cmp.Or(c.Application, "default")
	if c.Logger == nil {
		c.Logger = slog.Default()
	}
	if c.now == nil {
		c.now = time.Now
	}
	if c.dial == nil {
		c.dial = new(net.Dialer).DialContext
	}
	if c.slack == nil {
		c.slack = func(netip.AddrPort) time.Duration { return 0 }
	}
	c.resolver = cmp.Or(c.resolver, net.DefaultResolver)
	return c, nil
}

// shortLived reports whether the node is a command's: no Join list can name a
// port that is picked at the start.
func (c Config) shortLived() bool {
	_, port, _ := splitAddr(c.Bind)
	return port == 0
}
