package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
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
	Final   bool    // see [lifecycle.Input]

	// Replaces are the sessions that the client holds, which a new one ends.
	Replaces []Candidate

	// confirm has the last word on a new session, once that is stored. It returns
	// the sessions that must make way.
	confirm func(*Entry) ([]*Entry, error)
}

// A Carrier takes a session's changes to its client.
type Carrier interface {
	// Seal makes the client's copy of next, or says why it cannot have one. It returns
	// next as that copy has it. Old is the state before it, or nil.
	Seal(kind lifecycle.Kind, next, old *lifecycle.State) (_ *lifecycle.State, sealed []string, _ error)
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
// change whose records suffice, as a lock's do.
func (t *Table) Commit(caller *Caller, e *Entry, op lifecycle.Operation) (*Entry, error) {
	// 1. Take the current entry.
	e, turn := t.take(caller, e)
	defer turn.release()

	// 2. Decide.
	in := t.input(caller, e)
	change, err := op.Decide(in)
	if change.ChecksRow && t.reread(caller, e) {
		in.Session = t.Session(e)
		change, err = op.Decide(in)
	}
	if err != nil {
		return e, err
	}

	// 3. Seal, and 4. store.
	made, err := t.sealAndStore(caller, e, in.Session.State, &change)
	if err != nil && !change.RecordsSuffice {
		return e, err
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
		e.announce(true) // It reads on through its grace, but the end of the session is the new ID's to announce.
	}
	next := cmp.Or(made.entry, e)
	if made.state != nil {
		t.install(next, made.state)
	}
	turn.release()
	if made.state != nil && t.Cached(made.state.ID) != next {
		next = t.add(next)
	}

	// 7. Owe the cookies.
	if caller.Carrier != nil {
		caller.Carrier.Owe(change.Kind, made.state, change.Patch, made.sealed)
	}
	if change.Kind.IssuesID() {
		t.succeed(caller, change.Kind, next, made.displaced)
	}
	if change.Event != "" {
		t.emit(Event{Kind: change.Event, Entry: next})
	}
	return next, cmp.Or(err, change.Incomplete)
}

// A turn is the right to change one entry, or to log out by name.
type turn struct{ held *sync.Mutex }

func (u *turn) release() {
	if u.held != nil {
		u.held.Unlock()
		u.held = nil
	}
}

func (t *Table) take(caller *Caller, e *Entry) (*Entry, turn) {
	if e == nil && caller.Carrier != nil {
		return nil, turn{} // a login
	}
	if e == nil {
		t.node.byName.Lock()
		return nil, turn{&t.node.byName}
	}
	current := t.Current(e)
	if current != e {
		t.absorbEntry(current, e)
	}
	current.mu.Lock()
	return current, turn{&current.mu}
}

func (t *Table) input(caller *Caller, e *Entry) lifecycle.Input {
	in := lifecycle.Input{
		Rules: t.Rules, Client: caller.Client, Now: caller.Now, Dice: throwDice(), Final: caller.Final,
		Revoked: t.node.Revoked, Quota: t.Quota, Stale: t.node.Stale(caller.Now),
	}
	if e != nil {
		in.Session, in.Lost = t.Session(e), t.Lost(e)
	}
	return in
}

func throwDice() lifecycle.Dice {
	var b [16 + 3*4]byte
	_, _ = rand.Read(b[:]) // never fails
	word := binary.BigEndian.Uint32
	return lifecycle.Dice{ID: [16]byte(b[:]), Revision: word(b[16:]), Order: word(b[20:]), Nonce: word(b[24:])}
}

// reread gives a locked entry what the store has, and reports whether that is news.
func (t *Table) reread(caller *Caller, e *Entry) bool {
	copies := lifecycle.Copies{Own: e.State()}
	row := t.Store.Load(caller.Context, persist.Lookup{ID: copies.Own.ID, Copies: copies, Now: caller.Now})
	copies.Row = row.State
	st, _ := t.Rules.Join(&copies)
	if row.Err != nil || st == nil || st.Revision == copies.Own.Revision {
		return false
	}
	t.install(e, st)
	return true
}

// An outcome is a change that is sealed and stored, and has yet to take effect.
type outcome struct {
	state     *lifecycle.State // with what other nodes have stored meanwhile; nil if it stays
	sealed    []string         // nil unless it is of that state
	entry     *Entry           // of a new ID
	displaced []*Entry
}

func (t *Table) sealAndStore(caller *Caller, e *Entry, old *lifecycle.State, change *lifecycle.Change) (outcome, error) {
	if change.Next == nil || change.Kind == lifecycle.Unsealed {
		return outcome{state: change.Next}, nil
	}
	next, sealed, err := caller.Carrier.Seal(change.Kind, change.Next, old)
	if err != nil {
		return outcome{}, err
	}
	saved, err := t.Store.Save(caller.Context, persist.Revision{
		Session: persist.Session{State: next, Subject: change.Keys.Subject, LastUse: e.LastUse()},
		Kind:    change.Kind, Old: old, OldReadsOn: change.Ending.Err == nil, WritesLocal: change.Patch.WritesLocal(),
	})
	if err != nil {
		return outcome{}, err
	}

	made := outcome{state: saved}
	if saved.Revision == next.Revision {
		made.sealed = sealed
	}
	switch change.Kind {
	case lifecycle.Started:
		made.entry = newEntry(saved, change.Keys)
		made.entry.readAt.Store(caller.Now)
	case lifecycle.Renewed:
		made.entry = newEntry(saved, change.Keys)
		made.entry.readAt.Store(e.readAt.Load())
		made.entry.recovered = e.recovered
	}
	if caller.confirm != nil {
		made.displaced, err = caller.confirm(made.entry)
	}
	return made, err
}

// succeed ends the sessions that make way for a new ID, and then tells of that.
func (t *Table) succeed(caller *Caller, kind lifecycle.Kind, e *Entry, displaced []*Entry) {
	plain := &Caller{Context: caller.Context, Now: caller.Now, Client: caller.Client}
	for _, other := range displaced {
		_, _ = t.Commit(plain, other, lifecycle.End{Why: revocation.Displaced, Successor: e.keys.Subject})
	}
	for _, c := range caller.Replaces {
		if c.Entry != nil {
			_ = t.End(*plain, &c, lifecycle.End{Why: revocation.Replaced, Successor: e.keys.Subject}) // The login goes ahead even if it is another client's.
		}
	}
	switch kind {
	case lifecycle.Started:
		t.emit(Event{Kind: Created, Entry: e})
	case lifecycle.Renewed:
		t.emit(Event{Kind: Renewed, Entry: e})
	}
}

// End ends a session that the caller's client has presented, if it is that client's.
func (t *Table) End(caller Caller, c *Candidate, end lifecycle.End) error {
	caller.Client.Device = c.Shown.Device
	end.Presented = c.State
	_, err := t.Commit(&caller, c.Entry, end)
	return err
}
