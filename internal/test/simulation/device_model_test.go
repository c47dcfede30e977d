package simulation

import (
	"cmp"
	"errors"
	"slices"

	"github.com/reseal-go/reseal"
)

// judgeDevice adds to v what the request shows of its device, and whether that is enough.
func (s settings) judgeDevice(v *verdict, node *view, now instant, cookies []*cookie) {
	for _, c := range cookies {
		v.masked = v.masked || c.id == v.id && c.masked
		if v.proof == nil && c.kind == proofCookie && c.id.login == v.id.login && now < c.expires {
			v.proof = c.device
		}
	}
	v.bindings = node.bindings(v.id.login)

	fails := s.lacksProof(v, version{}, now)
	for i, x := range v.versions {
		if t := s.lacksProof(v, x, now); i == 0 {
			fails = t
		} else if t != fails {
			fails = maybe
		}
	}
	if len(v.versions) == 0 {
		fails = min(fails, maybe) // there is no session to hold the evidence against
	}
	v.fails[unproven] = fails
}

// lacksProof says whether the request is refused for its device, if x is the session.
func (s settings) lacksProof(v *verdict, x version, now instant) truth {
	switch {
	case v.proof == nil && v.masked:
		return yes
	case v.proof == nil && now < v.id.created+s.grace:
		return no
	case v.proof == nil:
		// Cookies from before the binding.
		over := ofAll(v.bindings, func(r *record) bool { return now >= r.grace })
		if over == no && slices.ContainsFunc(v.bindings, func(r *record) bool { return r.witnessed }) {
			over = maybe // A copy does not say when it was bound.
		}
		if x.device != nil {
			return max(over, yes-recorded(v.bindings))
		}
		return min(over, recorded(v.bindings))
	case recorded(v.bindings) == yes:
		return givenToOther(v.bindings, v.proof) // whatever the cookies say
	case x.device == eitherKey:
		return maybe
	}
	return known(x.device != nil && x.device != v.proof)
}

// eitherKey is in a version that has met two keys. No answer shows which of them it has.
var eitherKey = &deviceKey{}

func joinKeys(a, b *deviceKey) *deviceKey {
	if a != nil && b != nil && a != b {
		return eitherKey
	}
	return cmp.Or(a, b)
}

// servedKey returns the key of a version that a request has been served.
func (v *verdict) servedKey(served version) *deviceKey {
	k := joinKeys(served.device, v.proof)
	for _, x := range v.versions {
		if k != nil {
			k = joinKeys(k, x.device)
		}
	}
	return k
}

func (v *view) bindings(l *login) (records []*record) {
	for _, r := range v.records {
		if r.kind == bindsDevice && r.login == l && r.made != no {
			records = append(records, r)
		}
	}
	return records
}

func recorded(bindings []*record) (t truth) {
	for _, r := range bindings {
		t = max(t, r.made)
	}
	return t
}

// givenToOther leaves open which of two keys that have raced is the winner.
func givenToOther(bindings []*record, k *deviceKey) truth {
	if slices.ContainsFunc(bindings, func(r *record) bool { return r.device == nil }) {
		return maybe
	}
	return min(recorded(bindings), ofAll(bindings, func(r *record) bool { return r.device != k }))
}

// deviceFault says which defence refuses a request for its device.
func (v *verdict) deviceFault() string {
	switch {
	case v.proof != nil:
		return "another key"
	case v.masked:
		return "masked ID"
	case ofAll(v.versions, func(x version) bool { return x.device == nil }) == yes:
		return "record alone"
	}
	return "plain ID"
}

// proves reports whether the request has a proof for a session that it was not refused.
func (v *visit) proves(l *login) bool {
	return v.verdict != nil && v.verdict.id.login == l && v.verdict.proof != nil
}

// noteBinding notes the record that an accepted request leaves if it binds its session, or masks its ID.
func (v *visit) noteBinding() {
	x := v.verdict
	if x.proof == nil || slices.ContainsFunc(x.versions, func(x version) bool { return x.device != nil }) {
		return // If the session was bound before, the node is only a witness.
	}
	if made := yes - recorded(x.bindings); made != no {
		v.records = append(v.records, &record{
			kind: bindsDevice, made: made, login: x.id.login, generation: x.id.generation, device: x.proof, grace: v.node.now() + v.grace,
		})
		v.tally.add("device: bound")
		if x.proof.rival {
			v.tally.add("device: bound by a rival")
		}
	}
}

// checkDevicePromises holds a node to what users are promised. It does not rest on the model's verdict.
func (v *visit) checkDevicePromises() {
	if x := v.verdict; x != nil && x.proof != nil && x.proof.rival && (v.refusal == nil || errors.Is(v.refusal, reseal.ErrLocked)) {
		x.id.rivalled = true
	}
	switch t := v.theft; {
	case t == nil || !t.masked:
	case v.node.now() >= t.provenUntil:
		if v.tally.add("device: copy outlived its proof"); v.refusal == nil {
			v.fail("accepted a copy of a bound browser's cookies, whose proof ended at %v", t.provenUntil)
		}
	case v.refusal == nil:
		v.tally.add("device: copy accepted")
	}
	if v.from == nil || !errors.Is(v.refusal, reseal.ErrDevice) {
		return
	}
	for _, c := range v.from.cookies(v.now()) {
		if c.kind == proofCookie && slices.Contains(v.cookies, c) && c.id.login == v.verdict.id.login && !c.device.rival && !c.id.rivalled {
			v.fail("refused the owner for its device, though its browser still had %v", c)
		}
	}
}
