package simulation

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"

	"github.com/reseal-go/reseal"
)

// A visit is a request while a node serves it.
type visit struct {
	*request
	*world
	node *node
	dice dice

	verdict *verdict        // of the ID that was served, or else of the first; nil without one
	session *reseal.Session // nil if refused
	refusal error

	id      *id // what the response's cookies are for; nil if there must be none
	version version
	ended   bool // the response may delete cookies
	records []*record
}

// serve passes a request through a node, and holds the node to the model.
func (w *world) serve(n *node, r *request, d dice) *response {
	v := &visit{request: r, world: w, node: n, dice: d}
	var verdicts []*verdict
	var pairs []string
	if r.several && len(n.memories) >= w.cacheSize {
		n.doubt(func(*id, *memory) bool { return true }) // one ID can evict the other
	}
	for _, c := range r.cookies {
		pairs = append(pairs, c.name+"="+c.value)
		if c.kind == idCookie {
			verdicts = append(verdicts, w.judge(&n.view, n.now(), c.id, r))
		}
	}
	who := -1
	if r.from != nil {
		who = r.from.number
	}
	w.log("client %d at %v: %s on node %d with %v", who, r.peer, r.action, n.number, r.cookies)

	wire := &http.Request{Method: http.MethodGet, URL: home, Header: http.Header{}}
	wire.RemoteAddr = netip.AddrPortFrom(r.peer, 4000).String()
	if r.passive {
		v.log("  it is passive")
		wire.Header.Set(passiveHeader, "1")
	}
	if len(pairs) > 0 {
		cut := pick(d, len(pairs), len(pairs), 1+d.IntN(len(pairs)))
		for line := range slices.Chunk(pairs, cut) {
			wire.Header.Add("Cookie", strings.Join(line, "; "))
		}
	}
	recorder := httptest.NewRecorder()
	n.manager.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		v.admit(r.Context(), verdicts)
		v.act(r.Context())
	})).ServeHTTP(recorder, wire)

	if r.from != nil {
		r.from.lastRefusal = ""
		if v.id == nil {
			r.from.lastRefusal = reseal.Reason(v.refusal)
		}
	}
	n.revoke(v.records...)
	n.noteEvictions()
	if v.id != nil && v.id != v.brought() {
		*n.memory(v.id) = memory{held: true, versions: []version{v.version}, use: v.used()}
	}
	return v.respond(recorder.Header())
}

func (v *visit) brought() *id {
	if v.verdict == nil {
		return nil
	}
	return v.verdict.id
}

// used is the last use that the node has after the visit.
func (v *visit) used() span {
	if v.passive {
		return v.verdict.use
	}
	use := span{v.node.now(), v.node.now()}
	if v.verdict != nil && v.verdict.id.login == v.id.login {
		use.latest = max(use.latest, v.verdict.use.latest)
	}
	return use
}

// admit asks the node for the session, and checks the two invariants.
func (v *visit) admit(ctx context.Context, verdicts []*verdict) {
	v.session, v.refusal = v.node.manager.Session(ctx)
	v.log("  -> %v", v.refusal)
	v.tally.count(v.request, verdicts, v.refusal)
	for _, x := range verdicts {
		if v.verdict == nil || v.refusal == nil && x.id.handle == v.session.Handle() {
			v.verdict = x
		}
	}
	v.checkDevicePromises()
	if v.refusal != nil {
		v.session = nil
		v.checkRefusal(verdicts)
	} else {
		v.checkAcceptance()
		for _, x := range verdicts {
			if x.refused() == no && x.id.created > v.verdict.id.created {
				v.fail("served %v, though %v is the later login", v.verdict.id, x.id)
			}
		}
	}
	for _, x := range verdicts {
		if x != v.verdict || v.id == nil {
			v.glimpse(x)
		}
	}
	for _, x := range verdicts {
		if slices.ContainsFunc(verdicts, func(o *verdict) bool { return o.id.created > x.id.created }) {
			v.records = append(v.records, &record{kind: endsSession, made: maybe, login: x.id.login})
		}
	}
	v.witness(ctx, verdicts)
	v.node.noteEvictions()
	if v.id != nil {
		*v.node.memory(v.id) = memory{held: true, versions: []version{v.version}, use: v.used(), sawLock: v.node.memory(v.id).sawLock}
	}
}

// glimpse notes what a node may keep of authentic cookies that did not make a full use.
func (v *visit) glimpse(x *verdict) {
	m := v.node.memory(x.id)
	m.use.latest = max(m.use.latest, x.use.latest)
	if x == v.verdict && v.session != nil {
		m.use.latest = max(m.use.latest, v.node.now())
	}
	for _, b := range slices.Concat(x.brought, x.versions) {
		m.sawLock = m.sawLock || b.locked
	}
	m.versions = union(m.versions, x.versions...)
}

func (v *visit) checkRefusal(verdicts []*verdict) {
	reason := reseal.Reason(v.refusal)
	applies := len(verdicts) == 0 && reason == noCookie.String()
	for _, x := range verdicts {
		yields := reason == locked.String() && slices.ContainsFunc(verdicts, func(o *verdict) bool {
			return o.fails[locked] != no && o.id.created >= x.id.created
		})
		if x.refused() == no && !yields {
			v.fail("refused %v as %s, though the rules accept it", x.id, reason)
		}
		for c := range causes {
			applies = applies || c.String() == reason && x.fails[c] != no
		}
	}
	if !applies {
		v.fail("refused as %s, which does not apply", reason)
	}
}

func (v *visit) checkAcceptance() {
	x, s := v.verdict, v.session
	if x == nil || s.Handle() != x.id.handle || x.id.account != (account{s.Issuer(), s.Subject()}) {
		v.fail("served a session of %s that the request did not bring", s.Subject())
	}
	if x.refused() == yes {
		v.fail("accepted %v, though the rules refuse it as %s %v", x.id, x.causes(yes), x.by)
	}
	if want := epoch.Add(x.id.expires); !s.Expires().Equal(want) || s.KeyID() != keyID(x.id.key) {
		v.fail("%v expires at %v under key %v, not at %v under key %v", x.id, s.Expires(), s.KeyID(), want, keyID(x.id.key))
	}
	for _, candidate := range x.versions {
		if candidate.locked || v.admits(x, candidate, v.address) == no || v.lacksProof(x, candidate, v.node.now()) == yes {
			continue
		}
		for _, served := range v.afterUse(candidate, v.address) {
			served.device = x.servedKey(served)
			switch {
			case x.graced == yes && (v.shows(s, candidate) || v.shows(s, served)):
				return
			case v.shows(s, served):
				v.checkTie(candidate.value)
				v.id, v.version = x.id, served
				v.noteBinding()
				return
			}
		}
	}
	v.fail("served %v at revision {value %q, level %d, %v}, not one of %v", x.id, s.Get("value"), s.Level(), s.Addresses(), x.versions)
}

func (v *visit) shows(s *reseal.Session, want version) bool {
	bound := slices.DeleteFunc([]netip.Addr{want.v4, want.v6}, func(a netip.Addr) bool { return !a.IsValid() })
	return s.Get("value") == want.value.String() && s.Level() == want.level && s.DeviceBound() == (want.device != nil) &&
		(v.anyAddress || slices.Equal(s.Addresses(), bound))
}

// A contest is between two writes that did not know of each other.
type contest struct{ winner, loser *assignment }

// checkTie checks that all nodes agree on which of two writes wins.
func (v *visit) checkTie(winner *assignment) {
	x := v.verdict
	m := v.node.memory(x.id)
	if x.cached != yes || len(m.versions) != 1 || len(x.brought) != 1 || x.patched {
		return
	}
	for _, other := range x.versions {
		if loser := other.value; loser != winner {
			v.tally.add("event: tie between writes")
			if v.contests[contest{loser, winner}] {
				v.fail("value %q won against %q, to which it had lost", winner, loser)
			}
			v.contests[contest{winner, loser}] = true
		}
	}
}
