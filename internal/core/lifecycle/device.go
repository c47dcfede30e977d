package lifecycle

import (
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/revocation"
)

// A binding keeps the session's ID, so that no parallel request, open stream or lost
// response is the worse for it. Two things make the cookies from before it worthless:
// the browser's ID cookie is replaced by a masked one, which no node takes without a
// proof, and a record tells the other nodes that the plain one is no longer enough.

// Evidence is what a request shows of the device of one session.
type Evidence struct {
	Proof  [16]byte // the device that a good proof names, or zero
	Masked bool     // the ID is one that only a bound browser gets
}

// A Standing is what the evidence amounts to.
type Standing uint8

// The standings. A request that nobody has examined is good only for an unbound session.
const (
	Unexamined Standing = iota
	NoDevice            // the session is not bound, and the request has no proof
	Excused             // the request may have left the browser just before the binding
	Unproven
	Proven
)

// Standing weighs the evidence for st. Known is the node's own copy, which the cookies
// of another device must not overrule.
func (r *Rules) Standing(st, known *State, key revocation.Key, e Evidence, revoked *revocation.Set, now int64) Standing {
	hasProof := e.Proof != [16]byte{}
	if known.Bound() && known.Device != st.Device {
		return Unproven
	} else if hasProof && e.Proof == st.Device {
		return Proven
	}
	mark, grace, recorded := revoked.Binding(key)
	switch {
	case hasProof && !st.Bound() && (!recorded || mark == deviceMark(e.Proof)):
		return Proven
	case !hasProof && !e.Masked && !st.Bound() && !recorded:
		return NoDevice
	case !hasProof && !e.Masked && now < max(grace, st.Created+r.StepUpGrace):
		return Excused
	}
	return Unproven
}

func deviceMark(device [16]byte) int64 { return wire.ReadTime(device[:]) }

// HasOtherDevice reports whether the records give a session to another device. If two
// have raced to bind it, all nodes then agree on the loser.
func HasOtherDevice(revoked *revocation.Set, session revocation.Key, device [16]byte) bool {
	mark, _, recorded := revoked.Binding(session)
	return recorded && mark != deviceMark(device)
}

// Bind binds a session to the device that a request has proved.
type Bind struct{ Device [16]byte }

// Decide implements [Operation].
func (b Bind) Decide(in Input) (Change, error) {
	s := &in.Session
	if s.Bound() && s.Device != b.Device || HasOtherDevice(in.Revoked, s.Keys.Session, b.Device) {
		return Change{}, refusal.ErrNoProof
	}
	c, err := Write(func(e *Edit) error {
		e.Device = b.Device
		return nil
	}).Decide(in)
	if _, _, recorded := in.Revoked.Binding(s.Keys.Session); err != nil || recorded {
		return c, err
	}
	record := revocation.Record{
		Kind: revocation.Renewed, Key: s.Keys.Session.Binding(), Mark: deviceMark(b.Device), Grace: in.Now + in.StepUpGrace, Expires: s.Expires + in.Skew,
	}
	if c.Keys, c.Binds = *s.Keys, !s.Bound(); in.Quota.Fits(s.Keys.Subject, record) {
		c.Records = []revocation.Record{record}
	} else if c.Binds {
		c.Shortfall = ErrTooManyRevocations
	}
	return c, nil
}
