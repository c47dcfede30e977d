package node

import (
	"cmp"
	"context"
	"sync"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/revocation"
)

// A Caller is whoever asks for a change.
type Caller struct {
	Context context.Context
	Now     int64
	Client  lifecycle.Client
	Carrier Carrier // nil for a change that seals nothing

	// Replaces are the sessions that the client holds, which a new one ends.
	Replaces []Candidate

	// confirm has the last word on a new session, once that is stored. It returns
	// the sessions that must make way.
	confirm func(*Entry) ([]*Entry, error)
}

// A Carrier takes a session's changes to its client.
type Carrier interface {
	// Seal makes the client's copy of next, or says why it cannot have one. Old is
	// the state before it, or nil.
	Seal(kind lifecycle.Kind, next, old *lifecycle.State) (sealed []string, err error)
	// Owe notes that a change was made, what it wrote, and what was sealed for it, if anything.
	Owe(kind lifecycle.Kind, next *lifecycle.State, patch lifecycle.Patch, sealed []string)
}

// A Committer is a [Table], or a [Limit] around one.
type Committer interface {
	Commit(caller *Caller, e *Entry, op lifecycle.Operation) (*Entry, error)
}

// Commit is the one way to change a session. The entry is nil for an operation
// that needs none. Commit returns the entry that stands for the session afterwards.
//
// Only the first steps can fail, and then nothing has changed. The exception is a
// change that holds regardless, as a lock does.
func (t *Table) Commit(caller *Caller, e *Entry, op lifecycle.Operation) (*Entry, error) {
	// 1. Take the current entry.
	turn := t.take(caller, e)
	defer turn.release()
	e = turn.entry

	// 2. Decide.
	change, err := op.Decide(turn.input)
	if change.Patch.ConfirmsAttribute() && t.reread(caller, e) { // it was no change only as far as this node knew
		turn.input.Session = t.Session(e)
		change, err = op.Decide(turn.input)
	}
	if err != nil {
		return e, err
	}

	// 3. Seal, and 4. store.
	next, sealed, displaced := e, []string(nil), []*Entry(nil)
	if change.Kind == lifecycle.Started || change.Kind == lifecycle.Renewed {
		next = newEntry(change.Next, change.Keys)
	}
	if change.Kind == lifecycle.Renewed {
		next.recovered = e.recovered
		next.readAt.Store(e.readAt.Load())
	}
	if change.Next != nil && change.Kind != lifecycle.Unsealed {
		if sealed, err = caller.Carrier.Seal(change.Kind, change.Next, turn.input.Session.State); err == nil {
			sealed, err = t.store(caller, &change, turn.input.Session.State, next, sealed)
		}
		if err == nil && caller.confirm != nil {
			displaced, err = caller.confirm(next)
		}
		if err != nil && !change.Regardless {
			return e, err
		} else if err != nil {
			change.Next, sealed = nil, nil
		}
	}

	// 5. Publish the records.
	for _, r := range change.Records {
		if t.Quota.wants(r) && t.node.publish(r) {
			t.Quota.charge(change.Keys.Subject, r, caller.Now)
		}
	}

	// 6. Install.
	if change.Ending.Err != nil {
		t.remove(e, change.Ending)
	} else if change.Kind == lifecycle.Renewed {
		e.announce(true) // it reads on through its grace, but the end of the session is next's to announce
	}
	if change.Next != nil {
		t.install(next, change.Next)
	}
	turn.release()
	if change.Next != nil && t.Cached(change.Next.ID) != next {
		next = t.add(next)
	}

	// 7. Owe the cookies.
	if caller.Carrier != nil {
		caller.Carrier.Owe(change.Kind, change.Next, change.Patch, sealed)
	}
	if change.Kind.IssuesID() {
		t.succeed(caller, change.Kind, next, displaced)
	}
	if change.Binds {
		t.emit(Event{Kind: Bound, Entry: next})
	}
	return next, cmp.Or(err, change.Shortfall)
}

// A turn is the right to change one entry, or to log out by name.
type turn struct {
	entry  *Entry
	input  lifecycle.Input
	unlock *sync.Mutex
}

func (t *Table) take(caller *Caller, e *Entry) (u turn) {
	u.input = lifecycle.Input{
		Rules: t.Rules, Client: caller.Client, Now: caller.Now,
		Revoked: t.node.Revoked, Quota: t.Quota, Stale: t.node.Stale(caller.Now),
	}
	switch {
	case e != nil:
		if u.entry = t.Current(e); u.entry != e {
			t.absorbEntry(u.entry, e)
		}
		u.entry.mu.Lock()
		u.unlock = &u.entry.mu
		u.input.Session, u.input.Lost = t.Session(u.entry), t.Lost(u.entry)
	case caller.Carrier == nil:
		t.node.byName.Lock()
		u.unlock = &t.node.byName
	}
	return u
}

func (u *turn) release() {
	if u.unlock != nil {
		u.unlock.Unlock()
		u.unlock = nil
	}
}

// reread gives a locked entry what the store has, and reports whether that is news.
func (t *Table) reread(caller *Caller, e *Entry) bool {
	st := e.State()
	l := t.Store.Complete(caller.Context, persist.Lookup{ID: st.ID, Now: caller.Now, Cached: st, State: st})
	if l.Err != nil || l.State.Revision == st.Revision {
		return false
	}
	t.install(e, l.State)
	return true
}

// store saves a change, and adds to it what other nodes have stored meanwhile. It
// returns what was sealed, unless that is then out of date.
func (t *Table) store(caller *Caller, change *lifecycle.Change, old *lifecycle.State, e *Entry, sealed []string) ([]string, error) {
	saved, err := t.Store.Save(caller.Context, persist.Revision{
		Session: persist.Session{State: change.Next, Subject: e.keys.Subject, LastUse: e.LastUse()},
		Kind:    change.Kind, Old: old, OldReadsOn: change.Ending.Err == nil, WritesLocal: change.Patch.WritesLocal(),
	})
	switch {
	case err != nil:
		return nil, err
	case change.Kind == lifecycle.Started:
		e.readAt.Store(caller.Now)
	case saved.Revision != change.Next.Revision:
		sealed = nil
	}
	change.Next = saved
	return sealed, nil
}

// succeed ends the sessions that make way for a new ID, and then tells of that.
func (t *Table) succeed(caller *Caller, kind lifecycle.Kind, e *Entry, displaced []*Entry) {
	plain := &Caller{Context: caller.Context, Now: caller.Now, Client: caller.Client}
	for _, other := range displaced {
		_, _ = t.Commit(plain, other, lifecycle.End{Why: revocation.Displaced, Successor: e.keys.Subject})
	}
	for _, c := range caller.Replaces {
		if plain.Client.Device = c.Standing; c.Entry != nil { // the login goes ahead even if it is another client's
			_, _ = t.Commit(plain, c.Entry, lifecycle.End{Why: revocation.Replaced, Presented: c.State, Successor: e.keys.Subject})
		}
	}
	switch kind {
	case lifecycle.Started:
		t.emit(Event{Kind: Created, Entry: e})
	case lifecycle.Renewed:
		t.emit(Event{Kind: Renewed, Entry: e})
	}
}
