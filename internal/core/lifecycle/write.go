package lifecycle

import "cmp"

// Write changes a session under its ID. The function edits a copy of the newest
// state, and if it fails nothing changes.
type Write func(*Edit) error

// Decide implements [Operation]. A write fails if it adds a restriction whose record has no
// room, since the client could shed that by keeping an older cookie.
func (w Write) Decide(in Input) (Change, error) {
	c, err := w.draft(&in)
	if err != nil {
		return Change{}, err
	}
	if !in.Quota.Fits(c.Keys.Subject, c.Records...) {
		return Change{}, ErrTooManyRevocations
	}
	return c, nil
}

func (w Write) draft(in *Input) (Change, error) {
	s := &in.Session
	err := cmp.Or(in.Check(s, in.Now), in.checkChangeable())
	if err != nil {
		return Change{}, err
	}
	e := in.editSession()
	err = w(e)
	if err != nil {
		return Change{}, err
	}
	in.writeTags(e)
	if e.err != nil {
		return Change{}, e.err
	}
	c := Change{Keys: *s.Keys, Patch: Patch{writes: e.written, confirmed: e.confirmed}}
	if len(e.written) == 0 && e.sealsLike(s.State) {
		c.Next = e.State
		c.ChecksRow = c.Patch.confirmsAttribute() // It was no change only as far as this node knows.
		return c, nil
	}

	e.restrict(restrictions{pause: s.LongestPause})
	c.Kind = Revised
	c.Next, err = e.revise()
	if err != nil {
		return Change{}, err
	}
	if c.Next.IdleTimeout != s.IdleTimeout {
		c.Patch.idleTimeout = c.Next.IdleTimeout
	}
	if c.Next.restrictions() != s.restrictions() || len(in.IndexedAttributes) > 0 {
		c.Records = in.newRecords(c.Next)
	}
	if in.Final {
		c.Records = append(c.Records, in.overwriteRecords(e.written, s.Generation)...)
	}
	return c, nil
}

// NotePause records a time without use, which a route may refuse.
func NotePause(pause int64) Write {
	return func(e *Edit) error {
		e.restrict(restrictions{pause: pause})
		return nil
	}
}

// LowerTimeout gives a session an idle timeout of its own.
func LowerTimeout(timeout int64) Write {
	return func(e *Edit) error {
		e.restrict(restrictions{idleTimeout: timeout})
		return nil
	}
}
