package storetest

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// patience is how long to wait for something that must happen, on a loaded machine.
const patience = time.Minute

// A Replica is a [store.Replica] that keeps every distinct record that it is
// given, expired or not. The zero value is empty and ready. Methods that take a
// [testing.TB] fail it after waiting a minute; call them from its goroutine.
type Replica struct {
	mu       sync.Mutex
	records  map[revocation.Record]int // the order of arrival, from 0
	changed  chan struct{}             // nil while nobody waits
	loaded   bool
	atLoad   int // the number of records when Loaded was first called
	syncs    int
	failures int
	failure  error
}

var _ store.Replica = (*Replica)(nil)

func (r *Replica) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	if r.changed != nil {
		close(r.changed)
		r.changed = nil
	}
}

// await reports whether done, which runs under the lock, became true in time.
func (r *Replica) await(done func() bool) bool {
	deadline := time.After(patience)
	for {
		r.mu.Lock()
		if done() {
			r.mu.Unlock()
			return true
		}
		if r.changed == nil {
			r.changed = make(chan struct{})
		}
		changed := r.changed
		r.mu.Unlock()
		select {
		case <-changed:
		case <-deadline:
			return false
		}
	}
}

// Add implements [store.Replica].
func (r *Replica) Add(records []revocation.Record) {
	r.update(func() {
		if r.records == nil {
			r.records = map[revocation.Record]int{}
		}
		for _, record := range records {
			if _, ok := r.records[record]; !ok {
				r.records[record] = len(r.records)
			}
		}
	})
}

// All implements [store.Replica].
func (r *Replica) All() iter.Seq[revocation.Record] {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Values(slices.Collect(maps.Keys(r.records)))
}

// Loaded implements [store.Replica].
func (r *Replica) Loaded() {
	r.update(func() {
		if !r.loaded {
			r.loaded, r.atLoad = true, len(r.records)
		}
	})
}

// Synced implements [store.Replica].
func (r *Replica) Synced() { r.update(func() { r.syncs++ }) }

// Failed implements [store.Replica].
func (r *Replica) Failed(err error) { r.update(func() { r.failure, r.failures = err, r.failures+1 }) }

// Len returns the number of distinct records.
func (r *Replica) Len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.records)
}

// Has reports whether the replica was given a record.
func (r *Replica) Has(record revocation.Record) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, ok := r.records[record]
	return ok
}

// Syncs returns how often Synced was called.
func (r *Replica) Syncs() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.syncs
}

// Err returns what Failed was last given, or nil.
func (r *Replica) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failure
}

// Follow makes r follow a back end, and waits until it is loaded. It follows
// until the test ends or stop is called, which waits for the back end to return.
// It fails the test if the back end returns earlier.
func (r *Replica) Follow(t testing.TB, backEnd store.Revocations) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	var (
		returned, early bool
		err             error
	)
	r.update(func() { r.loaded = false })
	go func() {
		result := backEnd.Follow(ctx, r)
		r.update(func() { returned, early, err = true, r.loaded && ctx.Err() == nil, result })
	}()
	stop = sync.OnceFunc(func() {
		cancel()
		if !r.await(func() bool { return returned }) {
			t.Errorf("Follow did not return within %v of its context's end", patience)
		} else if early {
			t.Errorf("Follow returned after Loaded, before its context was done: %v", err)
		}
	})
	t.Cleanup(stop)
	var loaded bool
	if !r.await(func() bool { loaded = r.loaded; return loaded || returned }) {
		t.Fatalf("Follow did not call Loaded within %v", patience)
	}
	if !loaded {
		t.Fatalf("Follow returned before Loaded: %v", err)
	}
	return stop
}

// Wait waits until the replica has all of the records.
func (r *Replica) Wait(t testing.TB, records ...revocation.Record) {
	t.Helper()
	arrived := 0
	if !r.await(func() bool {
		for ; arrived < len(records); arrived++ {
			if _, ok := r.records[records[arrived]]; !ok {
				return false
			}
		}
		return true
	}) {
		t.Fatalf("record %d of %d did not arrive within %v: %+v (last failure: %v)", arrived+1, len(records), patience, records[arrived], r.Err())
	}
}

// WaitSynced waits for the next call of Synced.
func (r *Replica) WaitSynced(t testing.TB) {
	t.Helper()
	before := r.Syncs()
	if !r.await(func() bool { return r.syncs > before }) {
		t.Fatalf("Synced was not called within %v (last failure: %v)", patience, r.Err())
	}
}

// WaitFailed waits for the next call of Failed, and returns its error.
func (r *Replica) WaitFailed(t testing.TB) (err error) {
	t.Helper()
	var before int
	r.update(func() { before = r.failures })
	if !r.await(func() bool { err = r.failure; return r.failures > before }) {
		t.Fatalf("Failed was not called within %v", patience)
	}
	return err
}

// hadAtLoad reports whether a record came before Loaded.
func (r *Replica) hadAtLoad(record revocation.Record) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	order, ok := r.records[record]
	return ok && order < r.atLoad
}
