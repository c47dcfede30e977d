package simulation

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"time"

	"github.com/reseal-go/reseal/internal/test/testdevice"
)

const farewellName = cookiePrefix + "reseal.xe"

// An offer is a login's invitation to bind its session.
type offer struct {
	id     *id
	header http.Header
	at     instant
}

// A deviceKey is one that a browser has made for one session.
type deviceKey struct {
	*testdevice.Device
	offer *offer
	step  int
	rival bool
}

func (k *deviceKey) String() string {
	if k == nil {
		return "no key"
	}
	return fmt.Sprint("key ", k.step)
}

// A theft is a copy of all that a browser had at some time.
type theft struct {
	cookies     []*cookie
	peer        netip.Addr
	masked      bool
	provenUntil instant // the latest expiry of its proofs
}

var deviceMoves = []weight[func(*world, dice)]{
	{20, (*world).copyCookies},
	{50, (*world).presentCopy},
	{6, (*world).wearOutCopy},
	{25, (*world).presentLoginCookies},
	{6, (*world).visitAtProofsEnd},
	{40, (*world).startRival},
	{10, (*world).registerLate},
}

// offerIn returns the offer of a response, which must have one just if it is a login's.
func (v *visit) offerIn(h http.Header) *offer {
	_, challenge := testdevice.Offer(h)
	if due := v.devices && v.id != nil && v.id.parent == nil && v.id != v.brought(); due != (challenge != "") {
		v.fail("an offer is due: %t, and the response has %q", due, challenge)
	} else if !due {
		return nil
	}
	return &offer{v.id, h, v.node.now()}
}

// keepBound does what a browser does before a request, and now and then fails to.
func (w *world) keepBound(b *browser, d dice) {
	i, _ := b.session(w.now())
	if !b.binds || i == nil {
		return
	}
	hasProof := slices.ContainsFunc(b.cookies(w.now()), func(c *cookie) bool { return c.kind == proofCookie && c.id.login == i.login })
	switch k, tried := b.keys[i.login]; {
	case !tried && d.percent(70):
		w.register(b, false, d)
	case k != nil && !hasProof && d.percent(90):
		w.refresh(b, k, d)
	}
}

// registerLate lets about as much time pass as an offer lasts.
func (w *world) registerLate(d dice) {
	b := pick(d, w.browsers...)
	if !b.binds || b.offer == nil {
		return
	}
	if _, tried := b.keys[b.offer.id.login]; !tried {
		w.pass(max(0, b.offer.at+offerLife-w.now()+pick(d, -time.Millisecond, 0, w.skew)))
		w.register(b, false, d)
	}
}

// startRival makes the fourth browser a copy of another. It registers a key of its own, and uses that.
func (w *world) startRival(d dice) {
	owner := pick(d, w.browsers[:3]...)
	if owner.offer == nil || w.now() > owner.offer.at+2*offerLife {
		return
	}
	b := &browser{number: 3, home: owner.peer, peer: owner.peer, jar: slices.Clone(owner.jar), binds: true, offer: owner.offer, keys: map[*login]*deviceKey{}}
	w.browsers = append(w.browsers[:3], b)
	w.log("browser 3 becomes a rival of browser %d", owner.number)
	w.register(b, true, d)
	w.send(newRequest(b, read, b.peer, b.cookies(w.now())), pick(d, w.nodes...), d)
}

// register answers the browser's offer, unless it has done so.
func (w *world) register(b *browser, rival bool, d dice) {
	o := b.offer
	if o == nil {
		return
	} else if _, tried := b.keys[o.id.login]; tried {
		return
	}
	w.step++
	k, n := &deviceKey{testdevice.New(), o, w.step, rival}, pick(d, w.nodes...)
	cookies := pick(d, b.cookies(w.now()), nil)
	fails := max(w.isOver(n, k, cookies), isContested(n, k, cookies), known(!n.ring.has(o.id.key) || n.now() >= o.at+offerLife+w.skew || slices.Contains(n.answered, o)))

	var answer *httptest.ResponseRecorder
	status := k.Register(o.header, func(path string, h http.Header) *httptest.ResponseRecorder {
		answer = n.post(path, h, b.peer, cookies)
		return answer
	})
	w.log("browser %d registers %v for %v on node %d with %v -> %d", b.number, k, o.id, n.number, cookies, status)
	if fails != maybe && fails != known(status != http.StatusOK) {
		w.fail("the registration got %d, against the rules", status)
	}
	if b.keys[o.id.login] = nil; status != http.StatusOK {
		w.tally.add("device: registration refused")
		return
	}
	w.tally.add("device: registered")
	n.answered = append(n.answered, o)
	if w.takeProof(b, k, answer, min(o.at, n.now()), d) {
		b.keys[o.id.login] = k
	}
}

// refresh gets a challenge from one node, and answers it on another.
func (w *world) refresh(b *browser, k *deviceKey, d dice) {
	w.step++
	var asked []instant
	var answer *httptest.ResponseRecorder
	cookies, i := pick(d, b.cookies(w.now()), nil), k.offer.id
	status := k.Refresh(func(path string, h http.Header) *httptest.ResponseRecorder {
		n := pick(d, w.nodes...)
		asked, answer = append(asked, n.now()), n.post(path, h, b.peer, cookies)
		w.log("browser %d refreshes %v of %v on node %d with %v -> %d", b.number, k, i, n.number, cookies, answer.Code)

		over, ends := w.isOver(n, k, cookies), answer.Code == http.StatusOK && answer.Header().Get("Set-Cookie") == ""
		want := []int{http.StatusForbidden, http.StatusOK}[len(asked)-1]
		if contested := isContested(n, k, cookies); contested == yes || contested == maybe && answer.Code == http.StatusServiceUnavailable {
			want = http.StatusServiceUnavailable // The other key may yet lose.
		}
		if n.now() >= i.expires+w.skew {
			over = yes
		} else if !n.ring.has(i.key) {
			over, want = no, http.StatusServiceUnavailable // any other failure would cost the browser its key
		}
		if over != maybe && over != known(ends) || !ends && answer.Code != want {
			w.fail("the refresh got %d, and ends the binding: %t, against the rules", answer.Code, ends)
		}
		return answer
	})
	if !k.Continue {
		b.keys[i.login] = nil
	}
	if status != http.StatusOK || !k.Continue {
		w.tally.add("device: refresh refused")
		return
	}
	w.tally.add("device: refreshed")
	w.takeProof(b, k, answer, slices.Min(asked), d)
}

// isOver says whether a node tells a browser that its key is of no more use.
func (w *world) isOver(n *node, k *deviceKey, cookies []*cookie) truth {
	i := k.offer.id
	ended := slices.ContainsFunc(n.records, func(r *record) bool {
		return r.kind != endsID && r.kind != locksID && w.covers(r, i, n.now()) != no
	})
	outdated := slices.ContainsFunc(cookies, func(c *cookie) bool { return c.kind == idCookie && c.id.login != i.login })
	return min(maybe, known(ended || outdated))
}

// isContested reports whether the node's records, or the cookies, show that the session has another key.
func isContested(n *node, k *deviceKey, cookies []*cookie) truth {
	i := k.offer.id
	shown := (i.rivalled || k.rival) && slices.ContainsFunc(cookies, func(c *cookie) bool { return c.kind == idCookie })
	kept := max(maybe, known(n.now() < i.expires)) // The records expire with the session.
	return max(min(kept, givenToOther(n.bindings(i.login), k)), min(maybe, known(shown)))
}

// takeProof gives the browser the cookie of an answer, and reports whether that has arrived.
func (w *world) takeProof(b *browser, k *deviceKey, answer *httptest.ResponseRecorder, asked instant, d dice) bool {
	h, err := http.ParseSetCookie(answer.Header().Get("Set-Cookie"))
	if w.must(err); d.percent(8) {
		w.log("  the answer is lost")
		w.tally.add("device: answer lost")
		return false
	}
	c := &cookie{name: h.Name, value: h.Value, kind: proofCookie, id: k.offer.id, step: w.step, device: k, expires: asked + proofLife}
	w.seen = append(w.seen, c)
	b.store([]change{{h.Name, c, time.Duration(h.MaxAge) * time.Second}}, w.now())
	return true
}

func (n *node) post(path string, h http.Header, peer netip.Addr, cookies []*cookie) *httptest.ResponseRecorder {
	r, answer := httptest.NewRequest(http.MethodPost, path, nil), httptest.NewRecorder()
	r.RemoteAddr = netip.AddrPortFrom(peer, 4000).String()
	maps.Copy(r.Header, h)
	for _, c := range cookies {
		r.Header.Add("Cookie", c.name+"="+c.value)
	}
	n.manager.Middleware(http.NotFoundHandler()).ServeHTTP(answer, r)
	return answer
}

// copyCookies takes the expired ones too.
func (w *world) copyCookies(d dice) {
	b := pick(d, w.browsers...)
	i, _ := b.session(w.now())
	if i == nil {
		return
	}
	t := &theft{peer: b.peer}
	for _, s := range b.jar {
		t.cookies, t.masked = append(t.cookies, s.cookie), t.masked || s.masked
		if s.id.login == i.login {
			t.provenUntil = max(t.provenUntil, s.expires)
		}
	}
	w.thefts = append(w.thefts, t)
}

func (w *world) presentCopy(d dice) {
	if len(w.thefts) > 0 {
		w.present(w.thefts[len(w.thefts)-1-d.recent(len(w.thefts))], pick(d, w.nodes...), d)
	}
}

// wearOutCopy takes a copy, and keeps it in use on one node until its proof has expired.
func (w *world) wearOutCopy(d dice) {
	if w.copyCookies(d); len(w.thefts) == 0 {
		return
	}
	t, n := w.thefts[len(w.thefts)-1], pick(d, w.nodes...)
	for _, left := range []time.Duration{proofLife / 2, time.Millisecond, 0} {
		if pause := t.provenUntil - left - n.now(); pause > 0 {
			w.pass(pause)
			w.present(t, n, d)
		}
	}
}

// presentLoginCookies sends the cookies of a login to a node that has lately learnt of its binding.
func (w *world) presentLoginCookies(d dice) {
	n := pick(d, w.nodes...)
	bindings := slices.DeleteFunc(slices.Clone(n.records), func(r *record) bool { return r.kind != bindsDevice })
	if len(bindings) == 0 {
		return
	}
	r := bindings[len(bindings)-1]
	for _, other := range bindings {
		if other.step > w.step-60 && n.memories[other.device.offer.id] == nil {
			r = other // of which the node has nothing but the record
		}
	}
	cookies := slices.DeleteFunc(slices.Clone(w.seen), func(c *cookie) bool { return c.step != r.login.step })
	w.pass(max(0, r.grace-n.now()+pick(d, -time.Minute, -time.Millisecond, 0)))
	w.present(&theft{cookies: cookies, peer: w.origins[r.login]}, n, d)
}

// visitAtProofsEnd has a browser visit just before it drops its proof, and just after.
func (w *world) visitAtProofsEnd(d dice) {
	b := pick(d, w.browsers...)
	i, _ := b.session(w.now())
	at := slices.IndexFunc(b.jar, func(s stored) bool { return i != nil && s.kind == proofCookie && s.id.login == i.login })
	if at < 0 {
		return
	}
	left := max(0, b.jar[at].until-w.now()-time.Millisecond)
	half := (left / 2).Truncate(time.Millisecond)
	for _, pause := range []time.Duration{half, left - half, time.Millisecond} { // in two parts, or it would be idle
		w.pass(pause)
		w.keepBound(b, d)
		w.send(newRequest(b, read, b.peer, b.cookies(w.now())), pick(d, w.nodes...), d)
	}
}

// present sends a copy from its owner's address, whole or in part.
func (w *world) present(t *theft, n *node, d dice) {
	dropped := pick(d, 0, 0, 30)
	cookies := slices.DeleteFunc(slices.Clone(t.cookies), func(c *cookie) bool { return c.kind != idCookie && d.percent(dropped) })
	r := newRequest(nil, pick(d, read, read, drawAction(d)), t.peer, cookies)
	r.theft = t
	w.send(r, n, d)
}
