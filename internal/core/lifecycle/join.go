package lifecycle

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/reseal-go/reseal/recovery"
)

// Copies are what a node has found of the session of one ID. Any may be missing.
type Copies struct {
	// Own is the node's. It alone has the attributes that never leave a node.
	Own *State
	// Cookie is the browser's, and Row the database's.
	Cookie, Row *State
	// Patches are the writes of single responses, under any ID of the session.
	Patches []*Patch
	// Relative is a row of the ID before this one, or of another that followed that.
	Relative *State
}

// Shown is what a client's cookies say of one ID, as far as they are authentic.
type Shown struct {
	Cookie         *State // the recovery cookie, or nil
	Patches        []*Patch
	LastUse, Pause int64
	Device         Evidence
	// Err is why the cookies cannot stand for a session.
	Err error
}

// With returns the client's copies and the node's.
func (s *Shown) With(own *State) Copies {
	return Copies{Own: own, Cookie: s.Cookie, Patches: s.Patches}
}

// Join is the one way in which copies of a session come together. The result has every
// restriction and every tag of each, and of each field the latest write. So it does not
// matter in which order a client shows its cookies, how often, or to which nodes.
//
// Join returns Own itself if the others add nothing, and nil if there is no copy. If
// together they pass 128 KiB, it deletes the largest values that were written, and
// returns that state with an [ErrTooLarge].
func (r *Rules) Join(c *Copies) (*State, error) {
	only := cmp.Or(c.Own, c.Cookie, c.Row)
	if only == nil || c.hasOnly(only) {
		return only, nil
	}
	states := c.newestFirst()
	newest := states[0]
	if newest.IsOutline() {
		return newest, nil
	}

	base := r.contentOf(newest)
	joined := base
	for _, other := range r.otherContents(c, states) {
		joined = joinContents(&joined, &other)
	}
	st, err := r.stateOf(&joined, newest, &base)
	if st == nil {
		return nil, err
	}
	return r.withOrigins(st, c, states), err
}

func (c *Copies) hasOnly(st *State) bool {
	return (c.Cookie == nil || c.Cookie == st) && (c.Row == nil || c.Row == st) && c.Patches == nil && c.Relative == nil
}

// newestFirst returns the states that are of one session. Outlines come last.
func (c *Copies) newestFirst() []*State {
	first := cmp.Or(c.Own, c.Cookie, c.Row)
	states := slices.DeleteFunc([]*State{c.Own, c.Cookie, c.Row}, func(st *State) bool { return st == nil || !st.SameSession(first) })
	rank := func(st *State) uint64 {
		if st.IsOutline() {
			return 0
		}
		return st.Revision
	}
	slices.SortStableFunc(states, func(a, b *State) int { return cmp.Compare(rank(b), rank(a)) })
	return slices.Compact(states)
}

// otherContents returns what all copies but the newest have to offer.
func (r *Rules) otherContents(c *Copies, states []*State) (others []content) {
	newest := states[0]
	for _, st := range states[1:] {
		if !st.IsOutline() {
			others = append(others, r.contentOf(st))
		}
	}
	for _, p := range c.Patches {
		others = append(others, r.contentOfPatch(p, newest))
	}
	if c.Relative != nil && !c.Relative.IsOutline() && c.Relative.Handle == newest.Handle && c.Relative.Created == newest.Created {
		others = append(others, r.contentOfRelative(c.Relative, newest))
	}
	return others
}

// contentOfRelative returns what carries over to st from another ID: all restrictions,
// and the writes unless some came well after st's renewal.
func (r *Rules) contentOfRelative(relative, st *State) content {
	c := r.contentOf(r.withoutFormerTags(relative))
	written := relative.Written
	if relative.Generation < st.Generation {
		written = r.LastWrite(relative, st)
	}
	if written > st.renewal().at && !r.overlapsRenewal(st, written) {
		c = contentOfNothing(c.restrictions)
	}
	c.restrictions.locked = c.restrictions.locked && st.isLockedBy(relative.firstSinceUnlock())
	if relative.AuthnTime != st.AuthnTime {
		c.restrictions.pause = 0 // A step-up starts it anew.
	}
	return c
}

// contentOfNothing has only restrictions, and knows of no field.
func contentOfNothing(restrictions restrictions) content {
	return content{restrictions: restrictions, history: history{unlisted: version{latest: never, held: never}}}
}

// stateOf turns a joined content into a state, starting from the newest copy and its
// content. It returns nil only if the session is too large even without its written values.
func (r *Rules) stateOf(joined *content, newest *State, base *content) (*State, error) {
	var tooLarge error
	for {
		st, err := r.rebuild(joined, newest, base)
		if err == nil {
			return st, tooLarge
		}
		tooLarge = err
		smaller, ok := joined.withoutLargestWrite()
		if !ok {
			return nil, tooLarge
		}
		joined = &smaller
	}
}

func (c *content) withoutLargestWrite() (content, bool) {
	largest, most := version{}, -1
	for _, v := range c.values {
		written := c.version(v.id(), v.class())
		size := sizeOf(v.name, v.get())
		if written.held.after(atLogin) && !v.isTag() && cmp.Or(cmp.Compare(size, most), written.id.compare(largest.id)) > 0 {
			largest, most = written, size
		}
	}
	if most < 0 {
		return content{}, false
	}
	// The deletion comes just after the write, so that no copy brings the value back.
	largest.latest.order++
	largest.held, largest.absent = largest.latest, true
	deletion := contentOfNothing(restrictions{})
	deletion.history.list(largest)
	return joinContents(c, &deletion), true
}

func (r *Rules) rebuild(joined *content, newest *State, base *content) (*State, error) {
	e := r.edit(newest, joined.history)
	e.restrict(joined.restrictions)
	for _, v := range base.values {
		if _, kept := joined.value(v.id()); !kept {
			e.remove(v)
		}
	}
	grows := false
	for _, v := range joined.values {
		id := v.id()
		had, has := base.version(id, v.class()), joined.version(id, v.class())
		if had.absent || has.held.after(had.held) {
			e.put(v)
			grows = true
		}
	}
	e.joinParts()
	e.keepTags(joined.tags)
	switch {
	case e.err != nil:
		return nil, e.err
	case grows && r.textSize(e.State) > recovery.MaxSize:
		return nil, fmt.Errorf("%w: parallel writes pass 128 KiB together", ErrTooLarge)
	case !e.sealsLike(newest) || !e.history.hasHeardOnly(&base.history):
		e.outrank()
	case e.Local == newest.Local && e.history.repeats(&base.history):
		return newest, nil
	}
	return e.finish()
}

// repeats reports whether h has the versions of base. It may know a check that base lacks.
func (h *history) repeats(base *history) bool {
	return h.unlisted == base.unlisted && h.forgotten == base.forgotten && slices.EqualFunc(h.listed, base.listed, func(v, known version) bool {
		if v.absent && v.id.withoutCheck() == known.id {
			v.id = known.id
		}
		return v == known
	})
}

// hasHeardOnly reports whether h knows of no write that base does not. It may hold more values.
func (h *history) hasHeardOnly(base *history) bool {
	return !h.unlisted.latest.after(base.unlisted.latest) && !slices.ContainsFunc(h.listed, func(v version) bool {
		return v.latest.after(base.of(v.id, v.class, v.absent).latest)
	})
}

// outrank gives a joined state the next revision. Nodes that arrive at the same content
// choose the same one, and so have no more to tell each other.
func (e *Edit) outrank() {
	text := fmt.Appendf(nil, "%v", e.restrictions())
	for _, v := range e.history.listed {
		text = binary.AppendVarint(append(text, v.id.check[:]...), v.latest.order)
	}
	sum := sha256.Sum256(text)
	e.setRevision(writesIn(e.Revision)+1, binary.BigEndian.Uint32(sum[:]))
	e.Cookie = Cookie{Size: e.Cookie.Size, Spilled: true} // for all that is known until it is sealed
}

// withOrigins returns st with what its copies know of where they are kept.
func (r *Rules) withOrigins(st *State, c *Copies, states []*State) *State {
	first := cmp.Or(c.Own, c.Cookie, c.Row)
	next := *st
	for _, other := range states {
		next.Row = laterRow(next.Row, other.Row)
		if st != states[0] {
			next.Written = max(next.Written, other.Written)
		}
	}
	if !r.Stored {
		next.Local = first.Local
	}
	if c.Cookie != nil && c.Cookie.Cookie.Digest != 0 && r.standsFor(c.Cookie, &next) {
		next.Cookie = c.Cookie.Cookie
	}
	next.ID, next.Cookie.Slot = first.ID, first.Cookie.Slot
	if next.Row == st.Row && next.Local == st.Local && next.Cookie == st.Cookie && next.ID == st.ID && next.Written == st.Written {
		return st
	}
	return &next
}

// standsFor reports whether a browser that has the cookie needs no other for st. The cookie
// of an oversized session is an outline, which names the revision of its row.
func (r *Rules) standsFor(cookie, st *State) bool {
	if cookie.Revision == st.Revision {
		return true
	}
	return cookie.Cookie.Spilled && st.Row != nil && st.Row.Revision == cookie.Revision && (st.Cookie.Spilled || !r.WriteBehind)
}
