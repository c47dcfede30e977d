package reseal

import (
	"cmp"
	"math"
	"net/netip"

	"github.com/reseal-go/reseal/internal/activity"
	"github.com/reseal-go/reseal/revocation"
)

// check is the one gate for every session, cached or recovered.
func (q *request) check(c *candidate, now int64) error {
	if c.stamp.Time > now+q.m.skew {
		c.stamp = activity.Stamp{} // a node with a runaway clock must not keep a session alive
	}
	if !c.cached {
		c.entry.lastUse.Store(c.lastUse())
	}
	if err := q.m.checkAlive(c.entry, c.state, c.lastUse(), now); err != nil {
		return err
	}
	if err := q.m.checkAddress(c.state, q.addr); err != nil {
		return err
	}
	return q.m.checkFresh(now)
}

// checkAlive applies the checks that do not depend on the request.
func (m *Manager) checkAlive(e *entry, st *state, lastUse, now int64) error {
	switch {
	case !m.ring.Snapshot().Has(st.Key):
		return ErrUnknownKey
	case st.Created > now+m.skew:
		return errFuture
	case now >= m.expiry(st):
		return ErrExpired
	}
	if err := m.checkRevocation(e, st); err != nil {
		return err
	}
	if now >= m.idleAt(st, lastUse) {
		return ErrIdle
	}
	return nil
}

// checkEntry applies checkAlive to what the node knows of a session.
func (m *Manager) checkEntry(e *entry, now int64) error {
	return m.checkAlive(e, e.state.Load(), e.lastUse.Load(), now)
}

// expiry honours this node's Lifetime too, so that lowering it applies to the
// sessions that exist.
func (m *Manager) expiry(st *state) int64 { return min(st.Expires, st.Created+m.lifetime) }

// idleAt returns when a session will have been idle for too long.
func (m *Manager) idleAt(st *state, lastUse int64) int64 {
	if timeout := m.idleTimeout(st); timeout > 0 {
		return lastUse + timeout
	}
	return math.MaxInt64
}

func (m *Manager) idleTimeout(*state) int64 { return m.idle }

// refreshDue reports whether cookies that tell of a use so long ago need a
// newer activity cookie.
func (m *Manager) refreshDue(st *state, age int64) bool {
	return age >= m.refreshInterval(st) && m.idleTimeout(st) > 0 && (m.portable(st) || m.hasRow(st))
}

func (m *Manager) refreshInterval(st *state) int64 {
	return cmp.Or(m.refresh, min(defaultRefresh, m.idleTimeout(st)/10))
}

const defaultRefresh = 60_000

func (m *Manager) checkRevocation(e *entry, st *state) error {
	switch m.verdict(e, st).Kind {
	case 0:
		return nil
	case revocation.Renewed:
		return errRenewed
	default:
		return ErrRevoked
	}
}

// verdict asks the revocation set only if it has changed for e since it last found
// nothing against e.
func (m *Manager) verdict(e *entry, st *state) revocation.Verdict {
	version, cleared := m.revoked.Version()+1, e.cleared.Load()
	if cleared == version {
		return revocation.Verdict{}
	}
	if cleared != 0 && !m.revoked.Changed(&e.keys, cleared-1) {
		e.cleared.Store(version)
		return revocation.Verdict{}
	}
	v := m.revoked.Check(&revocation.Session{
		Keys: e.keys, Generation: st.Generation, Created: st.Created,
		SubjectLogouts: st.SubjectLogouts, GlobalLogouts: st.GlobalLogouts,
	})
	if v.Kind == 0 {
		e.cleared.Store(version)
	}
	return v
}

// checkAddress keeps a copied cookie from working elsewhere.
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
