package reseal

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/reseal-go/reseal/internal/cache"
	"github.com/reseal-go/reseal/internal/lifecycle"
	"github.com/reseal-go/reseal/revocation"
)

// The reaper only frees memory, and tells OnEvent and Watch. No check relies on it.
const (
	reapInterval = time.Second
	reapBatch    = 20_000 // sessions per round
	reapRest     = 100 * time.Millisecond
	recordsEvery = 30_000 // milliseconds between sweeps of the revocation set

	maxGraves = 10_000
)

func (m *Manager) reap(ctx context.Context) {
	tick := time.NewTicker(reapInterval)
	defer tick.Stop()
	var cursor, guestCursor int
	var recordsAt int64
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-m.wake:
		}
		now := m.now()
		for _, w := range m.watchers.list() {
			w.check()
		}
		if !m.events.backedUp() {
			cursor = m.cache.Sweep(cursor, reapBatch, func(e *entry) { m.sweep(e, now) })
			guestCursor = m.guests.cache.Sweep(guestCursor, reapBatch, func(e *entry) { m.guests.sweep(e, now) })
		}
		if err := m.backEndTrouble(now); err != nil {
			m.log.Log(slog.LevelWarn, "reseal: out of step with a back end", slog.String("error", err.Error()))
		}
		if now >= recordsAt {
			recordsAt = now + recordsEvery
			m.revoked.Reap(now)
			m.resetQuota(now)
		}
		select { // bounds the work that a stream of logouts can ask for
		case <-ctx.Done():
		case <-time.After(reapRest):
		}
	}
}

// wakeReaper lets OnEvent and Watch hear of a logout before the next round.
func (m *Manager) wakeReaper() {
	if m.events == nil && !m.watchers.exist() {
		return
	}
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// sweep removes e if it has ended. A session whose key has left the ring has
// not: it is back when the key is.
func (m *Manager) sweep(e *entry, now int64) {
	st := e.State()
	if err := m.rules.CheckRevocation(e, st, now); err != nil {
		v := m.rules.Verdict(e, st)
		m.bury(e, ending{how: endings[v.Kind], err: err, remote: v.Remote})
		return
	}
	deadline := m.rules.Deadline(e)
	if now < deadline {
		e.Retract()
		return
	}
	end := ending{how: Expired, err: ErrExpired}
	if now < m.rules.Expiry(st) {
		end = ending{how: IdledOut, err: ErrIdle, uncertain: m.portable()}
	}
	if m.announce(e, end); now >= deadline+m.allowance {
		m.bury(e, end)
	}
}

func (m *Manager) sweepSubject(issuer, subject string, now int64) {
	for _, e := range m.indexed(issuer, subject) {
		m.sweep(e, now)
	}
}

// An ending is how a session ended, as far as this node can tell.
type ending struct {
	how               Ending // empty if the session goes on under a new ID
	err               error
	remote, uncertain bool
}

var endings = map[revocation.Kind]Ending{
	revocation.Logout:    LoggedOut,
	revocation.Replaced:  Replaced,
	revocation.Displaced: Displaced,
	revocation.Index:     SubjectLoggedOut,
	revocation.Subject:   SubjectLoggedOut,
	revocation.Everyone:  AllLoggedOut,
}

// bury takes a session that has ended out of the cache.
func (m *Manager) bury(e *entry, end ending) {
	if m.graves != nil {
		g := &grave{err: end.err}
		if errors.Is(end.err, lifecycle.ErrRenewed) {
			g.renewed = m.rules.NewEntry(e.ID(), &state{Session: partial(e.State().Session)}, e.Slot)
		}
		g.item.Init(e.ID(), g)
		m.graves.Add(&g.item)
	}
	m.cache.Remove(&e.Item)
	if errors.Is(end.err, ErrRevoked) && !end.remote {
		m.retireRow(e.State(), end.err)
	}
	m.announce(e, end)
}

func (m *Manager) announce(e *entry, end ending) {
	if end.how != "" && e.Tell(!end.uncertain) {
		m.emit(Event{Kind: Ended, Err: end.err, Ending: end.how, Remote: end.remote, Uncertain: end.uncertain}, e)
	}
}

// A grave remembers why a session ended. It is needed only without recovery,
// where no cookie can tell.
type grave struct {
	item cache.Item[grave]
	err  error
	// renewed names the session that goes on under a new ID, for a logout that
	// comes with the old one.
	renewed *entry
}

func (m *Manager) causeOfDeath(id [16]byte) error {
	if g := m.graves.Get(id); g != nil {
		return g.err
	}
	return errNotFound
}
