package node

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/reseal-go/reseal/internal/core/cache"
	"github.com/reseal-go/reseal/internal/core/refusal"
)

const (
	// scanEvery is the milliseconds between two looks through the store.
	scanEvery   = 120_000
	minDeparted = 100_000
)

// departed follows the sessions that the cache does not have, so that the hook
// learns of their end once that is certain. A nil departed does nothing.
type departed struct {
	table *Table
	// entries have left the cache, idle or evicted, and may live on elsewhere.
	entries *cache.Cache[Entry]
	cursor  int
	// reported has the hashes of the IDs whose rows may still be found.
	reported tombstones

	scanAt int64
	scan   chan struct{}
}

func newDeparted(t *Table) *departed {
	d := &departed{table: t, scan: make(chan struct{}, 1), scanAt: t.node.Now() + scanEvery}
	d.entries = cache.New(cache.Config[Entry]{Size: max(t.CacheSize, minDeparted), Bytes: max(t.CacheBytes/2, 1), Measure: measure})
	if t.Rules.Stored {
		d.reported = newTombstones(max(t.CacheSize, maxTombstones))
	}
	return d
}

// follow takes over from the cache. It keeps a copy, since a request may put e back.
func (d *departed) follow(e *Entry) {
	if d == nil || e.announced.Load() == announcedEnd {
		return
	}
	if _, lost := d.entries.Add(&d.table.entryFor(e.State(), e.LastUse()).item, nil); len(lost) > 0 && !d.table.Rules.Stored {
		d.table.node.Log.Log(slog.LevelWarn, "reseal: OnEvent will miss the end of a session that left the cache; raise CacheSize and CacheBytes")
	}
}

func (d *departed) drop(e *Entry) {
	if d == nil {
		return
	}
	if old := d.entries.Get(e.item.Key()); old != nil {
		d.entries.Remove(&old.item)
	}
}

// sweep belongs to the reaper.
func (d *departed) sweep(now int64) {
	if d == nil {
		return
	}
	t := d.table
	d.cursor = d.entries.Sweep(d.cursor, reapBatch, func(e *Entry) {
		s := t.Session(e)
		if end, _ := t.Rules.Ending(&s, now); end.Err != nil && !end.Uncertain && d.entries.Remove(&e.item) && t.Cached(s.ID) == nil {
			t.announce(e, end)
		}
	})
	if now >= d.scanAt {
		d.scanAt = now + scanEvery
		d.scanSoon()
	}
}

// isNews reports whether a certain end has yet to be announced, for any copy of e.
func (d *departed) isNews(e *Entry) bool {
	if d == nil || d.reported.Cache == nil {
		return true
	}
	stone := new(tombstone)
	stone.item.Init(e.State().IDHash, stone)
	current, _ := d.reported.Add(&stone.item, nil)
	return current == stone
}

// reportRow announces the end of a stored session, if that is certain. It reports
// whether a logout has ended it.
func (d *departed) reportRow(e *Entry, now int64) (revoked bool) {
	if d == nil || !d.table.Rules.Stored {
		return false
	}
	t := d.table
	e = t.Current(e)
	s := t.Session(e)
	end, _ := t.Rules.Ending(&s, now)
	if !end.Uncertain {
		t.announce(e, end)
	}
	return end.How != "" && errors.Is(end.Err, refusal.ErrRevoked)
}

func (d *departed) scanSoon() {
	if d == nil {
		return
	}
	select {
	case d.scan <- struct{}{}:
	default:
	}
}

// scanRows looks through the store whenever it is asked to. It empties the rows
// that are revoked. One that has expired is left to the store, since this node's
// clock may be wrong.
func (d *departed) scanRows(ctx context.Context) {
	t := d.table
	for since := int64(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-d.scan:
		}
		now, previous := t.node.Now(), since
		since = now
		for row, err := range t.Store.All(ctx) {
			if err != nil {
				since = previous
				t.node.Log.Log(slog.LevelWarn, "reseal: looking for ended sessions in the store failed", slog.String("error", err.Error()))
				break
			}
			for t.node.events.backedUp() && ctx.Err() == nil {
				time.Sleep(reapRest)
			}
			if !t.isOwnKind(row.State) || t.Rules.Expiry(row.State) <= previous {
				continue
			}
			if d.reportRow(t.entryFor(row.State, row.LastUse), now) {
				t.Store.EndNow(ctx, row.State)
			}
		}
	}
}
