package cidr

import "net/netip"

// Matcher decides whether two addresses count as the same client's.
// The zero value accepts equal addresses only.
type Matcher struct {
	// Unreliable lists networks within which a client's address may change,
	// such as a pool of NAT gateways.
	Unreliable Networks

	// IPv6Prefix compares IPv6 addresses by that many leading bits; 64 suits
	// privacy addresses. Any value outside 1 to 127 compares all the bits.
	IPv6Prefix int
}

// Same reports whether a and b are equal, share their IPv6 prefix, or lie in
// one and the same unreliable network. Addresses of different families never
// match, and the zero Addr matches nothing, not even itself.
func (m *Matcher) Same(a, b netip.Addr) bool {
	if a == b {
		return a.IsValid()
	}
	return m.near(a.Unmap(), b.Unmap())
}

func (m *Matcher) near(a, b netip.Addr) bool {
	if a.BitLen() != b.BitLen() {
		return false
	}
	other := toNumber(b)
	if toNumber(a) == other {
		return true
	}
	if a.Is6() && m.IPv6Prefix > 0 {
		if p, err := a.Prefix(min(m.IPv6Prefix, 128)); err == nil && p.Contains(b.WithZone("")) {
			return true
		}
	}
	network := m.Unreliable.find(a)
	return network != nil && network.holds(other)
}
