package lifecycle

import (
	"bytes"

	"github.com/reseal-go/reseal/recovery"
)

// restrictions are the facts that narrow what a session may do, and that it can gain after
// its login. None is ever taken back under one ID, so two copies join to the stricter.
// Tags are restrictions too; see tags.go.
type restrictions struct {
	addresses          [families]boundAddress
	device             [16]byte
	idleTimeout, pause int64
	locked             bool
}

// join orders two bindings as their records do, so that copies and records agree on a winner.
func (a restrictions) join(b restrictions) restrictions {
	for f := range a.addresses {
		if b.addresses[f].outranks(a.addresses[f]) {
			a.addresses[f] = b.addresses[f]
		}
	}
	if bytes.Compare(b.device[:], a.device[:]) > 0 {
		a.device = b.device
	}
	a.idleTimeout = Shorter(a.idleTimeout, b.idleTimeout)
	a.pause = max(a.pause, b.pause)
	a.locked = a.locked || b.locked
	return a
}

func (st *State) restrictions() restrictions {
	return restrictions{
		addresses: st.boundAddresses(), device: st.Device,
		idleTimeout: st.IdleTimeout, pause: st.Pause, locked: st.Flags.Has(recovery.Locked),
	}
}

// restrict adds restrictions to those that the edit has.
func (e *Edit) restrict(more restrictions) {
	all := e.restrictions().join(more)
	e.fail(e.setAddresses(all.addresses))
	e.Device = all.device
	e.IdleTimeout = all.idleTimeout
	e.Pause = all.pause
	if all.locked {
		e.Flags |= recovery.Locked
	}
}

// isLockedBy reports whether a lock on a generation covers st: no unlock has come between.
func (st *State) isLockedBy(generation uint32) bool { return generation >= st.firstSinceUnlock() }

// firstSinceUnlock returns the generation that the login or the latest unlock has made.
func (st *State) firstSinceUnlock() uint32 { return st.Generation - st.renewal().count }
