package simulation

import (
	"slices"

	"github.com/reseal-go/reseal"
)

// A keptCookie is one that a response has set for an ID.
type keptCookie struct {
	*cookie
	ticket *ticket
	user   int // whose channel it is bound to
}

// keep notes the cookies of a login for the client that replays them.
func (w *race) keep(f *flight, changes []change) {
	if f.id == nil || f.id.subject == "" {
		return
	}
	for _, c := range changes {
		if c.cookie != nil {
			f.id.kept = append(f.id.kept, keptCookie{c.cookie, f.id, f.user.number})
		}
	}
}

// replayKept sends an ID with any mix of its session's cookies, whatever their Max-Age.
func (w *race) replayKept(d dice) {
	if len(w.sessions) == 0 {
		return
	}
	kept := w.sessions[len(w.sessions)-1-d.recent(len(w.sessions))].kept
	ids := slices.DeleteFunc(slices.Clone(kept), func(c keptCookie) bool { return c.name != loginCookie })
	if len(ids) == 0 {
		return
	}
	id := ids[len(ids)-1-d.recent(len(ids))]
	u := &user{browser: browser{number: id.user, jar: []stored{{cookie: id.cookie}}}}
	others := slices.DeleteFunc(slices.Clone(kept), func(c keptCookie) bool { return c.name == loginCookie })
	own := slices.DeleteFunc(slices.Clone(others), func(c keptCookie) bool { return c.ticket != id.ticket || isBackup(c.name) })
	for _, pool := range [][]keptCookie{own, own, others, others, others, others} {
		if len(pool) > 0 && d.percent(70) {
			u.jar = append(u.jar, stored{cookie: pick(d, pool...).cookie})
		}
	}
	d.Shuffle(len(u.jar), func(i, j int) { u.jar[i], u.jar[j] = u.jar[j], u.jar[i] })
	if f := w.send(u, pick(d, replay, replay, replay, steal), pick(d, w.servers...), d); d.percent(70) {
		w.complete(f)
	}
}

// checkKeptCookies holds the answer to a replay against the promises. Any refusal is right.
// If a thief's logout ends the session, the owner's next request breaks a promise.
func (w *race) checkKeptCookies(f *flight, s *reseal.Session, refusal error) {
	if f.action == steal {
		if w.tally.add("checked: thief"); refusal == nil {
			w.fail(keepsOut, "%v is served at another address", f)
		}
		return
	}
	if refusal == nil {
		w.tally.add("checked: replay")
		w.checkAdmission(f, s, nil)
	} else if w.spentBy(f) != "" {
		w.tally.add("checked: " + w.spentBy(f))
	}
}

// spentBy says how a request's node knows that its ID is spent, if it does.
func (w *race) spentBy(f *flight) string {
	for _, later := range f.id.ids {
		switch {
		case later.generation <= f.id.generation, later.generation == f.id.generation+1 && f.arrivedAt < later.graceEnds:
		case w.hasRecord(f, later.renewal):
			return "spent ID"
		case later.accepted[f.node].before(f.arrived):
			return "spent ID by its successor"
		}
	}
	return ""
}

// checkRestrictions holds an accepted session against those that its node knows.
func (w *race) checkRestrictions(f *flight, s *reseal.Session) {
	id := f.id
	if id.accepted == nil {
		id.accepted = map[*server]moment{}
	}
	if id.accepted[f.node] == 0 {
		id.accepted[f.node] = w.tick()
	}
	if how := w.spentBy(f); how != "" {
		w.fail(keepsRestrictions, "%v is served, though its node knows of the %s", f, how)
	}
	if slices.ContainsFunc(id.updates[timeoutField], func(u *update) bool { return w.hasRecord(f, &u.effect) }) {
		if w.tally.add("checked: lowered timeout"); s.IdleTimeout() != loweredIdle {
			w.fail(keepsRestrictions, "%v has the idle timeout %v", f, s.IdleTimeout())
		}
	}
	for _, field := range slices.Concat(persisted, unpersisted) {
		if !w.inCookies(field) && !w.inStore(id.session) {
			continue // It stays on the node that set it.
		}
		for _, u := range id.updates[field] {
			if !u.final || u.id.generation > id.generation || !w.hasRecord(f, &u.effect) {
				continue
			}
			w.tally.add("checked: overwrite")
			got := s.Get(field)
			if got != "" && slices.ContainsFunc(id.updates[field], func(old *update) bool { return old.value == got && old.id.generation < u.id.generation }) {
				w.fail(keepsRestrictions, "%v sees %s=%q, which the renewal to %v has overwritten", f, field, got, u.id)
			}
		}
	}
}
