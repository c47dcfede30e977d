package virtual

import (
	"context"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/cache"
)

// minDisplaced is the least number of displaced sessions that a node remembers.
const minDisplaced = 10_000

// A census counts the bound sessions that this node serves, by handle, against
// Config.Total. A nil census admits all.
type census struct {
	m     *reseal.Manager
	table *table

	// ended remembers the sessions that made room for others. They are still in
	// their parents' cookies, which only a request of that parent can change.
	ended *cache.Cache[tombstone]
}

type tombstone struct{ item cache.Item[tombstone] }

func newCensus(m *reseal.Manager, limit Limit) *census {
	c := &census{m: m, table: newTable(limit)}
	if limit.Action == EndOldest {
		c.ended = cache.New(cache.Config[tombstone]{Size: max(limit.Sessions, minDisplaced)})
	}
	return c
}

func (c *census) displaced(handle [16]byte) bool {
	return c != nil && c.ended != nil && c.ended.Get(handle) != nil
}

// room checks that there is a place for one more session, which may be that of
// a session that is about to yield it.
func (c *census) room(yielding *record) error {
	if c == nil {
		return nil
	}
	c.table.Lock()
	defer c.table.Unlock()
	return c.roomLocked(yielding, c.m.Now().UnixMilli())
}

func (c *census) roomLocked(yielding *record, now int64) error {
	if yielding != nil && c.table.get(yielding.handle, now) != nil || c.table.admits(now) {
		return nil
	}
	return errTotal
}

// enter gives a session a place, or renews the one that it has.
func (c *census) enter(ctx context.Context, parent *reseal.Session, handle [16]byte, deadline int64, yielding *record) error {
	if c == nil {
		return nil
	}
	// The request's own Session would keep the request alive, credentials and all.
	view, ok := c.m.Peek(ctx)
	if !ok || parent.Anonymous() || view.Handle() != parent.Handle() {
		view = nil
	}
	now, deadline := c.m.Now().UnixMilli(), min(deadline, parent.Expires().UnixMilli())
	c.table.Lock()
	defer c.table.Unlock()
	s := c.table.get(handle, now)
	if s == nil {
		if err := c.roomLocked(yielding, now); err != nil {
			return err
		}
		s = &slot{key: handle}
		c.table.add(s)
	}
	s.parent = view
	c.table.extend(s, deadline)
	return nil
}

func (c *census) leave(records ...record) {
	if c == nil || len(records) == 0 {
		return
	}
	c.table.Lock()
	defer c.table.Unlock()
	for _, r := range records {
		c.table.remove(c.table.slots[r.handle], reseal.ErrRevoked)
	}
}

// trim ends the oldest sessions, once it is certain that others have taken their places.
func (c *census) trim() {
	if c == nil || c.ended == nil {
		return
	}
	c.table.Lock()
	defer c.table.Unlock()
	for _, handle := range c.table.trim() {
		t := new(tombstone)
		t.item.Init(handle, t)
		c.ended.Add(&t.item, nil)
	}
}
