package node

import (
	"context"
	"errors"

	"github.com/reseal-go/reseal/internal/core/cache"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/revocation"
)

// sweep announces the end of a session that has timed out or that a record
// covers, and removes it when the rules let it go.
func (t *Table) sweep(e *Entry, now int64) {
	s := t.Session(e)
	t.restate(s, now)
	switch end, forget := t.Rules.Ending(&s, now); {
	case forget && end.Uncertain:
		t.remove(e, end)
		t.departed.follow(e)
	case forget:
		t.remove(e, end)
	case end.Err != nil:
		t.announce(e, end)
	default:
		e.retract()
	}
}

func (t *Table) restate(s lifecycle.Session, now int64) {
	if op := (lifecycle.RestateTag{Session: s}); op.Needed() {
		_, _ = t.Commit(&Caller{Context: context.Background(), Now: now}, nil, op) // it cannot fail
	}
}

// remove takes an entry that has ended out of the cache and the store.
func (t *Table) remove(e *Entry, end lifecycle.Ending) {
	t.tombstones.add(e.State(), end.Err)
	t.cache.Remove(&e.item)
	t.departed.drop(e)
	if errors.Is(end.Err, refusal.ErrRevoked) && !end.Remote {
		t.Store.End(e.State(), end.Err)
	}
	t.announce(e, end)
}

func (t *Table) announce(e *Entry, end lifecycle.Ending) {
	if end.How != "" && e.announce(!end.Uncertain) && (end.Uncertain || t.departed.isNews(e)) {
		t.emit(Event{Kind: Ended, Entry: e, Ending: end})
	}
}

// AwaitBackEnds returns once the back ends have the records, and the store no
// longer counts the sessions, which have ended.
func (t *Table) AwaitBackEnds(ctx context.Context, ended ...*lifecycle.State) error {
	if err := t.node.Flush(ctx); err != nil {
		return err
	}
	for _, st := range ended {
		t.Store.EndNow(ctx, st)
	}
	return nil
}

// SweepSubject follows a logout of some of a subject's sessions. It announces
// their ends, and then waits for the back ends.
func (t *Table) SweepSubject(ctx context.Context, issuer, subject string, now int64) error {
	key := t.node.Revoked.Subject(issuer, subject)
	for _, e := range t.index.Sessions(key) {
		t.sweep(e, now)
	}
	err := t.node.Flush(ctx)
	if err == nil && t.Rules.Indexed && subject != "" {
		_, _, _ = t.gather(ctx, key, t.maxListed(), now) // empties their rows, which otherwise expire
	} else {
		t.departed.scanSoon()
	}
	return err
}

// SweepTag is SweepSubject for the sessions of a tag.
func (t *Table) SweepTag(ctx context.Context, tag revocation.Key, now int64) error {
	for _, e := range t.cachedWith(tag) {
		t.sweep(e, now)
	}
	if err := t.node.Flush(ctx); err != nil {
		return err
	}
	rows, _ := t.Store.ListTagged(ctx, tag, MaxRows)
	for _, row := range rows {
		t.restate(t.Session(t.entryFor(row.State, row.LastUse)), now)
	}
	t.departed.scanSoon()
	return t.node.Flush(ctx)
}

// Lost returns why an entry is gone that only the cache had, or nil.
func (t *Table) Lost(e *Entry) error {
	if t.Rules.Portable() || t.Cached(e.item.Key()) != nil {
		return nil
	}
	if stone := t.tombstones.get(e.item.Key()); stone != nil {
		return stone.err
	}
	return refusal.ErrUnknownID
}

const maxTombstones = 10_000

// tombstones remember why IDs stopped working. They are kept only without
// recovery, where no cookie can tell.
type tombstones struct{ *cache.Cache[tombstone] }

type tombstone struct {
	item cache.Item[tombstone]
	err  error
	// renewed names the session that goes on under a new ID, for a logout that
	// comes with the old one.
	renewed *lifecycle.State
}

func newTombstones(size int) tombstones {
	return tombstones{cache.New(cache.Config[tombstone]{Size: size})}
}

func (ts tombstones) add(st *lifecycle.State, err error) {
	if ts.Cache == nil {
		return
	}
	stone := &tombstone{err: err}
	if errors.Is(err, refusal.ErrRenewed) {
		outline := st.Outline()
		outline.CopyIdentity()
		stone.renewed = &lifecycle.State{Session: outline, ID: st.ID, Cookie: lifecycle.Cookie{Slot: st.Cookie.Slot}}
	}
	stone.item.Init(st.ID, stone)
	ts.Add(&stone.item, nil)
}

func (ts tombstones) get(id [16]byte) *tombstone {
	if ts.Cache == nil {
		return nil
	}
	return ts.Get(id)
}
