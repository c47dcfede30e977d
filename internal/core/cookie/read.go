package cookie

import (
	"errors"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/sealer"
)

// Scan appends the request's cookies to parts. Call [Exchange.EndReading] when
// done with them.
func (k *Codec) Scan(x *Exchange, parts []Part) []Part {
	parts, had := k.Jar.Scan(parts, x.Header)
	ids := 0
	for _, p := range parts {
		if p.Kind == ID {
			ids++
		}
	}
	x.had, x.severalIDs, x.Effort = x.had|had, ids > 1, 0
	return parts
}

// ScanAll is Scan for a login or logout, which also ends the sessions whose
// cookies have another prefix.
func (k *Codec) ScanAll(x *Exchange) []Part {
	parts := k.Scan(x, nil)
	if x.had.hasAlias() {
		for _, alias := range k.Jar.aliases() {
			parts, _ = alias.Scan(parts, x.Header)
		}
	}
	return parts
}

// EndReading drops the sessions that were opened, which a stream would hold on to.
func (x *Exchange) EndReading() {
	if x.rare != nil {
		x.rare.opened = nil
	}
}

// ReadSession gives a candidate, which has its ID and perhaps its cached entry,
// all that the entry, the recovery cookies and the patches have.
func (k *Codec) ReadSession(x *Exchange, parts []Part, c *node.Candidate, now int64) {
	switch {
	case c.Entry != nil:
		if c.State = c.Entry.State(); k.Rules.Recovery {
			c.Err = k.compare(x, parts, c)
		}
	case k.Rules.Recovery:
		c.Err = k.recover(x, parts, c)
	default:
		c.Err = refusal.ErrUnknownID
	}
	if x.had&patchName != 0 && c.Err == nil && k.Rules.Recovery {
		k.readPatches(x, c, now)
	}
}

// PatchRow adds the patches to a candidate that only the store could find, since a
// late response has replaced its recovery cookie. That response may have locked it.
func (k *Codec) PatchRow(x *Exchange, c *node.Candidate, now int64) {
	if x.had&patchName != 0 && c.Patch == nil && c.Err == nil && k.Rules.Recovery {
		k.readPatches(x, c, now)
		c.State = k.Rules.Apply(c.State, c.Patch)
	}
}

// compare holds a cached session against the recovery cookie, since another node
// may have written to it.
//
// If the cookie is absent, or a late response has replaced it with an earlier
// session's, the cached session stands and its cookie is sent again. If it is
// damaged, it may have been a newer revision, and the request is refused.
func (k *Codec) compare(x *Exchange, parts []Part, c *node.Candidate) (damage error) {
	known, heads := c.State, 0
	for _, head := range parts {
		if head.Kind != Head || head.Slot != known.Slot {
			continue
		}
		heads++
		var room [2]string
		chunks, whole := Gather(room[:0], head, parts)
		if whole && k.Jar.Digest(chunks) == known.Digest.Load() {
			c.Held = max(c.Held, known.Revision)
			continue
		}
		if !whole && c.Entry.Deliveries.Load().Has(k.Jar.Digest(chunks[:1])) {
			continue
		}
		st, err := k.open(x, chunks, whole)
		if err != nil {
			damage = err
		} else if st.IDHash == known.IDHash && st.SameSession(known) {
			st.ID, st.Slot = c.ID, head.Slot
			c.Held, c.Written = max(c.Held, st.Revision), max(c.Written, st.Written)
			if st.Revision == known.Revision || st.Spilled && k.isStored(known, st.Revision) {
				c.Held = max(c.Held, known.Revision)
				known.Digest.Store(st.Digest.Load())
			} else {
				c.State, c.Spilled = k.Rules.Merge(c.State, st), c.Spilled || st.Spilled && k.Rules.Lacks(known, st.Revision)
			}
		}
	}
	switch {
	case c.Held != 0:
		return nil
	case heads == 0 && x.had.HasHead(known.Slot):
		return refusal.ErrForged
	}
	return damage
}

// isStored reports whether a cookie that names a stored revision stands for all of st.
func (k *Codec) isStored(st *lifecycle.State, revision uint64) bool {
	return st.Row != nil && st.Row.Revision == revision && (st.Spilled || !k.Rules.WriteBehind)
}

// recover rebuilds a session that this node lacks.
func (k *Codec) recover(x *Exchange, parts []Part, c *node.Candidate) error {
	cause := refusal.ErrUnknownID
	if x.had.HasHead(0) || x.had.HasHead(1) {
		cause = refusal.ErrForged
	}
	for _, head := range parts {
		if head.Kind != Head {
			continue
		}
		st, err := k.openFor(x, c.ID, head, parts)
		if err == nil && (c.State == nil || st.Revision > c.State.Revision) {
			c.State, c.Held = st, st.Revision
		} else if err != nil && cause != refusal.ErrUnknownKey { //nolint:errorlint // never wrapped here
			cause = err
		}
	}
	// The spare stands in only for a cookie that a late response has replaced.
	for _, spare := range parts {
		if spare.Kind == Spare && c.State == nil && cause == refusal.ErrOtherID { //nolint:errorlint // never wrapped here
			c.State, _ = k.openFor(x, c.ID, spare.AsHead(), nil)
		}
	}
	if c.State == nil {
		return cause
	}
	c.Spilled = c.State.Spilled
	return nil
}

// openFor opens the recovery cookie that starts with head, if it is that of an ID.
func (k *Codec) openFor(x *Exchange, id [16]byte, head Part, parts []Part) (*lifecycle.State, error) {
	var room [2]string
	chunks, whole := Gather(room[:0], head, parts)
	st, err := k.open(x, chunks, whole)
	if err != nil {
		return nil, err
	}
	if st.IDHash != recovery.HashID(id) {
		return nil, refusal.ErrOtherID
	}
	st.ID, st.Slot = id, head.Slot
	return st, nil
}

// An opening is what came of one recovery cookie.
type opening struct {
	state *lifecycle.State
	err   error
}

// open opens a recovery cookie, but not again for each of many IDs.
func (k *Codec) open(x *Exchange, chunks Chunks, whole bool) (*lifecycle.State, error) {
	if !whole {
		return nil, refusal.ErrMissingChunk
	}
	if !x.severalIDs {
		return k.unseal(x, chunks)
	}
	rare, digest := x.rarities(), k.Jar.Digest(chunks)
	o, ok := rare.opened[digest]
	if !ok {
		if rare.opened == nil {
			rare.opened = map[uint64]opening{}
		}
		o.state, o.err = k.unseal(x, chunks)
		rare.opened[digest] = o
	}
	return o.state, o.err
}

func (k *Codec) unseal(x *Exchange, chunks Chunks) (*lifecycle.State, error) {
	if !x.Effort.Spend(1) {
		return nil, refusal.ErrTooManyTries
	}
	buf := wire.Borrow()
	defer buf.Release()
	sealed, ok := Join(buf.B, chunks)
	if buf.B = sealed; !ok {
		return nil, refusal.ErrForged
	}
	var opened recovery.Session // on the stack, so that a forgery allocates nothing
	if err := k.Recovery.OpenPacked(&opened, sealed); errors.Is(err, sealer.ErrUnknownKey) {
		return nil, refusal.ErrUnknownKey
	} else if err != nil {
		return nil, refusal.ErrForged
	}
	st := &lifecycle.State{Session: opened, FromCookie: true, Size: len(sealed), Spilled: opened.Flags.Has(recovery.Partial)}
	st.Digest.Store(k.Jar.Digest(chunks))
	return st, nil
}

// ReadActivity gives a candidate that was found the latest authentic stamp among
// the activity cookies. A bad one is ignored, as if it were absent: that can only
// make the session look idle sooner.
func (k *Codec) ReadActivity(x *Exchange, parts []Part, c *node.Candidate, now int64) {
	k.noteStray(x, c.State)
	for _, p := range parts {
		if p.Kind == Spare && p.spareAge(now) >= keepBackups {
			x.owed |= owesTidying
		}
		if p.Kind != Activity || p.Slot != c.State.Slot {
			continue
		}
		stamp := Stamp{Time: c.Entry.Activity.Load()}
		if stamp.Time == 0 || stamp.Time != claimedUse(p.Value) {
			stamp, _ = k.Activity.Verify(c.State.Key, c.ID, p.Value)
		}
		if stamp.Time > c.Active {
			c.Active, c.Pause = stamp.Time, stamp.Pause
		}
	}
}
