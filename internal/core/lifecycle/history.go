package lifecycle

import (
	"cmp"
	"slices"
)

// A stamp places a write among all writes to its field.
type stamp struct {
	// epoch is 1 + the generation of the ID under which the write was made. It is 0
	// for a write by an earlier release, which does not say.
	epoch uint32
	// order is the milliseconds since login, and below them random bits. A write has a
	// higher order than any that its node knew for the field.
	order int64
}

const randomBits = 14

var (
	atLogin = stamp{}          // of what no write has changed
	never   = stamp{order: -1} // of what a copy knows nothing about
)

// compare puts any write under a later ID after every write under an earlier one,
// whatever the clocks say. So a write with a spent ID undoes none that followed it.
func (s stamp) compare(other stamp) int {
	if s.epoch != 0 && other.epoch != 0 && s.epoch != other.epoch {
		return cmp.Compare(s.epoch, other.epoch)
	}
	return cmp.Compare(s.order, other.order)
}

func (s stamp) after(other stamp) bool { return s.compare(other) > 0 }

// age returns the milliseconds from the login to the write.
func (s stamp) age() int64 { return s.order >> randomBits }

func later(a, b stamp) stamp {
	if cmp.Or(b.compare(a), cmp.Compare(b.epoch, a.epoch)) > 0 {
		return b
	}
	return a
}

// A class is fields whose deletions are forgotten together.
type class uint8

const (
	plainClass class = iota // attributes in the cookie, and whole notes
	localClass              // attributes that only a row has
	partClass
	classes
)

func (v value) class() class {
	switch {
	case v.kind == partField:
		return partClass
	case v.local:
		return localClass
	}
	return plainClass
}

// A version is what a copy knows of the writes to one field.
type version struct {
	id    fieldID
	class class
	// latest is the latest write that the copy has heard of, and held the one whose
	// result it has. Until the two are equal, it awaits the value from the store.
	latest, held stamp
	absent       bool // the held write was a deletion
}

func (v version) awaited() bool { return v.latest.after(v.held) }

// A history has a version for every field, present or not. It lists those that were
// written, so a session that is only read has none.
//
// The version of a field that is present is never forgotten. So what nobody wrote
// never beats a write, and no deleted value comes back.
type history struct {
	listed []version // in order of ID
	// unlisted is the version of all other fields: atLogin, unless an earlier release
	// has written. Its held concerns only localClass.
	unlisted version
	// forgotten is, for each class, the latest deletion that is no longer listed. A
	// field that is absent and unlisted counts as deleted then.
	forgotten [classes]stamp
}

func (h *history) find(id fieldID) (int, bool) {
	return slices.BinarySearchFunc(h.listed, id, func(v version, id fieldID) int { return v.id.compare(id) })
}

// lookUp returns the version of a field, if that is listed.
func (h *history) lookUp(id fieldID) (version, bool) {
	i, ok := h.find(id)
	if !ok {
		i, ok = h.find(id.withoutCheck())
	}
	if !ok {
		return version{}, false
	}
	v := h.listed[i]
	v.id = id
	return v, true
}

// of returns the version of a field. The class and absent count only if it is not listed.
func (h *history) of(id fieldID, c class, absent bool) version {
	v, listed := h.lookUp(id)
	if listed {
		return v
	}
	return h.implied(id, c, absent)
}

// implied returns the version that a field has unless it is listed.
func (h *history) implied(id fieldID, c class, absent bool) version {
	v := version{id: id, class: c, latest: h.unlisted.latest, held: h.unlisted.latest, absent: absent}
	if c == localClass {
		v.held = h.unlisted.held
	}
	if absent && h.forgotten[c].after(atLogin) {
		v.latest = later(v.latest, h.forgotten[c])
		v.held = later(v.held, h.forgotten[c])
	}
	return v
}

// list sets the version of a field.
func (h *history) list(v version) {
	h.unlist(v.id)
	i, _ := h.find(v.id)
	h.listed = slices.Insert(h.listed, i, v)
}

func (h *history) unlist(id fieldID) {
	h.listed = slices.DeleteFunc(h.listed, func(v version) bool { return v.id == id || v.id == id.withoutCheck() })
}

// awaited returns the latest write whose value the copy lacks.
func (h *history) awaited() (latest stamp, found bool) {
	latest = never
	if h.unlisted.awaited() {
		latest = h.unlisted.latest
	}
	for _, v := range h.listed {
		if v.awaited() {
			latest = later(latest, v.latest)
		}
	}
	return latest, latest != never
}

// Deletions are forgotten, oldest first, since names that come and go would otherwise fill
// the cookie. The price is a write to some absent field that is older than a forgotten
// deletion, and that reaches this copy only afterwards: it is lost.
const (
	maxDeletions   = 128 // of each class
	usualDeletions = 24  // once they are old
	// fewestDeletions stay even if the cookie is full.
	fewestDeletions = 6
	hour            = 3_600_000
)

// forgetOldDeletions is for a session of the given age. Parts, such as flashes, come and
// go all the time. They have a class of their own so that they push out no attribute.
func (h *history) forgetOldDeletions(age int64) {
	for c := range classes {
		h.forget(c, maxDeletions, anyAge)
		h.forget(c, usualDeletions, age-hour)
	}
	h.forget(partClass, usualDeletions, age-2*Overlap)
	h.forget(partClass, 0, age-hour)
}

const anyAge = 1 << 62

// forget stops listing the deletions of a class that are from before an age of the
// session, except for the latest few.
func (h *history) forget(c class, keep int, before int64) {
	deletions := h.deletions(c)
	for _, v := range deletions[:max(len(deletions)-keep, 0)] {
		if v.latest.age() > before {
			return
		}
		h.forgotten[c] = later(h.forgotten[c], v.latest)
		h.unlist(v.id)
	}
}

// deletions returns those of a class that may be forgotten, oldest first.
func (h *history) deletions(c class) (all []version) {
	if c == localClass && h.unlisted.awaited() {
		return nil // This copy cannot tell which of the other fields are absent.
	}
	for _, v := range h.listed {
		if v.class == c && v.absent && (c == partClass || !v.awaited()) {
			all = append(all, v)
		}
	}
	slices.SortStableFunc(all, func(a, b version) int { return a.latest.compare(b.latest) })
	return all
}
