package gossip

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/reseal-go/reseal/keys"
)

// Config says where a node listens and how it finds the others.
type Config struct {
	// Keys is the ring that traffic is protected with. It is required, and the
	// caller closes it.
	Keys *keys.Ring

	// Bind is the HOST:PORT to listen on, over TCP. It is required. Port 0 picks
	// a free port.
	Bind string

	// Advertise is the HOST or HOST:PORT at which the other nodes reach this one.
	// A name is resolved once. The default is the bound address or, if that is a
	// wildcard, the machine's address, provided that it has just one.
	Advertise string

	// Join lists up to 256 nodes as HOST:PORT. It may include this one. A name
	// may stand for many nodes, and is resolved every second.
	Join []string

	// Cluster keeps apart clusters that share keys. Each application needs its
	// own. The default is the empty name.
	Cluster string

	// Logger defaults to slog.Default.
	Logger *slog.Logger

	// Now is the clock that records expire by. The default is time.Now. Timeouts
	// use real time.
	Now func() time.Time

	dial func(ctx context.Context, network, addr string) (net.Conn, error)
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
	c.Join = slices.Clone(c.Join)
	if c.Logger == nil {
		c.Logger = slog.Default()
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.dial == nil {
		c.dial = new(net.Dialer).DialContext
	}
	return c, nil
}

func splitAddr(addr string) (host string, port uint16, err error) {
	host, digits, err := net.SplitHostPort(addr)
	if err != nil {
		return "", 0, err
	}
	n, err := strconv.ParseUint(digits, 10, 16)
	return host, uint16(n), err
}

// resolve returns a host's addresses: only those of one family if it has any,
// since a node with two addresses may listen on just one.
func resolve(ctx context.Context, host string, v4 bool) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for i := range ips {
		ips[i] = ips[i].Unmap()
	}
	return preferFamily(ips, v4), err
}

func preferFamily(ips []netip.Addr, v4 bool) []netip.Addr {
	if same := slices.DeleteFunc(slices.Clone(ips), func(ip netip.Addr) bool { return ip.Is4() != v4 }); len(same) > 0 {
		return same
	}
	return ips
}

// advertised returns the address that names a node in the cluster.
func advertised(advertise string, bound netip.AddrPort, interfaces func() ([]net.Addr, error)) (netip.AddrPort, error) {
	ip := bound.Addr().Unmap()
	if advertise == "" {
		var err error
		if ip.IsUnspecified() {
			ip, err = soleAddress(interfaces)
		}
		return netip.AddrPortFrom(ip, bound.Port()), err
	}
	host, port, err := splitAddr(advertise)
	if err != nil {
		host, port = advertise, 0
	}
	if port == 0 {
		port = bound.Port()
	}
	ips, err := resolve(context.Background(), host, ip.Is4() || ip.IsUnspecified())
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("gossip: Config.Advertise %q is not a usable HOST or HOST:PORT: %w", advertise, err)
	}
	if len(ips) != 1 || ips[0].IsUnspecified() || ips[0].IsMulticast() {
		return netip.AddrPort{}, fmt.Errorf("gossip: Config.Advertise %q must be one address that other nodes can reach", advertise)
	}
	return netip.AddrPortFrom(ips[0], port), nil
}

// soleAddress does not guess among several: a container bridge's address would
// look right and reach nobody.
func soleAddress(interfaces func() ([]net.Addr, error)) (netip.Addr, error) {
	addrs, err := interfaces()
	if err != nil {
		return netip.Addr{}, fmt.Errorf("gossip: Config.Bind is a wildcard, so set Config.Advertise: %w", err)
	}
	var ips []netip.Addr
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			ips = append(ips, prefix.Addr())
		}
	}
	if ips = preferFamily(ips, true); len(ips) != 1 {
		return netip.Addr{}, fmt.Errorf("gossip: Config.Bind is a wildcard and this machine's addresses are %v: set Config.Advertise to the one that other nodes reach", ips)
	}
	return ips[0], nil
}
