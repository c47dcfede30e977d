package lifecycle

import (
	"encoding/binary"
	"math"
	"slices"
)

// A history is kept in a note of two values. The first is the table that the release
// before this one reads and writes. The second adds what makes it exact. That release
// drops the second whenever it writes the first, so the two never disagree.
const historyNote = "v"

// The bits of a version in the first value, and in the second.
const (
	awaitedBit = 1 << iota
	localBit
	orderShift = iota
)

const (
	uncheckedBit = 1 << iota
	absentBit
	partBit
	epochShift = iota
)

func bitIf(set bool, bit uint64) uint64 {
	if set {
		return bit
	}
	return 0
}

// appendBrief appends a version as the first value and a patch have it.
func appendBrief(b []byte, v version) []byte {
	flags := bitIf(v.class == localClass, localBit) | bitIf(v.awaited(), awaitedBit)
	return binary.AppendUvarint(binary.BigEndian.AppendUint32(b, v.id.key), uint64(v.latest.order)<<orderShift|flags)
}

func (in *reader) brief() version {
	key := in.bytes(4)
	n := in.number(math.MaxUint64)
	if in.malformed {
		return version{}
	}
	v := version{id: fieldID{key: binary.BigEndian.Uint32(key)}, latest: stamp{order: int64(n >> orderShift)}}
	v.held = v.latest
	if n&awaitedBit != 0 {
		v.held = never
	}
	if n&localBit != 0 {
		v.class = localClass
	}
	return v
}

func appendStamp(b []byte, s stamp) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, uint64(s.epoch)), uint64(s.order+1))
}

func (in *reader) stamp() stamp {
	epoch := in.number(math.MaxUint32)
	order := in.number(math.MaxInt64)
	return stamp{uint32(epoch), int64(order) - 1}
}

// encode returns the values of the note, for a state of the given revision.
func (h *history) encode(revision uint64) []string {
	// The first value has one version for all that it does not list, and that must cover
	// the forgotten deletions. Its key is the revision's, which shows that it is current.
	head := version{id: fieldID{key: uint32(revision)}, latest: stamp{order: h.unlisted.latest.order}, held: never}
	exact := appendStamp(appendStamp(make([]byte, 0, 10+8*len(h.listed)), h.unlisted.latest), h.unlisted.held)
	for _, s := range h.forgotten {
		head.latest.order = max(head.latest.order, s.order)
		exact = appendStamp(exact, s)
	}
	if !h.unlisted.awaited() {
		head.held = head.latest
	}
	brief := appendBrief(make([]byte, 0, 12*(1+len(h.listed))), head)
	for _, v := range h.listed {
		brief = appendBrief(brief, v)
		exact = appendExact(exact, v)
	}
	return []string{string(brief), string(exact)}
}

func appendExact(b []byte, v version) []byte {
	unchecked := v.id == v.id.withoutCheck()
	flags := bitIf(unchecked, uncheckedBit) | bitIf(v.absent, absentBit) | bitIf(v.class == partClass, partBit)
	b = binary.AppendUvarint(b, uint64(v.latest.epoch)<<epochShift|flags)
	if !unchecked {
		b = append(b, v.id.check[:]...)
	}
	if v.awaited() {
		b = appendStamp(b, v.held)
	}
	return b
}

func (in *reader) exact(v version) version {
	awaited := v.awaited()
	n := in.number(math.MaxUint32 << epochShift)
	v.latest.epoch = uint32(n >> epochShift)
	v.held = v.latest
	v.absent = n&absentBit != 0
	if n&partBit != 0 {
		v.class = partClass
	}
	if n&uncheckedBit == 0 {
		copy(v.id.check[:], in.bytes(len(v.id.check)))
	}
	if awaited {
		v.held = in.stamp()
	}
	return v
}

// historyOf returns the history of a state, which the caller may change.
func (r *Rules) historyOf(st *State) history {
	h := r.readHistory(st)
	if !st.FromCookie {
		return h
	}
	// Whatever its writer had, a cookie has no value that only rows hold.
	h.forgotten[localClass] = atLogin
	h.unlisted.held = h.unlisted.latest
	if r.Stored && !r.Persisted["*"] {
		h.unlisted.held = never
	}
	for i, v := range h.listed {
		if v.class == localClass {
			h.listed[i].held, h.listed[i].absent = never, true
		}
	}
	return h
}

func (r *Rules) readHistory(st *State) (h history) {
	note, _ := st.Notes.Values(historyNote)
	if len(note) == 0 && st.Revision>>32 <= 1 {
		return h
	}
	note = append(note, "", "")
	h, revision := readBrief(note[0])
	if note[0] == "" || revision != uint32(st.Revision) {
		return afterUnversionedWrite(h, st)
	}
	if exact, ok := readExact(h, note[1]); ok {
		return exact
	}
	return r.withChecks(h, st)
}

func readBrief(text string) (h history, revision uint32) {
	in := reader{rest: []byte(text)}
	head := in.brief()
	h.unlisted = version{latest: head.latest, held: head.held}
	for len(in.rest) > 0 {
		v := in.brief()
		if !in.malformed {
			h.listed = append(h.listed, v)
		}
	}
	return h, head.id.key
}

func readExact(brief history, text string) (h history, ok bool) {
	in := reader{rest: []byte(text)}
	h.unlisted.latest = in.stamp()
	h.unlisted.held = in.stamp()
	for c := range h.forgotten {
		h.forgotten[c] = in.stamp()
	}
	h.listed = make([]version, len(brief.listed))
	for i, v := range brief.listed {
		h.listed[i] = in.exact(v)
	}
	return h, !in.malformed
}

// afterUnversionedWrite is for a state that the first release has written. That keeps no
// history, so any field may have changed, and later than all that h lists. The count of
// writes tells apart two in one millisecond.
func afterUnversionedWrite(h history, st *State) history {
	age := max(st.Written-st.Created, h.unlisted.latest.age())
	for _, v := range h.listed {
		age = max(age, v.latest.age())
	}
	written := stamp{order: (age+1)<<randomBits | int64(min(writesIn(st.Revision), 1<<randomBits-1))}
	return history{unlisted: version{latest: written, held: written}}
}

// withChecks completes a history that has only keys, by the fields that st has.
func (r *Rules) withChecks(brief history, st *State) history {
	h := history{unlisted: brief.unlisted}
	slices.SortStableFunc(brief.listed, func(a, b version) int { return a.id.compare(b.id) })
	for _, v := range brief.listed {
		v.absent = true
		h.list(v)
	}
	for _, present := range r.valuesOf(st) {
		v, listed := brief.lookUp(present.id())
		if !listed {
			continue
		}
		if v.class != localClass {
			v.class = present.class()
		}
		h.list(v)
	}
	return h
}

// A reader takes a plaintext apart. After a fault it returns zero values.
type reader struct {
	rest      []byte
	malformed bool
}

func (in *reader) number(limit uint64) uint64 {
	n, size := binary.Uvarint(in.rest)
	if size <= 0 || n > limit {
		*in = reader{malformed: true}
		return 0
	}
	in.rest = in.rest[size:]
	return n
}

func (in *reader) bytes(n int) []byte {
	if n > len(in.rest) {
		*in = reader{malformed: true}
		return nil
	}
	b := in.rest[:n]
	in.rest = in.rest[n:]
	return b
}

func (in *reader) text() string { return string(in.bytes(int(in.number(math.MaxInt32)))) }

func appendText(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}
