package simulation

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/reseal-go/reseal"
)

// This file is what a user expects. It knows when calls returned and responses
// landed, and nothing of what the cookies and rows hold.

// A promise is what a race can break.
type promise string

const (
	keepsWrites       promise = "no acknowledged write is lost"
	agrees            promise = "all nodes keep the same one of two writes"
	keepsLocks        promise = "only Unlock unlocks"
	keepsLogins       promise = "no race costs a login"
	keepsOut          promise = "logouts, channels and policies hold"
	keepsRestrictions promise = "no kept cookie sheds a restriction"
	showsFlashes      promise = "a flash is shown once"
	keepsLimit        promise = "of simultaneous logins, as many succeed as the limit allows"
	staysAvailable    promise = "a healthy store is never reported as unavailable"
	reportsEnds       promise = "Ended fires once an end is certain, and not before"
	succeeds          promise = "a call fails only for a documented cause"
)

// A moment is a place in the order of events. 0 is never.
type moment int

func (m moment) before(other moment) bool { return m != 0 && m < other }

// The fields that handlers write: attributes, a note, and the idle timeout, which a policy lowers.
const noteField, timeoutField = "note", "timeout"

var (
	persisted   = []string{"a", "b", "c"}
	unpersisted = []string{"x", "y"}
	fields      = slices.Concat(persisted, unpersisted, []string{noteField, timeoutField})
)

func valueOf(s *reseal.Session, field string) string {
	switch {
	case field == noteField:
		return strings.Join(s.Note(field), "")
	case field == timeoutField && s.IdleTimeout() != raceIdle:
		return s.IdleTimeout().String()
	}
	return s.Get(field)
}

// A session is a login or an anonymous one, under all its IDs.
type session struct {
	subject    string // empty if it is anonymous
	handle     string
	foreign    bool                 // taken over from the bridge
	updates    map[string][]*update // by field
	locks      []*effect
	renewed    int     // IDs of a lower generation may have been revoked
	lastUnlock int     // the highest generation that an Unlock has made
	left       bool    // by the browser: for another, for none, or for an earlier ID
	forks      int     // renewals of an ID that another had renewed, failed ones aside
	ending     bool    // a call has begun that may end it
	logout     *effect // one that has returned
	ids        []*ticket
	takers     int // calls of Flashes that are under way
	kept       []keptCookie
	patches    []sentPatch
}

// A ticket is one of a session's IDs.
type ticket struct {
	*session
	parent                      *ticket
	inherited                   []*update // that the renewal had to see
	name                        string
	generation, unlocked, level int                // unlocked is the generation that the latest Unlock made
	flushed                     moment             // when all queues were first empty after it was made
	servers                     []*server          // that have accepted it
	renewal                     *effect            // that made it, or nil
	graceEnds                   instant            // of its parent, on the slowest clock
	accepted                    map[*server]moment // first
}

func (t *ticket) String() string {
	if t == nil {
		return "no ID"
	}
	return t.name
}

func (t *ticket) retired() bool { return t.generation < t.renewed }

func (t *ticket) descendsFrom(other *ticket) bool {
	return t != nil && (t == other || t.parent.descendsFrom(other))
}

// An effect is a call that changes a session.
type effect struct {
	id       *ticket
	node     *server
	returned moment // with success
	landed   moment // a response that tells of it
	flushed  moment // all queues were empty
	records  int    // how many were published when it returned
}

// An update sets a field, or deletes it if the value is empty.
type update struct {
	effect
	value    string
	replaces []*update
	final    bool // its request has also renewed the ID
}

func (w *race) inCookies(field string) bool {
	return !w.noRecovery && !slices.Contains(unpersisted, field)
}

func (w *race) inStore(s *session) bool { return w.stores() && (s.subject != "" || w.storesAnonymous) }

// carries reports whether a browser knew of an effect when it sent a request. It
// need not if it has had another session since, even if a late ID cookie has undone that.
func (f *flight) carries(e *effect) bool {
	return e.landed.before(f.sent) && !e.id.left && f.action != replay
}

// mustSee reports whether a request must see an update, or one that may have won against it.
func (w *race) mustSee(f *flight, field string, u *update) bool {
	id := f.id
	if !u.returned.before(f.arrived) || !id.descendsFrom(u.id) {
		return false
	}
	// Cookies take a write across one renewal that has not seen it, and the store across
	// any number. If one ID is renewed twice, either new ID may miss the write.
	follows := u.id == id || id.forks == 0
	told := slices.Contains(id.inherited, u) || f.carries(&u.effect) && follows && u.id.generation+1 >= id.generation
	stored := w.inStore(id.session) && !w.afterOutage && !id.retired() && (w.backEnd == storage || u.flushed.before(f.arrived) && id.flushed.before(f.arrived))
	cached := u.node == f.node && u.id == id && w.cacheSize == roomy && !w.awaitsAnother(f, field, u)
	return told && w.inCookies(field) || stored && (told || follows && w.rereads) || cached
}

// awaitsAnother reports whether another node has a rival to an update that is not in
// the row of the request's ID: it is queued, or has gone to a newer ID's. The attribute
// may then show the value in that row.
func (w *race) awaitsAnother(f *flight, field string, u *update) bool {
	notInRow := func(x *update) bool { return x.flushed == 0 || f.id.retired() }
	return w.backEnd == writeBehind && !w.inCookies(field) && notInRow(u) &&
		slices.ContainsFunc(f.id.updates[field], func(other *update) bool {
			return notInRow(other) && other.node != u.node && !slices.Contains(u.replaces, other)
		})
}

func (w *race) due(f *flight, field string) (list []*update) {
	for _, u := range f.id.updates[field] {
		if w.mustSee(f, field, u) {
			list = append(list, u)
		}
	}
	return list
}

// checkValues holds what a request sees against what has been written.
func (w *race) checkValues(f *flight, s *reseal.Session) {
	for _, field := range fields {
		due, got := w.due(f, field), valueOf(s, field)
		if len(due) > 0 && w.inCookies(field) {
			w.tally.add("checked: persisted write")
		} else if len(due) > 0 {
			w.tally.add("checked: unpersisted write")
		}
		explains := func(u *update) bool {
			return u.value == got && !slices.ContainsFunc(due, func(later *update) bool { return slices.Contains(later.replaces, u) })
		}
		switch i := slices.IndexFunc(f.id.updates[field], explains); {
		case i >= 0 && got != "":
			f.seen = append(f.seen, f.id.updates[field][i])
		case i < 0 && got == "" && f.id.mayHaveLost(field, due):
		case i < 0 && len(due) > 0:
			w.fail(keepsWrites, "%v sees %s=%q after the write of %q", f, field, got, due[len(due)-1].value)
		case i < 0 && got != "":
			w.fail(keepsWrites, "%v sees %s=%q, which was never written", f, field, got)
		}
	}
}

// mayHaveLost reports whether a renewal beside one of t's has overwritten an attribute, and
// all the writes that are due are from before. The attribute is then absent under t.
func (t *ticket) mayHaveLost(field string, due []*update) bool {
	return field != noteField && field != timeoutField && slices.ContainsFunc(t.updates[field], func(u *update) bool {
		isLater := func(other *update) bool { return other.id.generation >= u.id.generation }
		return u.final && u.id.generation <= t.generation && !t.descendsFrom(u.id) && !slices.ContainsFunc(due, isLater)
	})
}

// newUpdate notes a write that is about to be made.
func (w *race) newUpdate(f *flight, field, value string) *update {
	u := &update{effect: effect{id: f.id, node: f.node}, value: value, replaces: w.due(f, field)}
	u.final = f.issued != nil && f.issued.parent != nil
	f.id.updates[field] = append(f.id.updates[field], u)
	return u
}

// hasRecord reports whether a request's node had the record of a lock or logout.
func (w *race) hasRecord(f *flight, e *effect) bool {
	return e != nil && e.returned.before(f.arrived) && (e.node == f.node || w.backEnd != nothing && f.records >= e.records)
}

// mayBeLocked reports whether Lock was called, and no Unlock has led from there to the ID.
func (t *ticket) mayBeLocked() bool {
	return slices.ContainsFunc(t.locks, func(l *effect) bool { return l.id.generation >= t.unlocked })
}

// checkAdmission holds a node's answer to a request against the promises.
func (w *race) checkAdmission(f *flight, s *reseal.Session, refusal error) {
	id := f.id
	for _, l := range id.locks {
		if l.id.generation >= id.lastUnlock && (w.hasRecord(f, l) || f.carries(l) && !w.noRecovery && !id.ending) {
			if w.tally.add("checked: lock"); l.id.generation < id.generation {
				w.tally.add("checked: lock across a renewal")
			}
			if refusal == nil {
				w.fail(keepsLocks, "%v is served, though %v was locked on node %d", f, l.id, l.node.number)
			}
		}
	}
	if w.hasRecord(f, id.logout) {
		if w.tally.add("checked: logout"); refusal == nil {
			w.fail(keepsOut, "%v is served after the logout", f)
		}
	}
	if refusal != nil {
		w.checkError(f, keepsLogins, refusal)
		return
	}
	if id.handle == "" {
		id.handle = s.Handle()
	}
	w.checkRestrictions(f, s)
	if s.Subject() != id.subject || s.Handle() != id.handle || s.Level() != id.level {
		w.fail(keepsLogins, "%v gets a session of %q at level %d", f, s.Subject(), s.Level())
	}
	if !slices.Contains(id.servers, f.node) {
		id.servers = append(id.servers, f.node)
	}
	if !id.ending {
		w.checkValues(f, s)
	}
}

// checkError allows a refusal only if some call has asked for it.
func (w *race) checkError(f *flight, p promise, err error) {
	switch id := f.id; {
	case err == nil:
	case errors.Is(err, reseal.ErrUnavailable) && f.storeFails:
	case errors.Is(err, reseal.ErrUnavailable):
		w.fail(staysAvailable, "%v: %v", f, err)
	case id == nil || !errors.Is(err, reseal.ErrNoSession):
		w.fail(p, "%v: %v", f, err)
	case errors.Is(err, reseal.ErrLocked) && id.mayBeLocked():
	case !errors.Is(err, reseal.ErrLocked) && (id.ending || id.retired()):
	default:
		w.fail(p, "%v: %v", f, err)
	}
}

// checkEnds takes the Ended events that have come.
func (w *race) checkEnds(n *server) {
	for _, e := range n.takeEnds() {
		// A rival can end a session before its Login has returned, so go by name.
		name := e.Session.Subject() + e.Session.Handle()
		w.reported[name] = true
		for _, s := range w.sessions {
			if s.subject+s.handle == name && !s.ending && w.now() < raceLifetime {
				w.fail(reportsEnds, "node %d reports the end of %v as %s", n.number, s.ids[0], e.Ending)
			}
		}
	}
}

// checkAllEnded follows the end of every lifetime. Without Storage, only a node that
// has had a session since it started can know of it.
func (w *race) checkAllEnded() {
	for _, s := range w.sessions {
		known := slices.ContainsFunc(s.ids, func(t *ticket) bool {
			return !t.retired() && slices.ContainsFunc(t.servers, func(n *server) bool { return !n.stopped || w.stores() && !s.foreign })
		})
		if s.subject == "" || !known {
			continue
		}
		if w.tally.add("checked: end"); !w.reported[s.subject+s.handle] {
			w.fail(reportsEnds, "no node has reported the end of %v", s.ids[0])
		}
	}
}

// A rivalry is several browsers that log in at once, as a subject who has no session.
type rivalry struct {
	subject           string
	rivals            []*user
	pending, admitted int
}

// checkRivalry follows the last of the logins.
func (w *race) checkRivalry(r *rivalry) {
	w.tally.add("done: contest for the limit")
	if r.admitted != w.limit && (!w.endOldest || r.admitted == 0) {
		w.fail(keepsLimit, "%d of %d logins of %s succeeded", r.admitted, len(r.rivals), r.subject)
	}
}

// newSession returns the first ID of a session.
func (w *race) newSession(subject, name string) *ticket {
	s := &session{subject: subject, updates: map[string][]*update{}}
	s.ids = []*ticket{{session: s, name: name}}
	w.sessions = append(w.sessions, s)
	return s.ids[0]
}

// successor returns the ID that a renewal has made.
func (t *ticket) successor(f *flight) *ticket {
	next := &ticket{
		session: t.session, parent: t, name: fmt.Sprint(t.name, ".", f.number),
		generation: t.generation + 1, unlocked: t.unlocked, level: t.level, servers: []*server{f.node},
	}
	next.renewal = &effect{id: next, node: f.node}
	for _, field := range fields {
		next.inherited = append(next.inherited, f.race.due(f, field)...)
	}
	t.ids = append(t.ids, next)
	return next
}
