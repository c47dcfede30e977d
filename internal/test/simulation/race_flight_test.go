package simulation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal"
)

// The actions that only races have.
const (
	crossSiteLogIn action = "cross-site login" // SameSite keeps the cookies back
	guarded        action = "policy"           // a read of a route that needs a step-up
	intrude        action = "intrusion"        // a read with the cookies, from another channel
	startAnonymous action = "anonymous start"
	addFlash       action = "new flash"
	takeFlashes    action = "reading of flashes"
	replay         action = "replay" // a read with any cookies that were ever set
	steal          action = "theft"  // a logout with such cookies, from another address
)

// A flight is a request of a race, from when it is sent until its response lands.
// Its handler is a goroutine that runs only while the race waits for it.
type flight struct {
	race    *race
	number  int
	user    *user
	node    *server
	action  action
	dice    dice
	rivalry *rivalry

	request           *http.Request
	response          *httptest.ResponseRecorder
	cancel            context.CancelFunc
	id                *ticket // that the browser had, or nil
	visitor           *ticket // the anonymous one that it had
	sentAt, arrivedAt instant

	sent, arrived moment
	records       int  // that the node had when it arrived
	overlaps      bool // with another request of the browser

	turn             chan struct{}
	answered, landed bool
	// A login that sleeps is woken by a timer and not by the race, perhaps together
	// with another. Until it gets its turn it may touch only these.
	paused  atomic.Bool
	hurries atomic.Bool // through its calls to the store

	session *reseal.Session
	denial  error     // by a policy
	issued  *ticket   // a new ID
	effects []*effect // that its response tells of
	seen    []*update

	storeFails  bool // in each call that the request makes
	shareIsFull bool // its node may have had no room for a patch
}

func (f *flight) String() string { return fmt.Sprint("request ", f.number) }

type flightKey struct{}

func flightOf(ctx context.Context) *flight {
	f, _ := ctx.Value(flightKey{}).(*flight)
	return f
}

// send makes a request with the cookies that the browser has now.
func (w *race) send(u *user, a action, n *server, d dice) *flight {
	w.requests++
	f := &flight{
		race: w, number: w.requests, user: u, node: n, action: a, dice: d, sent: w.tick(), sentAt: w.now(),
		response: httptest.NewRecorder(), turn: make(chan struct{}),
	}
	header := http.Header{channelHeader: {fmt.Sprint(u.number, a == intrude)}}
	var pairs, names []string
	if a == crossSiteLogIn {
		header.Set("Sec-Fetch-Site", "cross-site")
	} else {
		f.id, f.visitor = w.held(u)
		for _, c := range u.cookies(w.now()) {
			pairs, names = append(pairs, c.name+"="+c.value), append(names, fmt.Sprint(strings.TrimPrefix(c.name, loginCookie), "@", c.step))
		}
		header.Set("Cookie", strings.Join(pairs, "; "))
	}
	ctx, cancel := context.WithCancel(context.WithValue(context.Background(), flightKey{}, f))
	f.request = (&http.Request{Method: http.MethodGet, URL: home, Header: header, RemoteAddr: "192.0.2.1:4000", ProtoMajor: 2}).WithContext(ctx)
	f.cancel = cancel
	if a == steal {
		f.request.RemoteAddr = "192.0.2.2:4000"
	}
	for _, other := range w.flights {
		if other.user == u {
			other.overlaps, f.overlaps = true, true
		}
	}
	w.flights = append(w.flights, f)
	w.log("%v: browser %d sends %s to node %d, with %v %v", f, u.number, a, n.number, f.id, names)
	return f
}

func (f *flight) cancelled() bool { return f.request.Context().Err() != nil }

func (f *flight) serve() {
	f.arrived, f.arrivedAt, f.records = f.race.tick(), f.race.now(), f.node.records
	f.node.manager.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		f.request = r
		refusal := f.admit(r.Context())
		if f.action != read && f.action != replay {
			f.pause()
			f.act(r.Context(), refusal)
		}
		f.pause()
	})).ServeHTTP(f.response, f.request)
	f.answered, f.node.busy = true, nil
	f.notePatches()
	f.race.log("%v is answered", f)
}

// pause lets any other request run.
func (f *flight) pause() {
	f.node.busy = nil
	f.paused.Store(true)
	<-f.turn
}

// awaitStore lets the requests of other nodes run, and the queues.
func (f *flight) awaitStore(call string) {
	if !f.hurries.Load() {
		f.paused.Store(true)
		<-f.turn
		f.race.tally.add("event: pause in the store")
		f.race.log("%v %s", f, call)
	}
}

func (f *flight) admit(ctx context.Context) (refusal error) {
	w, m := f.race, f.node.manager
	if f.id == nil {
		return nil
	}
	if f.id.subject == "" {
		f.session, refusal = m.Anonymous(ctx)
	} else {
		f.session, refusal = m.Session(ctx)
	}
	w.log("%v is admitted: %v", f, refusal)
	if f.action == intrude {
		if w.tally.add("checked: channel"); refusal == nil {
			w.fail(keepsOut, "%v is served over another channel", f)
		}
		return refusal
	}
	if f.action == replay || f.action == steal {
		w.checkKeptCookies(f, f.session, refusal)
		return refusal
	}
	f.user.refusal = refusal
	w.checkAdmission(f, f.session, refusal)
	if f.action == guarded && refusal == nil {
		err := f.meet(reseal.Policy{Level: 1})
		if w.tally.add("checked: policy"); errors.Is(err, reseal.ErrStepUp) != (f.id.level < 1) {
			w.fail(keepsOut, "%v at level %d gets %v from the policy", f, f.id.level, err)
		}
	}
	return refusal
}

// meet passes the request through a route with a policy.
func (f *flight) meet(p reseal.Policy) error {
	f.denial = nil
	f.node.manager.RequirePolicy(p, http.NotFoundHandler()).ServeHTTP(httptest.NewRecorder(), f.request)
	return f.denial
}

func (f *flight) act(ctx context.Context, refusal error) {
	m, s := f.node.manager, f.session
	switch a := f.action; {
	case a == logIn, a == crossSiteLogIn:
		f.logIn(ctx)
	case a == startAnonymous:
		f.startAnonymous(ctx)
	case a == logOut:
		f.logOut(ctx)
	case a == steal:
		f.race.log("%v: logout returns %v", f, m.Logout(ctx))
	case a == unlock && errors.Is(refusal, reseal.ErrLocked):
		f.renew(func() error { _, err := m.Unlock(ctx); return err })
	case s == nil:
	case a == write:
		f.write()
	case a == addFlash:
		f.addFlash()
	case a == takeFlashes:
		f.takeFlashes()
	case a == lock:
		f.lock()
	case a == renew:
		f.renew(s.Renew)
	case a == stepUp:
		f.renew(func() error { return s.StepUp(reseal.Authentication{Level: 1}) })
	}
	// Some handlers go on to write, to a new ID too.
	if f.session != nil && f.action != lock && f.action != logOut && f.dice.percent(20) {
		f.pause()
		f.write()
	}
}

// finish judges the result of a call that issues an ID, and reports whether it did.
func (f *flight) finish(p promise, wasCancelled bool, err error) bool {
	f.race.log("%v: %s returns %v", f, f.action, err)
	switch {
	case wasCancelled && !errors.Is(err, reseal.ErrHeadersSent):
		f.race.fail(succeeds, "%v was cancelled, and %s returns %v", f, f.action, err)
	case err == nil:
		f.race.tally.add("done: " + string(f.action))
	case !f.cancelled() || !errors.Is(err, reseal.ErrHeadersSent):
		f.race.checkError(f, p, err)
	}
	return err == nil
}

// returned notes that a call has taken effect.
func (f *flight) returned(e *effect) {
	e.returned = f.race.tick()
	f.effects, f.race.fresh = append(f.effects, e), append(f.race.fresh, e)
}

func (f *flight) write() {
	w, s, field := f.race, f.session, pick(f.dice, fields...)
	value := fmt.Sprint(f.number, "-", len(f.effects))
	switch {
	case field == timeoutField && (f.id.subject == "" || valueOf(s, field) != ""):
		return // only a login has policies, and they lower its timeout once
	case field == timeoutField:
		value = loweredIdle.String()
	case f.dice.percent(15):
		value = ""
	}
	u, wasCancelled := w.newUpdate(f, field, value), f.cancelled()
	var err error
	switch {
	case field == timeoutField:
		err = f.meet(reseal.Policy{IdleTimeout: loweredIdle, LowerTimeout: true})
	case field == noteField:
		err = s.UpdateNote(field, func([]string) ([]string, error) { return strings.Fields(value), nil })
	case value == "":
		err = s.Delete(field)
	default:
		err = s.Set(field, value)
	}
	w.log("%v: %s=%q returns %v", f, field, value, err)
	if w.checkError(f, succeeds, err); err != nil {
		return
	}
	f.returned(&u.effect)
	for name, applies := range map[string]bool{
		"": true, " after cancellation": wasCancelled, " to a renewed ID": f.id.retired(), " to an anonymous session": f.id.subject == "",
	} {
		if applies {
			w.tally.add("done: write" + name)
		}
	}
}

func (f *flight) renew(call func() error) {
	old, wasCancelled := f.id, f.cancelled()
	wasRetired := old.retired()
	if wasRetired {
		old.forks++
	} else if !wasCancelled {
		old.renewed = old.generation + 1
	}
	if !f.finish(succeeds, wasCancelled, call()) {
		if wasRetired {
			old.forks--
		}
		return
	}
	f.issued = old.successor(f)
	f.returned(f.issued.renewal)
	switch f.id = f.issued; f.action {
	case stepUp:
		f.id.level, f.id.graceEnds = 1, f.race.now()+raceGrace+f.race.skew
	case unlock:
		f.id.unlocked, f.id.lastUnlock = f.id.generation, max(f.id.lastUnlock, f.id.generation)
	}
}

func (f *flight) lock() {
	l := &effect{id: f.id, node: f.node}
	f.id.locks = append(f.id.locks, l)
	err := f.session.Lock()
	f.race.log("%v: lock returns %v", f, err)
	if err == nil || f.cancelled() && (errors.Is(err, reseal.ErrHeadersSent) || errors.Is(err, reseal.ErrNotShared)) {
		f.race.tally.add("done: lock")
		f.returned(l)
	} else {
		f.race.checkError(f, succeeds, err)
	}
}

func (f *flight) endBrought() {
	for _, id := range []*ticket{f.id, f.visitor} {
		if id != nil {
			id.ending = true
		}
	}
}

func (f *flight) logOut(ctx context.Context) {
	f.endBrought()
	err := f.node.manager.Logout(ctx)
	if f.cancelled() { // it also ends the wait for the back end
		f.race.log("%v: logout returns %v", f, err)
	} else if f.finish(succeeds, false, err) && f.session != nil {
		f.id.logout = &effect{id: f.id, node: f.node}
		f.returned(f.id.logout)
	}
}

func (f *flight) logIn(ctx context.Context) {
	w, r, wasCancelled := f.race, f.rivalry, f.cancelled()
	first := fmt.Sprint(f.number, "-login")
	identity := reseal.Identity{Subject: fmt.Sprint("u", f.number), Attributes: map[string][]string{"a": {first}, "x": {first}}, Carry: []string{"b", "y"}}
	if r != nil {
		identity.Subject = r.subject
	} else if f.id != nil && f.visitor == nil && w.limit == 0 && f.dice.percent(50) {
		identity.Subject = f.id.subject
	}
	cart := map[string]string{}
	if f.session != nil && f.id.subject == "" {
		for _, field := range identity.Carry {
			cart[field] = f.session.Get(field)
		}
	}
	if !wasCancelled {
		f.endBrought()
	}
	s, err := f.node.manager.Login(ctx, identity)
	if r != nil {
		if err == nil {
			r.admitted++
		}
		if r.pending--; r.pending == 0 {
			defer w.checkRivalry(r)
		}
		if errors.Is(err, reseal.ErrTooManySessions) {
			w.log("%v: login returns %v", f, err)
			return
		}
	}
	if f.session, f.id = nil, nil; !f.finish(succeeds, wasCancelled, err) {
		return
	}
	f.begin(s)
	f.id.ending = r != nil && w.endOldest
	for field, value := range cart {
		if w.tally.add("checked: carry"); s.Get(field) != value {
			w.fail(keepsWrites, "%v has not carried an attribute over from the anonymous session", f)
		}
	}
}

func (f *flight) startAnonymous(ctx context.Context) {
	wasCancelled := f.cancelled()
	s, err := f.node.manager.StartAnonymous(ctx)
	if f.finish(succeeds, wasCancelled, err) {
		f.begin(s)
	}
}

// begin notes a new session. What it starts with counts as written.
func (f *flight) begin(s *reseal.Session) {
	id := f.race.newSession(s.Subject(), fmt.Sprint("s", f.number))
	id.handle, id.servers = s.Handle(), []*server{f.node}
	f.session, f.id, f.issued = s, id, id
	for _, field := range fields {
		if value := valueOf(s, field); value != "" {
			f.returned(&f.race.newUpdate(f, field, value).effect)
		}
	}
}

// land gives the browser a response, unless it has gone away.
func (w *race) land(f *flight) {
	if f.landed = true; f.cancelled() {
		return
	}
	before, _ := w.held(f.user)
	changes, names, gotID := []change(nil), []string(nil), false
	for _, line := range f.response.Header().Values("Set-Cookie") {
		h, err := http.ParseSetCookie(line)
		if err != nil {
			panic(err)
		}
		c, isID := change{name: h.Name}, h.Name == loginCookie || h.Name == anonymousCookie
		if h.MaxAge >= 0 {
			c.cookie, c.maxAge = &cookie{name: h.Name, value: h.Value, step: f.number}, time.Duration(h.MaxAge)*time.Second
		}
		switch {
		case f.action == intrude:
			w.fail(keepsOut, "the refusal of %v changes %s", f, h.Name)
		case isID && c.cookie != nil:
			if w.ids[h.Value], gotID = cmp.Or(f.issued, f.id), true; f.issued == nil {
				w.tally.add("done: take-over")
			}
		case h.Name == loginCookie && f.action != logOut && f.action != steal:
			w.fail(keepsLogins, "the response to %v deletes the ID", f)
		}
		changes, names = append(changes, c), append(names, map[bool]string{true: "-", false: "+"}[c.cookie == nil]+strings.TrimPrefix(h.Name, loginCookie))
	}
	w.log("%v lands: %v", f, names)
	w.keep(f, changes)
	if f.action == replay || f.action == steal {
		return
	}
	if id := f.issued; id != nil && !gotID && !id.ending && !id.retired() {
		w.fail(keepsLogins, "the response to %v lacks the new ID", f)
	}
	if len(changes) > 0 && !gotID && before != f.id {
		w.tally.add("event: response for an earlier ID")
	}
	f.user.store(changes, w.now())
	if after, _ := w.held(f.user); before != nil && (after == nil || after.session != before.session || after.generation < before.generation) {
		before.left = true
	}
	if gotID {
		f.user.refusal = nil
	}

	now := w.tick()
	for _, e := range f.effects {
		e.landed = now
	}
	if f.overlaps && f.shareIsFull && !gotID && (w.mayLackRow() || !slices.ContainsFunc(changes, change.setsPatch)) {
		w.tally.add("event: no room for a patch")
		f.forgetLanding()
	}
	// A response that races with no other also carries what its node had from lost ones.
	for _, u := range f.seen {
		if !f.overlaps && !f.id.retired() && u.landed == 0 {
			u.landed = now
		}
	}
}
