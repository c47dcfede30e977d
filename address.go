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

// bindAddress binds the first address of a family. Of two requests that race
// to be first, one is refused.
func (q *request) bindAddress(e *entry, now int64) error {
	return q.write(e, now, func(st *state) error {
		if q.m.rules.Unbound(st, q.addr) {
			*st.Bound(q.addr) = q.addr
		}
		return q.m.rules.CheckAddress(st, q.addr)
	})
}
