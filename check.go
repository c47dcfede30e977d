package reseal

import (
	"math"

	"github.com/reseal-go/reseal/internal/activity"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// check is the one gate for every session: cached, recovered or stored.
func (q *request) check(c *candidate, now int64) error {
	m := q.m
	if c.stamp.Time > now+m.skew {
		c.stamp = activity.Stamp{} // a node with a runaway clock must not keep a session alive
	}
	lastUse := c.lastUse()
	if !c.cached {
		c.entry.lastUse.Store(lastUse)
	}
	if err := m.checkAlive(c.entry, c.state, lastUse, now); err != nil {
		return err
	}
	if err := q.checkClient(c.state); err != nil {
		return err
	}
	if err := m.checkFresh(now); err != nil {
		return err
	}
	return m.checkLock(c.entry, c.state, lastUse, now)
}

// checkAlive applies the checks that do not depend on the request.
func (m *Manager) checkAlive(e *entry, st *state, lastUse, now int64) error {
	switch {
	case !m.ring.Snapshot().Has(st.Key):
		return ErrUnknownKey
	case st.Flags.Has(recovery.Anonymous) != m.anonymous:
		return errRenamed
	case st.Created > now+m.skew:
		return errFuture
	case now >= m.expiry(st):
		return ErrExpired
	}
	if err := m.checkRevocation(e, st, now); err != nil {
		return err
	}
	if now >= m.idleAt(st, lastUse) {
		return ErrIdle
	}
	return nil
}

// checkClient keeps a copied cookie from working elsewhere.
func (q *request) checkClient(st *state) error {
	if err := q.m.checkAddress(st, q.addr); err != nil {
		return err
	}
	return q.checkChannel(st)
}

// checkEntry judges a session by what the node knows of it, without a request.
func (m *Manager) checkEntry(e *entry, now int64) error {
	st, lastUse := e.state.Load(), e.lastUse.Load()
	if err := m.checkAlive(e, st, lastUse, now); err != nil {
		return err
	}
	return m.checkLock(e, st, lastUse, now)
}

func (m *Manager) checkRevocation(e *entry, st *state, now int64) error {
	switch v := m.verdict(e, st); {
	case v.Kind == 0 || v.Kind == revocation.Locked || now < v.Grace:
		return nil
	case v.Kind == revocation.Renewed:
		return errRenewed
	default:
		return ErrRevoked
	}
}

// checkWritable allows neither a grace nor a lock.
func (m *Manager) checkWritable(e *entry, st *state) error {
	if err := m.checkRevocation(e, st, math.MaxInt64); err != nil {
		return err
	}
	return m.checkLock(e, st, 0, 0)
}

// verdict asks the revocation set only if it has changed for e since it last
// found nothing against e.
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
