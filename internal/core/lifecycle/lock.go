package lifecycle

import (
	"cmp"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// Lock suspends a session until a [Renew] unlocks it. The lock is a flag for the
// cookies, and a record for the cookies from before it.
type Lock struct {
	// Late is why the client can no longer be sent cookies, if so.
	Late error
}

// Decide implements [Operation]. Only an end that is certain spares the record.
// What this node takes for a timeout may be none, since a stream does not hear of
// use on other nodes.
func (l Lock) Decide(in Input) (Change, error) {
	s := &in.Session
	switch {
	case in.Now >= in.Expiry(s.State):
		return Change{}, refusal.ErrExpired
	case s.CheckCurrent() != nil:
		return Change{}, s.CheckCurrent()
	case s.lockedOnDemand():
		return Change{}, refusal.ErrLocked
	}
	// The second record outlasts a renewal that another node makes meanwhile.
	own, lasting := in.record(revocation.Locked), in.record(revocation.Locked)
	lasting.Key = lasting.Key.Lock()
	c := Change{Kind: Locked, Keys: *s.Keys, Records: in.withinShare(s.Keys.Subject, own, lasting), Regardless: true}
	if c.Shortfall = cmp.Or(l.Late, in.Lost, in.checkAlive(s, in.Now)); c.Shortfall != nil {
		return c, nil //nolint:nilerr // the records hold; but a write is a use, and must revive nothing
	}
	e := in.editSession()
	e.Flags, e.Pause = e.Flags|recovery.Locked, max(e.Pause, s.LongestPause)
	c.Patch.LockedAt = s.Generation + 1
	if c.Next, c.Shortfall = e.revise(); c.Shortfall != nil {
		c.Next = nil
	}
	return c, nil
}
