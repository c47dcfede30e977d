package node

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/persist"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// longestPause is that between two counts of a login that waits for a rival. All
// its pauses together are about twice as long.
const longestPause = 512 * time.Millisecond

// A Limit is a Committer that bounds the sessions of each subject.
type Limit struct {
	Table     *Table
	Sessions  int
	EndOldest bool

	mu    sync.Mutex
	turns map[revocation.Key]*subjectTurn
}

// A subjectTurn is held while one of a subject's sessions gets an ID.
type subjectTurn struct {
	sync.Mutex
	takers int // under the Limit's mutex
}

// Commit implements [Committer].
func (l *Limit) Commit(caller *Caller, e *Entry, op lifecycle.Operation) (*Entry, error) {
	switch op := op.(type) {
	case lifecycle.Login:
		if l.Table.Rules.Listed(op.Draft) {
			return l.login(*caller, op)
		}
	case lifecycle.Renew:
		if !l.Table.Store.Keeps(e.State()) {
			defer l.takeTurn(e.keys.Subject)() // for a moment the index has neither ID
		}
	}
	return l.Table.Commit(caller, e, op)
}

func (l *Limit) takeTurn(subject revocation.Key) (release func()) {
	l.mu.Lock()
	if l.turns == nil {
		l.turns = map[revocation.Key]*subjectTurn{}
	}
	turn := cmp.Or(l.turns[subject], new(subjectTurn))
	l.turns[subject] = turn
	turn.takers++
	l.mu.Unlock()
	turn.Lock()
	return func() {
		turn.Unlock()
		l.mu.Lock()
		defer l.mu.Unlock()
		if turn.takers--; turn.takers == 0 {
			delete(l.turns, subject)
		}
	}
}

// login counts before the new session is stored and, with a database, again
// after, since two nodes may count at the same moment. The last to store sees all
// the others, so the limit is never passed.
func (l *Limit) login(caller Caller, op lifecycle.Login) (*Entry, error) {
	t := l.Table
	subject := t.node.Revoked.Subject(op.Draft.Issuer, op.Draft.Subject)
	defer l.takeTurn(subject)()

	first, err := l.count(&caller, subject, op.Draft)
	if err != nil {
		return nil, err
	}
	surplus, err := l.surplus(first)
	if err != nil {
		return nil, err
	}
	for _, other := range slices.Concat(first.idle, first.live, first.presented) {
		if op.Beside = append(op.Beside, other.State().Handle); t.Store.Keeps(other.State()) {
			op.After = append(op.After, other.State()) // it may be a rival, and both must rank the two alike
		}
	}
	op.Displaces = len(surplus)+len(first.presented) > 0 || op.Displaces
	for _, other := range first.presented {
		caller.Replaces = append(slices.Clip(caller.Replaces), Candidate{Entry: t.cachedCopy(other)})
	}
	caller.confirm = func(e *Entry) ([]*Entry, error) {
		if t.Store.Keeps(e.State()) {
			if surplus, err = l.recount(&caller, e, first); err != nil {
				t.Store.EndNow(caller.Context, e.State())
			}
		}
		for i, other := range surplus {
			surplus[i] = t.cachedCopy(other)
		}
		return surplus, err
	}
	return t.Commit(&caller, nil, op)
}

// recount settles a race with logins on other nodes, the rivals. All nodes rank
// rivals alike. Under EndOldest the earlier gives way, or each would end the other.
// Otherwise the later gives way, and the earlier waits for that. It waits in vain
// if the later has not seen it, and so has succeeded.
func (l *Limit) recount(caller *Caller, e *Entry, first census) ([]*Entry, error) {
	isRival := func(other *Entry) bool {
		return !slices.ContainsFunc(slices.Concat(first.idle, first.live), func(c *Entry) bool { return c.keys.Session == other.keys.Session })
	}
	isLaterRival := func(other *Entry) bool { return isRival(other) && e.State().Precedes(other.State()) }
	for pause := time.Millisecond; ; pause *= 2 {
		c, err := l.count(caller, e.keys.Subject, e.State())
		if err != nil {
			return nil, err
		}
		if !c.stored && slices.ContainsFunc(c.live, isRival) {
			return nil, lifecycle.ErrTooManySessions // a rival has displaced it already
		} else if !c.stored {
			return nil, refusal.ErrStoreDown // other nodes would not count it
		}
		surplus, err := l.surplus(c)
		if err == nil && slices.ContainsFunc(surplus, func(other *Entry) bool { return isLaterRival(other) || other.keys.Session == e.keys.Session }) {
			return nil, lifecycle.ErrTooManySessions
		} else if err == nil {
			return surplus, nil
		}
		// Of two who wait for a third, the later gives up first.
		ahead := slices.DeleteFunc(c.live, isLaterRival)
		if len(ahead) >= l.Sessions || pause > longestPause>>min(max(len(ahead)-len(first.live), 0), 3) {
			return nil, err
		}
		time.Sleep(pause)
	}
}

// A census is the sessions that a new login would stand beside, oldest first.
type census struct {
	live []*Entry
	// idle are those that timed out so recently that another node may know of a
	// later use than the database does.
	idle []*Entry
	// presented are those whose ID the client has shown, and that the login replaces.
	presented []*Entry
	stored    bool // the database has the new login
}

func (l *Limit) count(caller *Caller, subject revocation.Key, login *lifecycle.State) (c census, err error) {
	t := l.Table
	others, rows, err := t.gather(caller.Context, subject, MaxRows, caller.Now)
	if err != nil {
		return c, err
	}
	now := t.node.Now() // or a rival that began meanwhile could seem to be from the future
	c.stored = slices.ContainsFunc(rows, func(row persist.Session) bool { return row.IDHash == login.IDHash })

	slices.SortFunc(others, byAge)
	for _, other := range others {
		st := other.State()
		presented := slices.ContainsFunc(caller.Replaces, func(p Candidate) bool {
			return p.Entry != nil && p.Entry.keys.Session == other.keys.Session || recovery.HashID(p.ID) == st.IDHash
		})
		switch err := t.Check(other, now); {
		case st.IDHash == login.IDHash:
		case presented:
			c.presented = append(c.presented, other)
		case err == nil || errors.Is(err, refusal.ErrLocked):
			c.live = append(c.live, other)
		case errors.Is(err, refusal.ErrIdle) && t.Store.Keeps(st) &&
			now < t.Rules.Deadline(st, other.LastUse())+t.Rules.RefreshInterval(st)+t.Rules.StoreLag:
			c.idle = append(c.idle, other)
		}
	}
	return c, nil
}

// surplus returns the sessions that must end to make room for one more.
func (l *Limit) surplus(c census) ([]*Entry, error) {
	if len(c.live) >= l.Sessions && !l.EndOldest {
		return nil, lifecycle.ErrTooManySessions
	}
	all := slices.Concat(c.idle, c.live)
	return all[:max(len(all)+1-l.Sessions, 0)], nil
}

// byAge is an order that all nodes agree on.
func byAge(a, b *Entry) int {
	x, y := a.State(), b.State()
	return cmp.Or(cmp.Compare(x.Created, y.Created), bytes.Compare(x.Handle[:], y.Handle[:]))
}
