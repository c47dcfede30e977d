package virtual

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// bound is the keeper of sessions that live in a note of their parent.
type bound struct {
	*Manager
	note   string
	group  group
	census *census // nil without Config.Total

	// Requests that start sessions take turns by parent, so that the first
	// requests of one session do not each claim a place in the census.
	turns [64]sync.Mutex
	seed  maphash.Seed
}

func newBound(v *Manager, name string) *bound {
	// The note is named for the identifiers too, so Managers keep apart by default.
	note := "virtual/" + name + "/" + v.fingerprint()
	k := &bound{Manager: v, note: note, group: newGroup(note), seed: maphash.MakeSeed()}
	if v.total.Sessions > 0 {
		k.census = newCensus(v.m, v.total)
	}
	v.m.MergeNote(k.note, splitFamily, joinFamily)
	return k
}

// check returns why a record that is still in the note has ended, or nil.
func (k *bound) check(r record, idle, now int64) error {
	if r.deadline(idle) <= now {
		return reseal.ErrIdle
	}
	if k.census.displaced(r.handle) {
		return reseal.ErrRevoked
	}
	return nil
}

// living returns the sessions of a parent that have not ended.
func (k *bound) living(parent *reseal.Session) family {
	f, idle, now := decodeFamily(parent.Note(k.note), parent.Handle()), k.timeout(parent), k.now()
	f.drop(func(r record) bool { return k.check(r, idle, now) != nil })
	return f
}

// update changes the living sessions of a parent, and drops the others.
func (k *bound) update(parent *reseal.Session, change func(*family) error) error {
	var f family
	var before []record
	idle, now := k.timeout(parent), k.now()
	err := parent.UpdateNote(k.note, func(values []string) ([]string, error) {
		f = decodeFamily(values, parent.Handle())
		before = slices.Clone(f.records)
		f.drop(func(r record) bool { return k.check(r, idle, now) != nil })
		if err := change(&f); err != nil {
			return nil, err
		}
		return f.encode(), nil
	})
	if err != nil {
		return err
	}
	if dropped := slices.DeleteFunc(before, func(r record) bool { return f.named(r.handle) != nil }); len(dropped) > 0 {
		k.census.leave(dropped...)
		attach.Release(k.m, parent, k.endedIn(parent))
	}
	return nil
}

// endedIn returns the filter for a parent's notes. It also finds the sessions that
// have ended on a node that did not release their state.
func (k *bound) endedIn(parent *reseal.Session) attach.Filter {
	return func(owners []string) []string {
		f, living := k.living(parent), map[string]bool{}
		for _, r := range f.records {
			for _, owner := range k.owners(f, r) {
				living[owner] = true
			}
		}
		return k.group.ended(owners, func(owner string) bool { return living[owner] })
	}
}

// owners returns the owner of a record, and then those of its twins.
func (k *bound) owners(f family, r record) []string {
	owners := []string{k.group.owner(r.handle)}
	for _, twin := range f.twins {
		if twin.id == r.id {
			owners = append(owners, k.group.owner(twin.handle))
		}
	}
	return owners
}

func (k *bound) room(ctx context.Context) error {
	parent, err := k.parentOf(ctx)
	if err != nil {
		return err
	}
	var yielding *record
	if parent != nil {
		if yielding, err = k.roomIn(k.living(parent)); err != nil {
			return err
		}
	}
	return k.census.room(yielding)
}

// roomIn checks the limit per parent, and returns the session that would have to end, if any.
func (k *bound) roomIn(f family) (*record, error) {
	switch {
	case len(f.records) < k.perParent.Sessions:
		return nil, nil
	case k.perParent.Action == EndOldest:
		return &f.records[0], nil
	}
	return nil, errPerParent
}

func (k *bound) open(ctx context.Context, frame []byte, draft *record) (place, record, error) {
	parent, err := k.parentOf(ctx)
	if parent == nil && err == nil {
		if err = k.census.room(nil); err == nil { // a request that is turned away starts no parent
			parent, err = k.m.StartAnonymous(ctx)
		}
	}
	if err != nil {
		return nil, record{}, err
	}
	f := k.living(parent)
	if f.selected(frame) == nil {
		turn := &k.turns[maphash.String(k.seed, parent.Handle())%uint64(len(k.turns))]
		turn.Lock()
		defer turn.Unlock()
		f = k.living(parent)
	}
	var r record
	if found := f.selected(frame); found != nil {
		r, err = k.resume(ctx, parent, *found, draft)
	} else {
		r, err = k.start(ctx, parent, f, frame, draft)
	}
	if err != nil {
		return nil, record{}, err
	}
	k.census.trim()
	return inParent{k, parent, r.handle}, r, nil
}

// resume notes the use of a session, in the cookie at most once per tenth of its timeout.
func (k *bound) resume(ctx context.Context, parent *reseal.Session, r record, draft *record) (record, error) {
	idle, now := k.timeout(parent), k.now()
	due := func(r record) bool { return idle > 0 && now-r.lastUse >= idle/10 }
	touch := due(r) && !k.m.Passive(ctx)
	if touch {
		r.lastUse = now
	}
	if err := k.census.enter(ctx, parent, r.handle, r.deadline(idle), nil); err != nil {
		return r, err
	}
	p := inParent{k, parent, r.handle}
	if touch {
		// A parent that can only be read, as just after a step-up, still serves
		// its sessions. The next request notes the use.
		_ = p.update(func(_ *family, r *record) error {
			if due(*r) {
				r.lastUse = now
			}
			return nil
		})
	}
	if draft != nil {
		return r, p.apply(draft.own.decode())
	}
	return r, nil
}

// start adds a session to a parent, whose sessions were seen. If it fails, none has ended.
func (k *bound) start(ctx context.Context, parent *reseal.Session, seen family, frame []byte, draft *record) (record, error) {
	yielding, err := k.roomIn(seen)
	if err != nil {
		return record{}, err
	}
	r := begin(draft, [16]byte{}, k.now())
	if err := k.census.enter(ctx, parent, r.handle, r.deadline(k.timeout(parent)), yielding); err != nil {
		return r, err
	}
	// Only sealing tells whether the cookies have room, so keep ever fewer until they do.
	for keep := min(len(seen.records), k.perParent.Sessions-1); ; keep-- {
		err = k.update(parent, func(f *family) error {
			r.id = keyedID(f.key, frame)
			if f.selected(frame) != nil { // another node's has come between
				f.twins = append(f.twins, r)
				return nil
			}
			f.twins = slices.DeleteFunc(f.twins, func(twin record) bool { return twin.id == r.id }) // of one that has ended
			if _, err := k.roomIn(*f); err != nil {
				return err
			}
			if k.perParent.Action == EndOldest {
				f.records = f.records[max(0, len(f.records)-keep):]
			}
			f.records = append(f.records, r)
			return nil
		})
		if !errors.Is(err, reseal.ErrTooLarge) {
			break
		}
		if keep == 0 || k.perParent.Action != EndOldest {
			err = errors.Join(errPerParent, err)
			break
		}
	}
	if err != nil {
		k.census.leave(r)
	}
	return r, err
}

// inParent is the place of a bound session.
type inParent struct {
	k       *bound
	session *reseal.Session
	handle  [16]byte
}

func (p inParent) parent() *reseal.Session { return p.session }

func (p inParent) load() (record, error) {
	f := decodeFamily(p.session.Note(p.k.note), p.session.Handle())
	r := f.named(p.handle)
	if r == nil {
		return record{}, cmp.Or(p.session.Err(), reseal.ErrRevoked)
	}
	return *r, cmp.Or(p.session.Err(), p.k.check(*r, p.k.timeout(p.session), p.k.now()))
}

func (p inParent) update(change func(*family, *record) error) error {
	if _, err := p.load(); err != nil {
		return err
	}
	return p.k.update(p.session, func(f *family) error {
		if r := f.named(p.handle); r != nil {
			return change(f, r)
		}
		return reseal.ErrRevoked
	})
}

func (p inParent) attachments() (attach.Place, error) {
	f := p.k.living(p.session)
	r := f.named(p.handle)
	if r == nil {
		return attach.Place{}, reseal.ErrRevoked
	}
	return attach.Place{Notes: p.session, Owners: p.k.owners(f, *r), Key: string(r.id[:]), Ended: p.k.endedIn(p.session)}, nil
}

func (p inParent) apply(c changes) error {
	return p.update(func(_ *family, r *record) error { return r.apply(c, p.k.inherit) })
}

func (p inParent) move(frame []byte) error {
	return p.update(func(f *family, r *record) error {
		id := keyedID(f.key, frame)
		handle := r.handle
		f.twins = slices.DeleteFunc(f.twins, func(twin record) bool { return twin.id == id })
		for i := range f.twins {
			if f.twins[i].id == r.id {
				f.twins[i].id = id
			}
		}
		r.id = id
		f.drop(func(other record) bool { return other.id == id && other.handle != handle })
		return nil
	})
}

func (p inParent) end() error {
	return p.update(func(f *family, r *record) error {
		id := r.id
		f.drop(func(other record) bool { return other.id == id })
		return nil
	})
}
