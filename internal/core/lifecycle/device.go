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

// A DeviceStatus is what the evidence amounts to.
type DeviceStatus uint8

// The statuses.
const (
	NoDevice DeviceStatus = iota // the session is not bound, and the request shows no device
	InGrace                      // the request may have left the browser just before the binding
	Unproven
	Proven
)

// DeviceStatus weighs a request's evidence for a session.
func (r *Rules) DeviceStatus(s *Session, e *Evidence, now int64) DeviceStatus {
	hasProof := e.Proof != [16]byte{}
	switch {
	case hasProof && s.MayHaveDevice(e.Proof):
		return Proven
	case hasProof || e.Masked:
		return Unproven
	case !s.Bound() && s.Bindings.device == claim{}:
		return NoDevice
	case now < max(s.Bindings.device.grace, s.Created+r.StepUpGrace):
		return InGrace
	}
	return Unproven
}

// MayHaveDevice reports whether the session is bound to no other device.
func (s *Session) MayHaveDevice(device [16]byte) bool {
	winner := s.Bindings.device
	if winner != (claim{}) && winner.mark != deviceMark(s.Device) {
		return winner.mark == deviceMark(device)
	}
	return !s.Bound() || s.Device == device
}

func deviceMark(device [16]byte) int64 { return wire.ReadTime(device[:]) }

// HasOtherDevice reports whether the records give a session to another device.
func HasOtherDevice(set *revocation.Set, session revocation.Key, device [16]byte) bool {
	winner := BindingsIn(set, session).device
	return winner != claim{} && winner.mark != deviceMark(device)
}

// roams reports whether the client's device spares it the check of its address.
func (r *Rules) roams(s *Session, c *Client, now int64) bool {
	return r.Roaming && r.DeviceStatus(s, &c.Device, now) == Proven
}

// missesDeadline reports whether a session should have been bound by now.
func (r *Rules) missesDeadline(s *Session, c *Client, now int64) bool {
	return r.BindBy > 0 && now-s.Created >= r.BindBy && r.DeviceStatus(s, &c.Device, now) == NoDevice
}

// BoundEvent is the event of a session's first binding, as far as the node knows.
const BoundEvent = "bound"

// BindDevice binds a session to the device that the client has proved. Without room for the
// record it goes ahead, since a binding that only the cookies have is better than none.
type BindDevice struct{}

// Decide implements [Operation].
func (BindDevice) Decide(in Input) (Change, error) {
	s, device := &in.Session, in.Client.Device.Proof
	if !s.MayHaveDevice(device) {
		return Change{}, refusal.ErrNoProof
	}
	c, err := Write(func(e *Edit) error {
		e.restrict(restrictions{device: device})
		return nil
	}).draft(&in)
	if err != nil {
		return Change{}, err
	}
	c.ChecksRow = true
	if !s.Bound() && s.Bindings.device == (claim{}) {
		c.Event = BoundEvent
	}
	if !in.Quota.Fits(s.Keys.Subject, c.Records...) {
		c.Records = nil
		c.Incomplete = ErrTooManyRevocations
	}
	return c, nil
}
