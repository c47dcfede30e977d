package reseal

import (
	"github.com/reseal-go/reseal/internal/activity"
)

// check is the one gate for every session: cached, recovered or stored.
func (q *request) check(c *candidate, now int64) error {
	m := q.m
	if c.stamp.Time > now+m.rules.Skew {
		c.stamp = activity.Stamp{} // a node with a runaway clock must not keep a session alive
	}
	lastUse := c.lastUse()
	if !c.cached {
		c.entry.LastUse.Store(lastUse)
	}
	if err := m.rules.CheckAlive(c.entry, c.state, lastUse, now); err != nil {
		return err
	}
	if err := q.checkClient(c.state); err != nil {
		return err
	}
	if err := m.checkFresh(now); err != nil {
		return err
	}
	return m.rules.CheckLock(c.entry, c.state, lastUse, now)
}

// checkClient keeps a copied cookie from working elsewhere.
func (q *request) checkClient(st *state) error {
	if err := q.m.rules.CheckAddress(st, q.addr); err != nil {
		return err
	}
	return q.checkChannel(st)
}
