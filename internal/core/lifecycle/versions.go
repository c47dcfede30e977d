package lifecycle

import (
	"cmp"
	"encoding/binary"
	"hash/fnv"
	"math"
	"slices"
	"strconv"

	"github.com/reseal-go/reseal/recovery"
)

const (
	versionsNote = "v"

	// A version is the milliseconds since login, and below them random bits that
	// order two writes of one millisecond alike on all nodes.
	randomBits = 14

	// A table lists the latest maxVersions fields, of which only usualVersions are no
	// longer recent, and none for longer than keepVersions. If room is short it lists
	// fewestVersions. A write that a node learns of later may count as older than it is.
	maxVersions, usualVersions, fewestVersions = 128, 24, 6
	keepVersions                               = 3_600_000

	// Overlap is how far apart two requests may be and still count as parallel.
	Overlap = 60_000
)

// A Field is what one write changes, and what merges on its own: an attribute, a
// note, or one part of a note.
type Field struct {
	Kind       FieldKind
	Name, Part string
}

// A FieldKind is part of the format.
type FieldKind byte

// The kinds of field.
const (
	Attribute FieldKind = 'a'
	Note      FieldKind = 'n'
	NotePart  FieldKind = 'p'
)

// Key stands for a field in the table of versions.
func (f Field) Key() uint32 {
	h := fnv.New32a()
	_, _ = h.Write([]byte(string(rune(f.Kind)) + strconv.Itoa(len(f.Name)) + ":" + f.Name + f.Part))
	return h.Sum32()
}

// A Version says when a field was last written or deleted.
type Version struct {
	Key   uint32
	Order uint64
	// Local means that the field is in no cookie, and Awaited that this copy has
	// yet to get its value from the store.
	Local, Awaited bool
}

// Append appends the version as the format has it.
func (v Version) Append(b []byte) []byte {
	return binary.AppendUvarint(binary.BigEndian.AppendUint32(b, v.Key), v.Order<<2|bit(v.Local)<<1|bit(v.Awaited))
}

// CutVersion reads what Append wrote.
func CutVersion(b []byte) (v Version, rest []byte, ok bool) {
	if len(b) < 5 {
		return v, nil, false
	}
	n, size := binary.Uvarint(b[4:])
	if size <= 0 {
		return v, nil, false
	}
	return Version{binary.BigEndian.Uint32(b), n >> 2, n&2 != 0, n&1 != 0}, b[4+size:], true
}

// Time returns when the write was made, for a session created then.
func (v Version) Time(created int64) int64 { return created + int64(v.Order>>randomBits) }

// after reports whether v has more to offer than other: a later write, or the
// value that other awaits.
func (v Version) after(other Version) bool {
	return v.Order > other.Order || v.Order == other.Order && other.Awaited && !v.Awaited
}

func bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// versions is a state's table. It lists only the fields that were written lately,
// so a session that is only read has none.
type versions struct {
	// unlisted is the version of all other fields, present or not. Its Awaited
	// concerns only those that are in no cookie.
	unlisted Version
	listed   []Version // by key
}

// versionsOf reads a state's table.
func (r *Rules) versionsOf(st *State) (t versions) {
	note, _ := st.Notes.First(versionsNote)
	b, current := []byte(note), st.Revision>>32 <= 1 && note == ""
	if len(b) >= 5 {
		t.unlisted, b, _ = CutVersion(b)
		current = t.unlisted.Key == uint32(st.Revision)
	}
	latest := t.unlisted.Order
	for v, rest, ok := CutVersion(b); ok; v, rest, ok = CutVersion(rest) {
		v.Awaited = v.Awaited || v.Local && st.FromCookie
		t.listed, latest = append(t.listed, v), max(latest, v.Order)
	}
	if !current {
		// A node that keeps no versions has written since, and who knows what.
		t = versions{unlisted: Version{Order: (max(uint64(st.Written-st.Created), latest>>randomBits) + 1) << randomBits}}
	}
	if st.FromCookie {
		t.unlisted.Awaited = r.Stored && !r.Persisted["*"]
	}
	return t
}

// LastWrite returns when st was last written, counting only what known, which may be
// nil, lacks. State.Written leaves out a passive request, since nodes read it as a use.
func (r *Rules) LastWrite(st, known *State) int64 {
	var have versions
	if known != nil {
		have = r.versionsOf(known)
	}
	written := st.Written
	for _, v := range r.versionsOf(st).listed {
		if v.Order > have.of(v.Key, false).Order {
			written = max(written, v.Time(st.Created))
		}
	}
	return written
}

// writeTo puts the table into a state that has its revision.
func (t *versions) writeTo(st *State) error {
	t.unlisted.Key, st.FromCookie = uint32(st.Revision), false
	b := t.unlisted.Append(make([]byte, 0, 12*(1+len(t.listed))))
	for _, v := range t.listed {
		b = v.Append(b)
	}
	return st.SetNote(versionsNote, string(b))
}

func (t *versions) find(key uint32) (int, bool) {
	return slices.BinarySearchFunc(t.listed, key, func(v Version, key uint32) int { return cmp.Compare(v.Key, key) })
}

// of returns the version of a field. If it is not listed, local says whether it is in no cookie.
func (t *versions) of(key uint32, local bool) Version {
	if i, ok := t.find(key); ok {
		return t.listed[i]
	}
	return Version{Key: key, Order: t.unlisted.Order, Local: local, Awaited: local && t.unlisted.Awaited}
}

// raise lists v, if it has more to offer than what the table has.
func (t *versions) raise(v Version) {
	if i, ok := t.find(v.Key); !ok && v.Order > t.unlisted.Order {
		t.listed = slices.Insert(t.listed, i, v)
	} else if ok && v.after(t.listed[i]) {
		t.listed[i] = v
	}
}

// raiseUnlisted does the same for the unlisted fields, which then include those
// that are no later.
func (t *versions) raiseUnlisted(v Version) {
	if v.after(t.unlisted) {
		t.unlisted = v
		t.listed = slices.DeleteFunc(t.listed, func(l Version) bool { return l.Order <= v.Order })
	}
}

// next returns a version for a write at the given time since login, later than
// any that the field is known to have.
func (t *versions) next(key uint32, age int64) Version {
	ms := max(uint64(max(age, 0)), t.of(key, false).Order>>randomBits+1)
	return Version{Key: key, Order: ms<<randomBits | uint64(randomUint32()%(1<<randomBits))}
}

// trim stops listing the oldest writes, up to an age of the session, until keep are left.
func (t *versions) trim(keep int, age int64) {
	for len(t.listed) > keep {
		oldest := slices.MinFunc(t.listed, func(a, b Version) int { return cmp.Compare(a.Order, b.Order) })
		if oldest.Time(0) > age {
			return
		}
		t.unlisted = Version{Order: max(oldest.Order, t.unlisted.Order), Awaited: t.unlisted.Awaited}
		t.listed = slices.DeleteFunc(t.listed, func(v Version) bool { return v.Order <= oldest.Order })
	}
}

// ForgetVersions halves the table of a state that is not yet shared, and reports
// whether it could.
func (r *Rules) ForgetVersions(st *State) bool {
	t := r.versionsOf(st)
	before := len(t.listed)
	t.trim(max(before/2, fewestVersions), math.MaxInt64)
	return len(t.listed) < before && t.writeTo(st) == nil
}

// KeepOnNode takes the largest attribute that was written lately out of the cookie of
// a state that is not yet shared, and reports whether there was one.
func (r *Rules) KeepOnNode(st *State) bool {
	t := r.versionsOf(st)
	costs := slices.DeleteFunc(st.Costs(), func(c recovery.Cost) bool {
		_, listed := t.find(Field{Kind: Attribute, Name: c.Name}.Key())
		return c.Note || !listed
	})
	if len(costs) == 0 {
		return false
	}
	name := slices.MaxFunc(costs, func(a, b recovery.Cost) int { return cmp.Compare(a.Bytes, b.Bytes) }).Name
	values, _ := st.Attributes.Values(name)
	st.Attributes = st.Attributes.Without(name)
	return put(&st.Local, name, values) == nil
}

// awaited returns the latest write whose value the copy lacks.
func (t *versions) awaited() (latest Version, found bool) {
	for _, v := range append(t.listed[:len(t.listed):len(t.listed)], t.unlisted) {
		if v.Awaited && (!found || v.Order > latest.Order) {
			latest, found = v, true
		}
	}
	return latest, found
}

// Awaits returns until when the store may yet get a value that st lacks, or 0 if
// st is complete.
func (r *Rules) Awaits(st *State) int64 {
	t := r.versionsOf(st)
	if v, ok := t.awaited(); ok && !st.Flags.Has(recovery.Partial) {
		return v.Time(st.Created) + r.StoreLag
	}
	return 0
}

// ForStore returns st as a row may hold it. A row counts as complete unless its
// versions say otherwise, so those of a copy from a cookie must.
func (r *Rules) ForStore(st *State) *State {
	if st.FromCookie {
		if next, err := r.edit(st, 0).finish(); err == nil {
			return next
		}
	}
	return st
}
