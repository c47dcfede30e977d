package lifecycle

import (
	"cmp"
	"net/netip"
)

// Write changes a session under its ID. The function edits a copy of the newest
// state, and if it fails nothing changes.
type Write func(*Edit) error

// Decide implements [Operation].
func (w Write) Decide(in Input) (Change, error) {
	s := &in.Session
	if err := cmp.Or(in.Check(s, in.Now), in.Lost, s.CheckCurrent()); err != nil {
		return Change{}, err
	}
	e := in.editSession()
	err := w(e)
	for _, note := range in.tagNotes(e.State, s.State) {
		e.write(note)
	}
	if err = cmp.Or(err, e.err); err != nil {
		return Change{}, err
	}
	if len(e.written) == 0 && e.sealsLike(s.State) {
		return Change{Kind: Unsealed, Next: e.State, Patch: Patch{Unchanged: e.unchanged}}, nil
	}
	e.Pause = max(e.Pause, s.LongestPause)
	next, err := e.revise()
	c := Change{Kind: Revised, Next: next, Patch: Patch{Values: e.written}}
	if next.IdleTimeout != s.IdleTimeout {
		c.Patch.IdleTimeout = next.IdleTimeout
	}
	return c, err
}

// BindAddress binds the first address of a family. Of two requests that race to
// be first, one is refused.
func (r *Rules) BindAddress(addr netip.Addr) Write {
	return func(e *Edit) error {
		if !e.bound(addr).IsValid() {
			e.bind(addr)
		}
		return r.checkAddress(e.State, addr)
	}
}

// SealPause puts a time without use into the state.
func SealPause(pause int64) Write {
	return func(e *Edit) error {
		e.Pause = max(e.Pause, pause)
		return nil
	}
}

// LowerTimeout gives a session an idle timeout of its own.
func LowerTimeout(timeout int64) Write {
	return func(e *Edit) error {
		e.IdleTimeout = Shorter(e.IdleTimeout, timeout)
		return nil
	}
}
