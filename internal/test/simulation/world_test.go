package simulation

import (
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"testing/synctest"
	"time"
)

var home = &url.URL{Path: "/"}

// A world is one scenario while it runs, inside a synctest bubble. The nodes' clocks
// are the world's; the bubble's own clock only lets their background work run.
type world struct {
	settings
	journal
	dir string

	nodes     []*node
	keys      []int // the operator's key file
	lastKey   int
	published []message

	browsers  []*browser
	requests  []*request
	responses []*response
	seen      []*cookie
	backups   []*cookie
	logins    []*login
	thefts    []*theft
	origins   map[*login]netip.Addr
	contests  map[contest]bool
}

// A violation ends a scenario.
type violation struct{ error }

func (w *world) fail(format string, args ...any) { panic(violation{fmt.Errorf(format, args...)}) }

func (w *world) must(err error) {
	if err != nil {
		panic(violation{err})
	}
}

// run plays the steps until one breaks a rule.
func (w *world) run(steps []roll) (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case violation:
			err = p
		default:
			panic(p)
		}
		for _, n := range w.nodes {
			n.stop()
		}
	}()
	w.origins, w.contests, w.keys = map[*login]netip.Addr{}, map[contest]bool{}, []int{0}
	w.time.Store(int64(time.Hour))
	for i := range w.clocks {
		n := &node{world: w, number: i}
		w.nodes = append(w.nodes, n)
		n.writeKeys(w.keys)
		n.start(w.keys)
	}
	for i, text := range []string{"192.0.2.1", "2001:db8::1", "198.51.100.65"} {
		a := netip.MustParseAddr(text)
		w.browsers = append(w.browsers, &browser{number: i, home: a, peer: a, binds: w.devices && i < 2, keys: map[*login]*deviceKey{}})
	}
	for _, r := range steps {
		w.step++
		w.tally.add("steps")
		d := r.dice()
		w.pass(pick(d, 0, time.Millisecond, d.upTo(time.Second), d.upTo(5*time.Second)))
		if w.devices && d.percent(20) {
			weighted(d, deviceMoves)(w, d)
		} else {
			weighted(d, moves)(w, d)
		}
	}
	return nil
}

var moves = []weight[func(*world, dice)]{
	{400, (*world).browse},
	{200, (*world).replayCookies},
	{20, (*world).replayBackup},
	{15, (*world).raceThief},
	{10, (*world).replaySpentID},
	{80, (*world).catchUp},
	{70, (*world).deliverRecords},
	{25, (*world).wait},
	{15, (*world).visitAtDeadline},
	{25, (*world).moveBrowser},
	{12, (*world).logOutByName},
	{10, (*world).editKeys},
	{30, (*world).spreadKeys},
	{8, (*world).restartNode},
	{3, (*world).restartBrowser},
	{12, (*world).keepHouse},
}

func (w *world) wait(d dice) { w.pass(d.upTo(pick(d, time.Minute, time.Minute, 4*time.Minute))) }

// browse has a browser send a request from one tab, or from several at once.
func (w *world) browse(d dice) {
	b := pick(d, w.browsers...)
	for range pick(d, 1, 1, 1, 1, 2, 3) {
		w.keepBound(b, d)
		r := newRequest(b, drawAction(d), b.peer, b.cookies(w.now()))
		if i, _ := b.session(w.now()); (i == nil || b.lastRefusal != "") && d.percent(50) {
			r.action = logIn
			if b.lastRefusal == locked.String() {
				r.action = unlock
			}
		}
		r.passive = (r.action == read || r.action == write) && d.percent(15)
		if d.percent(8) {
			w.requests = append(w.requests, r)
		} else {
			w.send(r, pick(d, w.nodes...), d)
		}
	}
}

// send serves a request. Its response lands at once, or is held up.
func (w *world) send(r *request, n *node, d dice) {
	// Each request is a step of its own in the order of events.
	w.step++
	switch response := w.serve(n, r, d); {
	case r.from == nil || len(response.changes) == 0:
	case d.percent(20):
		w.log("  the response is held up")
		w.responses = append(w.responses, response)
	default:
		w.receive(response)
	}
}

func (w *world) replayCookies(d dice) {
	if len(w.seen) > 0 {
		w.send(w.replay(d), pick(d, w.nodes...), d)
	}
}

// catchUp lets one request or response arrive that was held up.
func (w *world) catchUp(d dice) {
	if len(w.requests) > 0 && d.percent(50) {
		w.send(takeAny(d, &w.requests), pick(d, w.nodes...), d)
	} else if len(w.responses) > 0 {
		r := takeAny(d, &w.responses)
		w.log("the response of step %d lands", r.step)
		w.tally.add("event: late response")
		w.receive(r)
	}
}

// visitAtDeadline moves time to about when a browser's session changes on some node,
// and has the browser visit that node.
func (w *world) visitAtDeadline(d dice) {
	b, n := pick(d, w.browsers...), pick(d, w.nodes...)
	i, _ := b.session(w.now())
	if i == nil {
		return
	}
	r := newRequest(b, read, b.peer, b.cookies(w.now()))
	use := w.judge(&n.view, n.now(), i, r).use
	deadline := pick(d, use.earliest, use.latest) + pick(d, i.idle, w.lockAfter)
	if d.percent(30) {
		deadline = i.expires
	}
	for _, x := range n.records {
		if x.grace > n.now() && d.percent(50) {
			deadline = x.grace
			r.from, r.peer = nil, w.origins[x.login]
			r.address = r.peer.Unmap()
			r.cookies = w.latestCookies(x)
		}
	}
	w.pass(max(0, deadline-n.now()+pick(d, -time.Millisecond, 0, time.Millisecond)))
	w.send(r, n, d)
}

// latestCookies returns the last cookies of an ID that a renewal has ended, or a binding has masked.
func (w *world) latestCookies(r *record) (cookies []*cookie) {
	for _, c := range slices.Backward(w.seen) {
		if r.kind == bindsDevice && (c.masked || c.kind == proofCookie) {
			continue
		}
		if c.id.login == r.login && c.id.generation == r.generation && (cookies == nil || cookies[0].id == c.id) &&
			!slices.ContainsFunc(cookies, func(o *cookie) bool { return o.name == c.name }) {
			cookies = append(cookies, c)
		}
	}
	return cookies
}

func (w *world) moveBrowser(d dice) {
	if b := pick(d, w.browsers...); b.peer != b.home && d.percent(70) {
		b.peer = b.home
	} else {
		b.peer = drawAddress(d)
	}
}

func (w *world) restartBrowser(d dice) {
	b := pick(d, w.browsers...)
	w.log("browser %d restarts", b.number)
	b.restart()
}

// deliverRecords gives a node some of the records that it lacks, in any order, or one again.
func (w *world) deliverRecords(d dice) {
	n := pick(d, w.nodes...)
	for range min(len(n.inbox), pick(d, 1, 2, len(n.inbox))) {
		m := takeAny(d, &n.inbox)
		n.deliver(m)
		w.tally.add("event: record delivered")
		if d.percent(10) {
			n.inbox = append(n.inbox, m)
		}
	}
}

// editKeys changes the operator's file. Each node gets it in its own time.
func (w *world) editKeys(d dice) {
	list := slices.Clone(w.keys)
	switch gone := d.IntN(w.lastKey + 1); {
	case !slices.Contains(list, gone):
		list = append(list, gone)
		slices.Sort(list)
		w.tally.add("event: key put back")
	case d.percent(60):
		w.lastKey++
		list = append(list, w.lastKey)
		w.tally.add("event: key added")
	case len(list) > 1 || d.percent(30):
		takeAny(d, &list)
		w.tally.add("event: key removed")
	}
	w.keys = list
	w.spreadKeys(d)
}

func (w *world) spreadKeys(d dice) {
	if n := pick(d, w.nodes...); !slices.Equal(n.ring.keys, w.keys) {
		w.log("node %d gets keys %v", n.number, w.keys)
		n.receiveKeys()
	}
}

func (w *world) restartNode(d dice) {
	// A node does not start with an empty key file.
	if n := pick(d, w.nodes...); len(n.ring.keys) > 0 {
		w.log("node %d restarts", n.number)
		w.tally.add("event: restart")
		n.stop()
		n.start(n.ring.keys)
	}
}

// keepHouse lets the nodes reap their caches and their records.
func (w *world) keepHouse(dice) {
	w.log("the nodes reap")
	time.Sleep(reapTime)
	synctest.Wait()
}

// reapTime is long enough for a node to look at all that it holds.
const reapTime = 10 * time.Second
