package simulation

import (
	"net/netip"
	"slices"
	"time"
)

// A request is on its way to a node.
type request struct {
	from    *browser // nil for the client that replays
	action  action
	peer    netip.Addr // as the connection has it
	address netip.Addr // as the rules see it
	cookies []*cookie
	several bool   // IDs of two sessions
	passive bool   // it is no use of the session
	theft   *theft // that the cookies are from, if any
}

func newRequest(from *browser, a action, peer netip.Addr, cookies []*cookie) *request {
	return &request{from: from, action: a, peer: peer, address: peer.Unmap(), cookies: cookies}
}

// A response is on its way to a browser.
type response struct {
	to      *browser
	step    int
	id      *id // whose cookies it sets, if any
	changes []change
	offer   *offer // of a login
}

// A change is one Set-Cookie line.
type change struct {
	name   string
	cookie *cookie       // nil deletes
	maxAge time.Duration // 0 for as long as the browser runs
}

// A browser is an honest user's. Its tabs share its cookies.
type browser struct {
	number int
	home   netip.Addr
	peer   netip.Addr
	jar    []stored

	lastRefusal string // the reason, or "" if its last request was served

	binds bool   // it has the feature
	offer *offer // the latest that it got
	keys  map[*login]*deviceKey
}

type stored struct {
	*cookie
	until instant // 0 for as long as the browser runs
}

func (b *browser) cookies(now instant) (list []*cookie) {
	for _, s := range b.jar {
		if s.until == 0 || now < s.until {
			list = append(list, s.cookie)
		}
	}
	return list
}

// session returns the ID that the browser has, and whether a node could recover it.
func (b *browser) session(now instant) (*id, bool) {
	cookies := b.cookies(now)
	for _, c := range cookies {
		if c.kind == idCookie {
			return c.id, (&verdict{id: c.id}).read(cookies) == yes
		}
	}
	return nil, false
}

func (b *browser) restart() {
	b.jar = slices.DeleteFunc(b.jar, func(s stored) bool { return s.until == 0 })
}

func (b *browser) store(changes []change, now instant) {
	for _, c := range changes {
		b.jar = slices.DeleteFunc(b.jar, func(s stored) bool { return s.name == c.name })
		if c.cookie == nil {
			continue
		}
		s := stored{cookie: c.cookie}
		if c.maxAge > 0 {
			s.until = now + c.maxAge
		}
		b.jar = append(b.jar, s)
	}
}

// receive lets a response land, and checks that it leaves the browser's session whole.
func (w *world) receive(r *response) {
	b := r.to
	before, wasWhole := b.session(w.now())
	b.store(r.changes, w.now())
	if r.offer != nil {
		b.offer = r.offer
	}
	after, isWhole := b.session(w.now())
	if after == nil || isWhole || after == before && !wasWhole {
		return
	}
	if r.id == after || r.id != nil && r.id == after.parent && !r.id.large {
		w.fail("the response of step %d left browser %d with %v, but without its recovery cookie", r.step, b.number, after)
	}
	switch {
	case r.id == nil || r.id.login != after.login:
		w.tally.add("displaced by a late response: of another login")
	case r.id == after.parent:
		w.tally.add("displaced by a late response: of the old ID, over the budget")
	default:
		w.tally.add("displaced by a late response: of a parallel or earlier renewal")
	}
}

// replay builds a request from any cookies that were ever set. Most are of one
// session, and most come from an address that it knows, or little would get far.
func (w *world) replay(d dice) *request {
	target := w.seen[len(w.seen)-1-d.recent(len(w.seen))]
	var cookies []*cookie
	take := func(kind cookieKind, fits func(*cookie) bool) {
		var pool []*cookie
		for _, c := range w.seen {
			if c.kind == kind && fits(c) {
				pool = append(pool, c)
			}
		}
		if len(pool) == 0 {
			return
		}
		switch c := pick(d, pool...); {
		case kind == recoveryCookie && d.percent(95):
			cookies = append(cookies, c.seal.chunks...)
		default:
			cookies = append(cookies, c)
		}
	}
	own := func(c *cookie) bool { return c.id == target.id }
	related := func(c *cookie) bool { return c.id.login == target.id.login }
	foreign := func(c *cookie) bool { return !related(c) }

	take(idCookie, own)
	for _, kind := range []cookieKind{recoveryCookie, activityCookie} {
		for range pick(d, 0, 1, 1, 1, 1, 1, 2, 3) {
			take(kind, pick(d, own, own, own, own, own, own, related, foreign))
		}
	}
	a := pick(d, read, read, read, drawAction(d))
	several := a == read && d.percent(15)
	if several {
		take(idCookie, foreign)
		second := cookies[len(cookies)-1].id
		take(recoveryCookie, func(c *cookie) bool { return c.id == second })
	}
	for range pick(d, 0, 1, 1, 2) {
		take(proofCookie, pick(d, related, related, related, foreign))
	}
	cookies = append(cookies, w.drawBackups(target.id, d)...)
	d.Shuffle(len(cookies), func(i, j int) { cookies[i], cookies[j] = cookies[j], cookies[i] })

	peer := w.origins[target.id.login]
	if d.percent(25) {
		peer = drawAddress(d)
	}
	r := newRequest(nil, a, peer, cookies)
	r.several = several
	return r
}

func drawAddress(d dice) netip.Addr {
	return netip.MustParseAddr(addresses[d.IntN(pick(d, 4, len(addresses)))])
}
