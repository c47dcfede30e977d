package reseal

import (
	"cmp"
	"context"
	"errors"
	"log/slog"

	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/store"
)

// retryRead is how soon a node reads again what the store could not tell it.
const retryRead = 1000

// A source says how much of a stored session a node has.
type source uint8

const (
	complete    source = iota
	storeBehind        // the unpersisted attributes are an earlier revision's
	cookieOnly         // the store did not answer
)

// consult completes from the store what the cache and the cookies gave, which
// was a candidate or a refusal.
func (q *request) consult(id [16]byte, c candidate, refusal error, now int64) (candidate, error) {
	m := q.m
	if !m.needsRead(&c, refusal, now) {
		return c, refusal
	}
	stored, err := q.load(id, &c, now)
	switch {
	case errors.Is(err, ErrRevoked):
		return c, err
	case c.entry == nil && stored == nil:
		return c, cmp.Or(err, refusal)
	case c.entry == nil:
		return candidate{entry: stored, state: stored.state.Load()}, nil
	case stored != nil:
		c.storedUse = stored.lastUse.Load()
		if st := stored.state.Load(); st.Revision >= c.state.Revision {
			c.take(st)
			return c, nil
		}
	}

	if c.state.Flags.Has(recovery.Partial) {
		if err == nil && stored == nil {
			return c, errLostRow
		}
		return c, errStoreDown
	}
	if !c.fromCookie() && c.state.source == complete {
		return c, nil // the node has more than the store
	}
	st := c.state.clone()
	st.local, st.source = c.entry.state.Load().local, cookieOnly
	if stored != nil && (!c.cached || stored.state.Load().Revision > c.entry.state.Load().Revision) {
		st.local = stored.state.Load().local
	}
	if !errors.Is(err, ErrUnavailable) {
		if st.source = storeBehind; now > st.Written+m.lag {
			st.source = complete // nobody is going to store that revision
		}
	}
	c.setState(st)
	return c, nil
}

func (m *Manager) needsRead(c *candidate, refusal error, now int64) bool {
	switch {
	case refusal != nil: // a damaged cookie is refused on every node
		return c.entry == nil && (!m.recovery || refusal == errNotFound || refusal == errOtherSession) //nolint:errorlint // never wrapped here
	case !m.stored(c.state):
		return false
	case c.fromCookie():
		return true
	case c.state.source != complete:
		return now-c.entry.readAt.Load() >= min(retryRead, m.reread)
	default:
		return m.reread == 0 || now-c.entry.readAt.Load() >= m.reread
	}
}

// load returns the stored session of a candidate's ID, or nil if there is none.
func (q *request) load(id [16]byte, c *candidate, now int64) (*entry, error) {
	var row store.Row
	var err error
	if c.cached {
		row, err = q.m.db.Reload(q.Context, c.state.IDHash)
	} else if q.opens++; q.opens > maxOpens {
		return nil, errTooMany
	} else {
		row, err = q.m.db.Load(q.Context, recovery.HashID(id), c.entry == nil)
	}
	if c.entry != nil {
		c.entry.readAt.Store(now)
	}
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, errStoreDown
	case row.Ended:
		return nil, ErrRevoked
	}
	e, err := q.m.openRow(row, now)
	if err != nil {
		return nil, err
	}
	if st := e.state.Load(); st.Flags.Has(recovery.Partial) || c.entry != nil && !st.sameSession(c.state) {
		return nil, nil
	}
	return e, nil
}

// fromCookie reports whether the candidate's revision was new to this node.
func (c *candidate) fromCookie() bool { return !c.cached || c.newer }

// take replaces the candidate's state with the store's.
func (c *candidate) take(st *state) {
	if st.Revision == c.state.Revision {
		if !c.fromCookie() && c.state.source == complete {
			return
		}
		st.size = c.state.size
		st.digest.Store(c.state.digest.Load())
	}
	if c.setState(st); !c.cached {
		c.entry.recovered = false
	}
}

func (c *candidate) setState(st *state) {
	if c.state = st; !c.cached {
		c.entry.state.Store(st)
	}
}

// preload fills the cache with stored sessions, but evicts none for them.
func (m *Manager) preload(ctx context.Context) {
	for row, err := range m.db.Store.All(ctx) {
		if err != nil && ctx.Err() == nil {
			m.logger.Warn("reseal: preloading sessions failed", slog.String("error", err.Error()))
		}
		if err != nil || m.cache.Len() >= m.cacheSize {
			return
		}
		now := m.now()
		e, err := m.openRow(row, now)
		if err == nil && !e.state.Load().Flags.Has(recovery.Partial) && m.checkEntry(e, now) == nil {
			m.keep(e)
		}
	}
}
