package lifecycle

import (
	"encoding/binary"
	"math"
	"slices"
)

const (
	// Overlap is how far apart two requests may be and still count as parallel.
	Overlap = 60_000

	// maxPatched bounds the fields of a patch, and so the work of adding many.
	maxPatched = 1024
	// maxBesideRow is the most bytes of a patch whose values the store has too.
	maxBesideRow = 200
)

// A Patch is what one response has written. It reaches the nodes even if a
// parallel response's recovery cookie takes the place of this one's.
type Patch struct {
	writes []write
	// confirmed are fields that were set to what they were. They have a version only if
	// another request has just set them so.
	confirmed []write

	lockedAt    uint32 // 1 + the generation that was locked, or 0
	idleTimeout int64  // the one that the session was given, or 0
	pause       int64  // only from a record

	// Under which ID, and when, it was sent.
	generation uint32
	idHash     [8]byte
	sent       int64
}

// For returns p as a response sends it for st.
func (p Patch) For(st *State, now int64) *Patch {
	p.generation, p.idHash, p.sent = st.Generation, [8]byte(st.IDHash[:]), now
	return &p
}

// Sent returns the time of its response.
func (p *Patch) Sent() int64 { return p.sent }

// Empty reports whether there is nothing to send.
func (p *Patch) Empty() bool { return len(p.writes) == 0 && p.lockedAt == 0 && p.idleTimeout == 0 }

// Zero reports whether it has confirmed nothing either.
func (p *Patch) Zero() bool { return p.Empty() && len(p.confirmed) == 0 }

// With returns p with a later change of the same request.
func (p Patch) With(other Patch) Patch {
	p.lockedAt = max(p.lockedAt, other.lockedAt)
	p.idleTimeout = Shorter(p.idleTimeout, other.idleTimeout)
	p.writes = withLater(p.writes, other.writes)
	p.confirmed = withLater(p.confirmed, other.confirmed)
	return p
}

func withLater(writes, more []write) []write {
	writes = slices.Clone(writes)
	for _, w := range more {
		i := slices.IndexFunc(writes, func(old write) bool { return old.id == w.id })
		switch {
		case i < 0 && len(writes) < maxPatched:
			writes = append(writes, w)
		case i >= 0 && !writes[i].latest.after(w.latest):
			writes[i] = w
		}
	}
	return writes
}

// Repeating returns p with the writes that it confirms, for a browser that may never get
// the response of the request that made them.
func (p Patch) Repeating() Patch {
	recent := slices.DeleteFunc(slices.Clone(p.confirmed), func(w write) bool { return !w.latest.after(atLogin) })
	return p.With(Patch{writes: recent})
}

// Replacing returns p with what an earlier patch of st's ID has written lately. It reports
// false for a patch that p cannot stand in for.
func (p Patch) Replacing(earlier *Patch, st *State, now int64) (Patch, bool) {
	if earlier.idHash != [8]byte(st.IDHash[:]) || earlier.lockedAt != 0 {
		return p, false
	}
	recent := slices.DeleteFunc(slices.Clone(earlier.writes), func(w write) bool { return now-st.Created-w.latest.age() >= Overlap })
	return Patch{writes: recent, idleTimeout: earlier.idleTimeout}.With(p), true
}

// CutLock returns the lock of a patch, or nil, and all the rest.
func (p Patch) CutLock() (lock *Patch, rest Patch) {
	if p.lockedAt != 0 {
		lock = &Patch{lockedAt: p.lockedAt}
	}
	p.lockedAt = 0
	return lock, p
}

func (p *Patch) confirmsAttribute() bool {
	return slices.ContainsFunc(p.confirmed, func(w write) bool { return w.kind == attributeField })
}

// WritesLocal reports whether p changes an attribute that is in no cookie.
func (p *Patch) WritesLocal() bool {
	return slices.ContainsFunc(p.writes, func(w write) bool { return w.local })
}

// carriesOver reports whether st takes the writes of a patch: those under its own ID, and
// those that were parallel to the renewal of the ID before it.
func (r *Rules) carriesOver(p *Patch, st *State) bool {
	return p.idHash == [8]byte(st.IDHash[:]) || p.generation+1 == st.Generation && r.overlapsRenewal(st, p.sent)
}

// LeavesOut reports whether some patch has writes that st does not take, and its row may have.
func (r *Rules) LeavesOut(patches []*Patch, st *State) bool {
	return slices.ContainsFunc(patches, func(p *Patch) bool {
		return slices.ContainsFunc(p.writes, func(w write) bool { return !r.carriesOver(p, st) || w.awaited() && !r.hasHeardOf(st, w) })
	})
}

// hasHeardOf goes by the stamp of a write. One without its value has only a key, which
// another field may share, so a later write with that key proves nothing.
func (r *Rules) hasHeardOf(st *State, w write) bool {
	return slices.ContainsFunc(r.historyOf(st).listed, func(v version) bool {
		return v.id.key == w.id.key && v.latest.order == w.latest.order
	})
}

// contentOfPatch returns what a patch has for st. Its restrictions hold under any ID.
func (r *Rules) contentOfPatch(p *Patch, st *State) content {
	c := contentOfNothing(restrictions{idleTimeout: p.idleTimeout, pause: p.pause, locked: p.lockedAt != 0 && st.isLockedBy(p.lockedAt-1)})
	if !r.carriesOver(p, st) {
		return c
	}
	for _, w := range p.writes {
		_, hasFormat := r.Notes.of(w.name)
		if w.kind == partField && !hasFormat {
			continue // A node that cannot take a note apart leaves its patches to others.
		}
		c.history.list(w.version)
		if !w.absent {
			c.add(w.id, w.value)
		}
	}
	c.tags = r.tagsShownBy(c.values)
	return c
}

// PatchForms returns the plaintexts that can stand for a patch, the better first. With a
// store, one that has only the versions tells the reader to get the values from the row.
func (r *Rules) PatchForms(p *Patch) [][]byte {
	whole := p.encode(true)
	switch {
	case !r.Stored:
		return [][]byte{whole}
	case len(whole) <= maxBesideRow:
		return [][]byte{whole, p.encode(false)}
	}
	return [][]byte{p.encode(false)}
}

// encode never includes the value of an attribute that no cookie may hold.
func (p *Patch) encode(withValues bool) []byte {
	b := append(make([]byte, 0, 128), p.idHash[:]...)
	for _, n := range [...]int64{int64(p.generation), p.sent, int64(p.lockedAt), p.idleTimeout} {
		b = binary.AppendUvarint(b, uint64(n))
	}
	for _, w := range p.writes {
		if !withValues || w.local {
			w.held = never
		}
		b = appendBrief(b, w.version)
		if !w.awaited() {
			b = appendValue(b, w)
		}
	}
	return b
}

func appendValue(b []byte, w write) []byte {
	b = appendText(appendText(append(b, byte(w.kind)), w.name), w.part)
	if w.absent {
		return append(b, 0)
	}
	b = binary.AppendUvarint(b, uint64(len(w.values)+1))
	for _, text := range w.values {
		b = appendText(b, text)
	}
	return b
}

// ParsePatch returns nil for a plaintext that is malformed.
func ParsePatch(plaintext []byte) *Patch {
	in, p := reader{rest: plaintext}, new(Patch)
	copy(p.idHash[:], in.bytes(len(p.idHash)))
	p.generation = uint32(in.number(math.MaxUint32 - 1))
	p.sent = int64(in.number(1 << 48))
	p.lockedAt = uint32(in.number(math.MaxUint32))
	p.idleTimeout = int64(in.number(1 << 48))
	for len(in.rest) > 0 {
		p.writes = append(p.writes, in.write(p.generation))
	}
	if in.malformed {
		return nil
	}
	return p
}

func (in *reader) write(generation uint32) write {
	w := write{version: in.brief()}
	w.local = w.version.class == localClass
	w.absent = true
	awaited := w.awaited()
	w.latest.epoch = generation + 1
	if awaited {
		return w
	}
	w.held = w.latest
	w.kind = fieldKind(in.number(math.MaxInt8))
	w.name = in.text()
	w.part = in.text()
	w.id, w.version.class = w.field.id(), w.value.class()
	count := in.number(uint64(len(in.rest)))
	w.absent = count == 0
	for ; count > 1; count-- {
		w.values = append(w.values, in.text())
	}
	return w
}
