package reseal

import (
	"context"
	"net/netip"
)

// ClientAddress returns the address of the client of the request that ctx
// belongs to, as [Config.TrustedProxies] lets it be known. It is the zero
// address if it cannot be determined.
func (m *Manager) ClientAddress(ctx context.Context) netip.Addr {
	if q := m.requestOf(ctx); q != nil {
		return q.addr
	}
	return netip.Addr{}
}

func (m *Manager) checkAddress(st *state, addr netip.Addr) error {
	if m.address.Disabled {
		return nil
	}
	switch bound := *st.bound(addr); {
	case !addr.IsValid():
		return errNoAddress
	case !bound.IsValid() && m.address.Strict:
		return errOtherFamily
	case bound.IsValid() && bound != addr && !m.matcher.Same(bound, addr):
		return ErrAddress
	}
	return nil
}

// bound returns the session's address of the same family as addr.
func (st *state) bound(addr netip.Addr) *netip.Addr {
	if addr.Is4() {
		return &st.IPv4
	}
	return &st.IPv6
}

func (m *Manager) unbound(st *state, addr netip.Addr) bool {
	return !m.address.Disabled && !st.bound(addr).IsValid()
}

// bindAddress binds the first address of a family. Of two requests that race
// to be first, one is refused.
func (q *request) bindAddress(e *entry, now int64) error {
	return q.write(e, now, func(st *state) error {
		if q.m.unbound(st, q.addr) {
			*st.bound(q.addr) = q.addr
		}
		return q.m.checkAddress(st, q.addr)
	})
}
