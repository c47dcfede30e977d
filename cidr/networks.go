package cidr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

const (
	maxNetworks = 1 << 16
	mappedBits  = 96 // length of ::ffff:0:0/96, which holds the IPv4-mapped addresses
)

// Networks is an immutable set of IP networks. The zero value is empty.
type Networks struct {
	v4, v6 []span // sorted and disjoint
	unix   bool
}

// number is an address as an integer. IPv4 uses lo alone.
type number struct{ hi, lo uint64 }

func (a number) less(b number) bool { return a.hi < b.hi || a.hi == b.hi && a.lo < b.lo }

// toNumber converts an unmapped address.
func toNumber(a netip.Addr) number {
	if a.Is4() {
		b := a.As4()
		return number{lo: uint64(binary.BigEndian.Uint32(b[:]))}
	}
	b := a.As16()
	return number{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// span is the addresses of one network.
type span struct{ first, last number }

func (s *span) holds(a number) bool { return !a.less(s.first) && !s.last.less(a) }

func toSpan(p netip.Prefix) span {
	first := toNumber(p.Addr())
	hostBits := p.Addr().BitLen() - p.Bits()
	return span{first, number{
		hi: first.hi | (uint64(1)<<max(hostBits-64, 0) - 1),
		lo: first.lo | (uint64(1)<<min(hostBits, 64) - 1),
	}}
}

// ParseNetworks parses up to 65,536 entries. Each is a network such as
// "10.0.0.0/8", a single address, or "unix", which makes a [Resolver] trust
// the peers of a Unix socket.
//
// An entry such as "10.1.2.3/8" is an error, since it could mean one host or
// sixteen million. IPv6 networks, even "::/0", hold no IPv4 address.
func ParseNetworks(list []string) (Networks, error) {
	if len(list) > maxNetworks {
		return Networks{}, fmt.Errorf("%d networks are more than the limit of %d: merge them into wider ones", len(list), maxNetworks)
	}
	var n Networks
	prefixes := make([]netip.Prefix, 0, len(list))
	for _, entry := range list {
		text := strings.TrimSpace(entry)
		if text == "unix" {
			n.unix = true
			continue
		}
		p, err := parseNetwork(text)
		if err != nil {
			return Networks{}, fmt.Errorf("network %.80q: %w", entry, err)
		}
		prefixes = append(prefixes, p)
	}

	// Two networks are nested or disjoint. In this order an outer one comes
	// directly before those that it holds, which add nothing to it.
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	var outer netip.Prefix
	for _, p := range prefixes {
		if outer.Contains(p.Addr()) {
			continue
		}
		outer = p
		if p.Addr().Is4() {
			n.v4 = append(n.v4, toSpan(p))
		} else {
			n.v6 = append(n.v6, toSpan(p))
		}
	}
	return n, nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	host, _, hasLength := strings.Cut(text, "/")
	addr, err := netip.ParseAddr(host)
	switch {
	case strings.ContainsAny(text, ", \t\n"):
		return netip.Prefix{}, errors.New("give each network as an entry of its own, without spaces or commas")
	case err != nil:
		return netip.Prefix{}, errors.New(`write a network such as "10.0.0.0/8" or an address such as "2001:db8::1", with no host name or port`)
	case addr.Zone() != "":
		return netip.Prefix{}, errors.New(`zones are not compared: remove the "%" and the name after it`)
	case !hasLength:
		addr = addr.Unmap()
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	p, err := netip.ParsePrefix(text)
	if err != nil {
		return netip.Prefix{}, fmt.Errorf(`write a prefix length from 0 to %d after the "/"`, addr.BitLen())
	}
	if addr.Is4In6() {
		if p.Bits() < mappedBits {
			return netip.Prefix{}, errors.New(`an IPv4-mapped network needs a length of 96 or more: write it as IPv4, such as "10.0.0.0/8"`)
		}
		p = netip.PrefixFrom(addr.Unmap(), p.Bits()-mappedBits)
	}
	if p != p.Masked() {
		return netip.Prefix{}, fmt.Errorf("it has bits set beyond its length: write %q for the network or %q for the one address", p.Masked(), p.Addr())
	}
	return p, nil
}

// Contains reports whether one of the networks holds a.
func (n Networks) Contains(a netip.Addr) bool { return n.find(a.Unmap()) != nil }

// find returns the outermost network that holds the unmapped address a, or nil.
func (n *Networks) find(a netip.Addr) *span {
	spans := n.v6
	if a.Is4() {
		spans = n.v4
	}
	if len(spans) == 0 || !a.IsValid() {
		return nil
	}
	x := toNumber(a)
	i := 0
	for size := len(spans); size > 1; {
		half := size / 2
		if !x.less(spans[i+half].first) {
			i += half
		}
		size -= half
	}
	if s := &spans[i]; s.holds(x) {
		return s
	}
	return nil
}
