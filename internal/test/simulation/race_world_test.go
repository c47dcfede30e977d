package simulation

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/memstore"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
)

const (
	maxTabs = 4 // requests that one browser has under way
	// maxDelay is how late a response lands. The manual allows a minute.
	maxDelay = 45 * time.Second
)

// A race is a cluster whose handlers, store calls and responses interleave. It runs
// inside a synctest bubble, whose own clock only lets the nodes' timers fire.
type race struct {
	setup
	journal
	broken   promise // the first
	brokenAt int     // in the trace
	moment   moment

	// afterOutage is set from a failure of the store until the cluster has settled. Meanwhile
	// rows may lack writes, and nodes may serve a session without its row.
	afterOutage bool

	ring      *keys.Ring
	rows      *memstore.Store
	servers   []*server
	published []revocation.Record

	browsers  []*user
	flights   []*flight
	requests  int
	sessions  []*session
	ids       map[string]*ticket // by the value of the ID cookie, or the foreign one
	reported  map[string]bool    // by Ended: subject and handle
	fresh     []*effect          // whose records are yet to be counted
	unflushed []*effect
	rivalries []*rivalry // whose sessions are yet to be counted
}

// A user is a browser in a race.
type user struct {
	browser
	refusal error // of its latest request
}

func (w *race) tick() moment {
	w.moment++
	return w.moment
}

// fail may be called from a handler, so the race ends only with the step.
func (w *race) fail(p promise, format string, args ...any) {
	if w.broken == "" {
		w.broken = p
		w.log("BROKEN: "+format, args...)
		w.brokenAt = len(w.trace)
	}
}

func (w *race) run(steps []roll) {
	key, errKey := keys.NewKey("key", material(0))
	ring, errRing := keys.NewRing([]*keys.Key{key})
	if err := cmp.Or(errKey, errRing); err != nil {
		panic(err)
	}
	w.ring, w.rows, w.ids, w.reported = ring, memstore.New(), map[string]*ticket{}, map[string]bool{}
	for i := range w.nodes {
		w.servers = append(w.servers, w.startServer(i))
	}
	for i := range w.users {
		w.browsers = append(w.browsers, &user{browser: browser{number: i}})
	}
	w.quiesce()
	for _, r := range steps {
		if w.broken != "" {
			break
		}
		w.step++
		w.tally.add("steps")
		d := r.dice()
		w.pass(pick(d, 0, 0, time.Millisecond, d.upTo(500*time.Millisecond)))
		for len(w.flights) > 0 && w.now()-w.flights[0].sentAt > maxDelay {
			w.complete(w.flights[0])
		}
		weighted(d, raceMoves)(w, d)
	}
	if w.broken == "" {
		w.walkAway()
	}
	w.drain()
	for _, n := range w.servers {
		w.stop(n)
	}
}

// story returns what happened until a promise broke.
func (w *race) story() trace { return w.trace[:w.brokenAt] }

var raceMoves = []weight[func(*race, dice)]{
	{220, (*race).browse},
	{470, (*race).advanceAny},
	{110, (*race).completeAny},
	{50, (*race).replayKept},
	{15, (*race).cancelAny},
	{70, (*race).runQueue},
	{40, (*race).deliverRecords},
	{10, (*race).wait},
	{8, (*race).logInAtOnce},
	{6, (*race).compareNodes},
	{5, (*race).restartNode},
}

// held returns the ID that a browser's requests are for, and its anonymous one.
func (w *race) held(u *user) (id, visitor *ticket) {
	named := map[string]*ticket{}
	for _, c := range u.cookies(w.now()) {
		named[c.name] = w.ids[c.value]
	}
	return cmp.Or(named[loginCookie], named[foreignCookie], named[anonymousCookie]), named[anonymousCookie]
}

// browse sends one more request from a browser.
func (w *race) browse(d dice) {
	u, n := pick(d, w.browsers...), pick(d, w.servers...)
	var underWay []action
	for _, f := range w.flights {
		if f.user == u {
			underWay = append(underWay, f.action)
		}
	}
	a := weighted(d, []weight[action]{
		{25, read}, {50, write}, {2, logIn}, {1, crossSiteLogIn}, {2, logOut}, {5, renew}, {5, stepUp}, {3, lock}, {3, guarded}, {2, intrude},
		{6, addFlash}, {6, takeFlashes},
	})
	switch id, _ := w.held(u); {
	case len(underWay) >= maxTabs:
		return
	case id == nil && w.bridge && len(underWay) == 0 && d.percent(50):
		w.logInElsewhere(u)
		return
	case id == nil:
		a = pick(d, logIn, logIn, startAnonymous)
	case errors.Is(u.refusal, reseal.ErrLocked) && id.subject != "" && d.percent(60):
		a = unlock
	case u.refusal != nil && d.percent(40):
		a = logIn
	case id.subject == "":
		a = pick(d, read, read, write, write, write, write, write, renew, logIn)
	case a == intrude && !w.channel:
		a = read
	}
	f := w.send(u, a, n, d)
	if w.outages && slices.Contains([]action{read, write, renew, stepUp}, a) && d.percent(5) {
		w.log("the store fails for %v", f)
		f.storeFails = true
	}
	if d.percent(50) {
		w.advance(f, true)
	}
}

// logInElsewhere gives a browser a session of the system behind the bridge.
func (w *race) logInElsewhere(u *user) {
	name := fmt.Sprint("f", w.step)
	value := fmt.Sprint(name, "@", int64(w.now()-time.Minute))
	w.ids[value], u.refusal = w.newSession(name, name), nil
	w.ids[value].foreign = true
	u.store([]change{{name: foreignCookie, cookie: &cookie{name: foreignCookie, value: value}}}, w.now())
	w.log("browser %d gets the foreign session %s", u.number, name)
}

// logInAtOnce has new browsers log in as one subject, and brings each to the brink of it.
func (w *race) logInAtOnce(d dice) {
	if w.limit == 0 || !w.hasDatabase() {
		return
	}
	r := &rivalry{subject: fmt.Sprint("r", w.step), pending: w.limit + 1 + d.IntN(2)}
	w.rivalries = append(w.rivalries, r)
	var logins []*flight
	for i := range r.pending {
		u := &user{browser: browser{number: 100 + i}}
		f := w.send(u, logIn, w.servers[i%w.nodes], d)
		f.rivalry, r.rivals, logins = r, append(r.rivals, u), append(logins, f)
	}
	for range d.IntN(8 * len(logins)) {
		if f := pick(d, logins...); !f.landed {
			w.advance(f, false)
		}
	}
}

func (w *race) advanceAny(d dice) {
	if len(w.flights) > 0 {
		// The later of two, so that some fall far behind.
		w.advance(w.flights[max(d.IntN(len(w.flights)), d.IntN(len(w.flights)))], d.percent(40))
	}
}

func (w *race) completeAny(d dice) {
	if len(w.flights) > 0 {
		w.complete(w.flights[len(w.flights)-1-pick(d, 0, 0, d.IntN(len(w.flights)))])
	}
}

func (w *race) cancelAny(d dice) {
	if len(w.flights) == 0 {
		return
	}
	if f := pick(d, w.flights...); f.rivalry == nil && !f.cancelled() {
		w.log("%v is cancelled", f)
		f.cancel()
		w.await()
	}
}

// advance takes a request to its next pause, or first the one that its node is busy with.
func (w *race) advance(f *flight, hurries bool) {
	if f.answered {
		w.land(f)
		w.flights = slices.DeleteFunc(w.flights, func(other *flight) bool { return other == f })
		return
	}
	f = cmp.Or(f.node.busy, f)
	f.node.busy = f
	f.hurries.Store(hurries)
	switch {
	case f.arrived == 0:
		go f.serve()
	case f.paused.Load():
		f.paused.Store(false)
		f.turn <- struct{}{}
	default:
		w.letRivalsRun(f)
	}
	w.await()
	f.hurries.Store(false)
}

// letRivalsRun is for a login that sleeps until another has given way. A node that
// stalls for longer than that sleep is not modelled.
func (w *race) letRivalsRun(f *flight) {
	w.tally.add("event: wait for a rival")
	for _, n := range w.servers {
		if n.busy != nil && n.busy.paused.Load() {
			w.advance(n.busy, false)
			return
		}
	}
	f.hurries.Store(false)
	time.Sleep(4 * time.Millisecond)
}

func (w *race) complete(f *flight) {
	for !f.landed {
		w.advance(f, true)
	}
}

// await returns when all goroutines are blocked, and takes what the nodes have put out.
func (w *race) await() {
	w.quiesce()
	for _, n := range w.servers {
		w.published, n.link.sent = append(w.published, n.link.sent...), nil
		w.checkEnds(n)
	}
	for _, e := range w.fresh {
		e.records = len(w.published)
	}
	w.unflushed, w.fresh = append(w.unflushed, w.fresh...), nil
}

// runQueue lets a node's background make some calls to the store.
func (w *race) runQueue(d dice) {
	n := pick(d, w.servers...)
	if !w.hasDatabase() {
		return
	}
	time.Sleep(time.Millisecond)
	w.await()
	for range pick(d, 1, 1, 2, 4, 8) {
		if n.waitingCalls() > 0 {
			w.log("the queue of node %d calls the store", n.number)
			n.admitCall(d.IntN(n.waitingCalls()))
			w.await()
		}
	}
}

func (w *race) emptyQueue(n *server) {
	for n.waitingCalls() > 0 || w.hasDatabase() && n.manager.Stats().QueuedWrites > 0 {
		if n.waitingCalls() == 0 {
			time.Sleep(time.Millisecond)
		} else {
			n.admitCall(0)
		}
		w.await()
	}
}

func (w *race) deliverRecords(d dice) {
	n := pick(d, w.servers...)
	w.deliver(n, min(len(w.published), n.records+pick(d, 1, 2, len(w.published))))
}

func (w *race) deliver(n *server, upTo int) {
	if upTo > n.records {
		w.log("node %d gets records %d to %d of %d", n.number, n.records+1, upTo, len(w.published))
		n.link.replica.Add(w.published[n.records:upTo])
		n.records = upTo
		w.await()
	}
}

func (w *race) wait(d dice) { w.pass(d.upTo(10 * time.Second)) }

func (w *race) drain() {
	for len(w.flights) > 0 {
		w.complete(w.flights[0])
	}
}

// settle lets all that is under way arrive: responses, rows and records.
func (w *race) settle() {
	w.drain()
	w.log("the queues empty")
	for _, n := range w.servers {
		w.emptyQueue(n)
	}
	for _, n := range w.servers {
		w.deliver(n, len(w.published))
	}
	now := w.tick()
	w.pass(2 * time.Second) // a node that has missed a value in the store looks again after a second
	for _, e := range w.unflushed {
		e.flushed = now
	}
	w.unflushed, w.afterOutage = nil, false
	for _, id := range w.ids {
		id.flushed = cmp.Or(id.flushed, now)
	}
}

// visit runs a read from start to end, and returns what it saw of the fields that
// reach every node, or nil if it was refused.
func (w *race) visit(u *user, n *server, d dice) map[string]string {
	f := w.send(u, read, n, d)
	if w.complete(f); f.session == nil || f.id.retired() {
		return nil
	}
	values := map[string]string{}
	for _, field := range fields {
		if w.inCookies(field) || w.inStore(f.id.session) {
			values[field] = valueOf(f.session, field)
		}
	}
	return values
}

func (w *race) compareNodes(d dice) {
	w.settle()
	w.tour(pick(d, w.browsers...), d)
	w.countRivals(d)
}

// tour takes a browser around the nodes of a quiet cluster until they agree. Each lap
// can bring to light a write whose response was lost.
func (w *race) tour(u *user, d dice) {
	var answers []string
	for range 4 {
		answers = nil
		for _, n := range w.servers {
			values := w.visit(u, n, d)
			if values == nil {
				return
			}
			answers = append(answers, fmt.Sprint(values))
		}
		if answers = slices.Compact(answers); len(answers) == 1 {
			w.tally.add("checked: agreement")
			return
		}
	}
	w.fail(agrees, "the nodes have %v", answers)
}

// countRivals checks how many of the simultaneous logins are left in a quiet cluster.
func (w *race) countRivals(d dice) {
	for _, r := range w.rivalries {
		live := 0
		for _, u := range r.rivals {
			if w.visit(u, pick(d, w.servers...), d) != nil {
				live++
			}
		}
		if live == 0 || live > w.limit || live < w.limit && !w.endOldest {
			w.fail(keepsLimit, "%s is left with %d sessions", r.subject, live)
		}
	}
	w.rivalries = nil
}

// restartNode replaces a node that serves no request with one that has no memory.
func (w *race) restartNode(d dice) {
	n := pick(d, w.servers...)
	if !slices.ContainsFunc(w.flights, func(f *flight) bool { return f.node == n && !f.answered }) {
		w.log("node %d restarts", n.number)
		w.tally.add("event: restart")
		w.stop(n)
		w.servers[n.number] = w.startServer(n.number)
		w.await()
	}
}

func (w *race) stop(n *server) {
	w.emptyQueue(n)
	if err := n.stop(); err != nil || n.manager.Stats().DroppedWrites > 0 {
		w.fail(staysAvailable, "node %d has given up writes: %v", n.number, err)
	}
	w.await()
}

// walkAway lets every session idle out, and then reach the end of its lifetime.
func (w *race) walkAway() {
	w.settle()
	w.countRivals(roll{}.dice())
	if !w.events || w.broken != "" {
		return
	}
	w.log("the users walk away")
	for _, wait := range []time.Duration{2 * raceIdle, raceLifetime} {
		w.pass(wait)
		for range 3 {
			time.Sleep(time.Second)
			w.await()
			for _, n := range w.servers {
				w.emptyQueue(n)
			}
		}
	}
	w.checkAllEnded()
}
