package lifecycle

import (
	"cmp"

	"github.com/reseal-go/reseal/internal/core/refusal"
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
	err := in.CheckLostRace(s, in.Client.Address)
	if err != nil {
		return Change{}, err
	}
	c := Change{Kind: Locked, Keys: *s.Keys, Records: in.withinShare(s.Keys.Subject, in.lockRecords(s.Generation)...), RecordsSuffice: true}
	c.Incomplete = cmp.Or(l.Late, in.Lost, in.checkAlive(s, in.Now))
	if c.Incomplete != nil {
		return c, nil //nolint:nilerr // The records hold. But a write is a use, and must revive nothing.
	}
	e := in.editSession()
	e.restrict(restrictions{locked: true, pause: s.LongestPause})
	c.Patch.lockedAt = s.Generation + 1
	c.Next, c.Incomplete = e.revise()
	return c, nil
}
