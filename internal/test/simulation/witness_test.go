package simulation

import (
	"context"
	"errors"
	"slices"

	"github.com/reseal-go/reseal"
)

// witness notes the restrictions that a node knows once it has accepted a session, or has
// refused it only for its lock. They outlast the node's cache.
func (v *visit) witness(ctx context.Context, verdicts []*verdict) {
	s := v.session
	if errors.Is(v.refusal, reseal.ErrLocked) {
		s, _ = v.node.manager.Peek(ctx)
	}
	if s == nil {
		return
	}
	at := slices.IndexFunc(verdicts, func(x *verdict) bool { return x.id.handle == s.Handle() })
	if at < 0 {
		v.fail("the locked session of %s is not one that the request brought", s.Subject())
	}
	x := verdicts[at]
	if v.session == nil && !slices.ContainsFunc(x.versions, func(c version) bool { return v.shows(s, c) }) {
		v.fail("locked %v at revision {value %q, %v}, not one of %v", x.id, s.Get("value"), s.Addresses(), x.versions)
	}
	if x.id.parent != nil {
		spent := &record{kind: endsID, made: yes, login: x.id.login, generation: x.id.generation - 1}
		if x.id.graced {
			spent.grace = x.id.renewedAt + v.grace
		}
		v.noteWitnessed(spent)
	}
	if v.session == nil {
		made := ofAll(x.versions, func(c version) bool { return c.locked })
		v.noteWitnessed(&record{kind: locksID, made: made, login: x.id.login, generation: x.id.unlocked})
	}
	if !v.anyAddress {
		v.noteClaim(x, s.Addresses())
	}
	v.witnessDevice(x, s)
}

// witnessDevice is for a session that was bound before this request. The copy does not say
// when, so the record has the latest time at which its grace can end.
func (v *visit) witnessDevice(x *verdict, s *reseal.Session) {
	var devices []*deviceKey
	for _, c := range x.versions {
		if c.device != nil && !slices.Contains(devices, c.device) {
			devices = append(devices, c.device)
		}
	}
	if !s.DeviceBound() || devices == nil || recorded(x.bindings) == yes {
		return
	}
	r := &record{kind: bindsDevice, made: yes, login: x.id.login, generation: x.id.generation, device: x.proof, grace: v.node.now() + v.skew + v.grace}
	if r.device == nil && len(devices) == 1 && devices[0] != eitherKey {
		r.device = devices[0]
	}
	v.noteWitnessed(r)
}

func (v *visit) noteWitnessed(r *record) {
	isKnown := slices.ContainsFunc(v.node.records, func(o *record) bool {
		return o.kind == r.kind && o.login == r.login && o.generation == r.generation && o.grace == r.grace && o.made == yes
	})
	if r.made == no || isKnown {
		return
	}
	r.witnessed = true
	v.records = append(v.records, r)
	v.tally.add("witnessed: " + string(r.kind))
}
