package lifecycle

import (
	"maps"
	"slices"

	"github.com/reseal-go/reseal/revocation"
)

// A content is all that two copies of a session can differ in. Each of its components only
// grows, and so the join of two is commutative, associative and idempotent.
type content struct {
	restrictions restrictions
	history      history
	// values has the fields that are present. Parts keep their order by this list.
	values []value
	byID   map[fieldID]int
	// tags has the name of the attribute for each indexed value that some copy has shown.
	tags map[revocation.Key]string
}

func (r *Rules) contentOf(st *State) content {
	c := content{restrictions: st.restrictions(), history: r.historyOf(st)}
	for _, v := range r.valuesOf(st) {
		c.add(v.id(), v)
	}
	c.tags = r.tagsShownBy(c.values)
	return c
}

func (c *content) add(id fieldID, v value) {
	if c.byID == nil {
		c.byID = map[fieldID]int{}
	}
	c.byID[id] = len(c.values)
	c.values = append(c.values, v)
}

func (c *content) value(id fieldID) (value, bool) {
	i, present := c.byID[id]
	if !present {
		return value{}, false
	}
	return c.values[i], true
}

// version returns c's version of a field. The class is that of a field which c lacks.
func (c *content) version(id fieldID, class class) version {
	own, present := c.value(id)
	if present {
		class = own.class()
	}
	v := c.history.of(id, class, !present)
	v.absent = !present
	if present {
		v.held = later(v.held, atLogin)
	}
	return v
}

// joinContents returns the stricter restrictions of the two, the tags of both, and of each field
// the later write. If two writes have one stamp, which takes an earlier release, a's counts.
func joinContents(a, b *content) content {
	joined := content{restrictions: a.restrictions.join(b.restrictions), tags: maps.Clone(a.tags)}
	for key, attribute := range b.tags {
		if joined.tags == nil {
			joined.tags = map[revocation.Key]string{}
		}
		joined.tags[key] = attribute
	}

	h := &joined.history
	h.unlisted.latest = later(a.history.unlisted.latest, b.history.unlisted.latest)
	h.unlisted.held = later(a.history.unlisted.held, b.history.unlisted.held)
	for c := range classes {
		h.forgotten[c] = later(a.history.forgotten[c], b.history.forgotten[c])
	}

	for _, known := range fieldsOf(a, b) {
		v, holder := joinField(a, b, known)
		if !v.absent {
			kept, _ := holder.value(v.id)
			joined.add(v.id, kept)
		}
		if v != h.implied(v.id, v.class, v.absent) {
			h.list(v)
		}
	}
	return joined
}

// A knownField is one that either of two copies has, or lists.
type knownField struct {
	id    fieldID
	class class
	isTag bool
}

// fieldsOf returns each field once. An ID without a check is left out if another has its key.
func fieldsOf(a, b *content) (all []knownField) {
	seen := map[fieldID]bool{}
	add := func(f knownField) {
		if !seen[f.id] {
			all = append(all, f)
		}
		seen[f.id], seen[f.id.withoutCheck()] = true, true
	}
	for _, v := range slices.Concat(a.values, b.values) {
		add(knownField{v.id(), v.class(), v.isTag()})
	}
	listed := slices.Concat(a.history.listed, b.history.listed)
	slices.SortStableFunc(listed, func(x, y version) int { return y.id.compare(x.id) }) // checks first
	for _, v := range listed {
		add(knownField{id: v.id, class: v.class})
	}
	return all
}

// joinField returns the joined version of one field, and the copy that has its value.
func joinField(a, b *content, f knownField) (version, *content) {
	mine, theirs := a.version(f.id, f.class), b.version(f.id, f.class)
	latest := later(mine.latest, theirs.latest)

	bWins := theirs.held.after(mine.held)
	// No write removes a tag, and a field that is absent since the login was never deleted.
	if mine.absent != theirs.absent && (f.isTag || mine.held == atLogin && theirs.held == atLogin) {
		bWins = mine.absent
	}
	winner, loser, holder := mine, theirs, a
	if bWins {
		winner, loser, holder = theirs, mine, b
	}
	if winner.held.compare(loser.held) == 0 {
		winner.held = later(winner.held, loser.held)
	}
	if !f.isTag || winner.absent {
		winner.latest = latest
	}
	if winner.awaited() && !winner.latest.after(loser.latest) {
		winner.class = loser.class
	}
	return winner, holder
}
