package cookie

import (
	"errors"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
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
	x.had |= had
	x.severalIDs = ids > 1
	x.Effort = 0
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
	if x.details != nil {
		x.details.opened = nil
	}
}

// A Query names the session to read from a request's cookies.
type Query struct {
	SessionID
	// Known is a copy that the node has, or nil, and LastUse the latest use that it knows.
	// A cookie that cannot add to those is not opened.
	Known   *lifecycle.State
	LastUse int64
	Now     int64
}

// Read returns all that the request's cookies say of one ID and that is authentic. It
// changes and judges nothing.
//
// Only a damaged recovery cookie is an error. A bad patch, activity cookie or proof is
// ignored, since the client could as well have kept it back.
func (k *Codec) Read(x *Exchange, parts []Part, q *Query) (shown lifecycle.Shown) {
	shown.Cookie, shown.Err = k.readRecovery(x, parts, q)
	st := q.Known
	if shown.Cookie != nil {
		st = shown.Cookie
		shown.LastUse = st.Written
	}
	if st == nil {
		return shown
	}

	// The other cookies are sealed or signed under the session's own key.
	if x.had&patchName != 0 && k.Rules.Recovery {
		shown.Patches = k.readPatches(x, st, q.Now)
	}
	activity := k.readActivity(parts, st, q)
	shown.LastUse = max(shown.LastUse, activity.Time)
	shown.Pause = activity.Pause
	shown.Device.Masked = q.Masked
	if x.had&proofName != 0 {
		shown.Device.Proof = k.Devices.readProof(parts, st, q.Now)
	}
	k.noteLeftovers(x, parts, st, q.Now)
	return shown
}

// readRecovery returns the highest revision among the recovery cookies of an ID.
//
// If the node knows the session, and the cookie is absent or a late response has replaced it
// with another ID's, there is neither a copy nor an error. But one that is damaged may have
// been a newer revision.
func (k *Codec) readRecovery(x *Exchange, parts []Part, q *Query) (*lifecycle.State, error) {
	var newest *lifecycle.State
	var fault error
	heads := 0
	for _, head := range parts {
		if head.Kind != Head || !k.Rules.Recovery || q.Known != nil && head.Slot != q.Known.Cookie.Slot {
			continue
		}
		heads++
		st, err := k.readHead(x, parts, head, q)
		if st != nil && (newest == nil || st.Revision > newest.Revision) {
			newest = st
		}
		if err != nil && !errors.Is(fault, refusal.ErrUnknownKey) {
			fault = err
		}
	}
	switch {
	case newest != nil:
		return newest, nil
	case heads == 0 && k.Rules.Recovery && x.hadHeadFor(q.Known):
		return nil, refusal.ErrForged // It is too malformed to be among the parts.
	case q.Known != nil:
		return nil, fault
	case fault == nil:
		return nil, refusal.ErrUnknownID
	case errors.Is(fault, refusal.ErrOtherID):
		return k.readSpare(x, parts, q)
	}
	return nil, fault
}

func (x *Exchange) hadHeadFor(known *lifecycle.State) bool {
	if known != nil {
		return x.had.HasHead(known.Cookie.Slot)
	}
	return x.had.HasHead(0) || x.had.HasHead(1)
}

// readHead reads the recovery cookie that starts with a chunk.
func (k *Codec) readHead(x *Exchange, parts []Part, head Part, q *Query) (*lifecycle.State, error) {
	var room [2]string
	chunks, whole := Gather(room[:0], head, parts)
	digest := k.Jar.Digest(chunks)
	switch {
	case !whole && q.Known != nil && k.sent.hasHead(q.Known, k.Jar.Digest(chunks[:1])):
		return nil, nil
	case !whole:
		return nil, refusal.ErrMissingChunk
	case q.Known != nil && digest == q.Known.Cookie.Digest:
		return q.Known, nil
	}
	opened := k.open(x, chunks, digest)
	switch {
	case opened.Err != nil:
		return nil, opened.Err
	case q.Known == nil && opened.IDHash != recovery.HashID(q.ID):
		return nil, refusal.ErrOtherID
	}
	st := &lifecycle.State{Session: opened.Session, ID: q.ID, FromCookie: true, Cookie: lifecycle.Cookie{
		Digest: digest, Size: int32(chunks.SealedSize()), Slot: head.Slot, Spilled: opened.Flags.Has(recovery.Partial),
	}}
	if q.Known != nil && (st.IDHash != q.Known.IDHash || !st.SameSession(q.Known)) {
		return nil, nil
	}
	return st, nil
}

// readSpare is for a recovery cookie that a late response has replaced. Its copy has no
// digest, so the browser is sent the cookie again.
func (k *Codec) readSpare(x *Exchange, parts []Part, q *Query) (*lifecycle.State, error) {
	for _, spare := range parts {
		if spare.Kind != Spare {
			continue
		}
		st, _ := k.readHead(x, nil, spare.asHead(), q)
		if st != nil {
			return st.WithCookie(lifecycle.Cookie{Size: st.Cookie.Size, Slot: st.Cookie.Slot, Spilled: st.Cookie.Spilled}), nil
		}
	}
	return nil, refusal.ErrOtherID
}

// Opened is what a recovery cookie holds, whichever ID it belongs to.
type Opened struct {
	recovery.Session
	Err error
}

// Open opens the recovery cookie that starts with head.
func (k *Codec) Open(x *Exchange, parts []Part, head Part) Opened {
	chunks, whole := Gather(nil, head, parts)
	if !whole {
		return Opened{Err: refusal.ErrMissingChunk}
	}
	return k.open(x, chunks, k.Jar.Digest(chunks))
}

// open opens a recovery cookie, but not again for each of many IDs.
func (k *Codec) open(x *Exchange, chunks Chunks, digest uint64) Opened {
	if !x.severalIDs {
		return k.unseal(x, chunks)
	}
	d := x.detail()
	if d.opened == nil {
		d.opened = map[uint64]Opened{}
	}
	opened, done := d.opened[digest]
	if !done {
		opened = k.unseal(x, chunks)
		d.opened[digest] = opened
	}
	return opened
}

func (k *Codec) unseal(x *Exchange, chunks Chunks) (opened Opened) {
	err := x.Effort.Spend(refusal.Decryption)
	if err != nil {
		return Opened{Err: err}
	}
	buf := wire.Borrow()
	defer buf.Release()
	sealed, ok := Join(buf.B, chunks)
	buf.B = sealed
	if !ok {
		return Opened{Err: refusal.ErrForged}
	}
	err = k.recovery.OpenPacked(&opened.Session, sealed)
	switch {
	case errors.Is(err, sealer.ErrUnknownKey):
		return Opened{Err: refusal.ErrUnknownKey}
	case err != nil:
		return Opened{Err: refusal.ErrForged}
	}
	return opened
}

// readActivity returns the latest stamp among the activity cookies. It does not verify one
// that the node's own record covers: that can only put off the browser's next cookie.
func (k *Codec) readActivity(parts []Part, st *lifecycle.State, q *Query) (latest Stamp) {
	for _, p := range parts {
		if p.Kind != Activity || p.Slot != st.Cookie.Slot {
			continue
		}
		stamp := Stamp{Time: claimedUse(p.Value)}
		if stamp.Time > q.LastUse {
			stamp, _ = k.activity.Verify(st.Key, q.ID, p.Value)
		}
		// A node with a runaway clock must not keep a session alive.
		if stamp.Time > latest.Time && stamp.Time <= q.Now+k.Rules.Skew {
			latest = stamp
		}
	}
	return latest
}

// noteLeftovers has the response look for cookies to delete.
func (k *Codec) noteLeftovers(x *Exchange, parts []Part, st *lifecycle.State, now int64) {
	k.noteStray(x, st)
	if x.had&patchName != 0 && k.Rules.Recovery {
		x.pending |= owesTidying
	}
	if x.had&spareName == 0 {
		return
	}
	for _, p := range parts {
		if p.Kind == Spare && p.spareAge(now) >= keepBackups {
			x.pending |= owesTidying
		}
	}
}
