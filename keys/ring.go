package keys

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
)

// ErrNoKey means that the ring is empty, so nothing can be sealed.
var ErrNoKey = errors.New("keys: no key to seal with; add one to the key file or ring")

// Ring holds the current keys. Make one with [Watch] or [NewRing]. It is safe for
// concurrent use, and reading it takes no lock.
type Ring struct {
	set          settings
	current      atomic.Pointer[schedule]
	reloadErrors atomic.Uint64
	file         *watcher // nil for a ring in memory

	mu       sync.Mutex // serializes changes
	departed []departure
}

// NewRing returns a ring that lives in memory and starts no goroutine. The list
// has 1 to 1,024 keys, oldest first, and its last key seals at once.
func NewRing(list []*Key, opts ...Option) (*Ring, error) {
	set, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	if len(list) == 0 {
		return nil, ErrNoKey
	}
	if err := checkList(list); err != nil {
		return nil, err
	}
	r := &Ring{set: set}
	r.current.Store(activeSchedule(distinct(list)))
	return r, nil
}

func checkList(list []*Key) error {
	if len(list) > maxKeys {
		return fmt.Errorf("keys: %w", errKeyCount)
	}
	for i, k := range list {
		if k == nil || k.material == nil {
			return fmt.Errorf("keys: list[%d] is not a key; make it with NewKey, Generate or Parse", i)
		}
	}
	return nil
}

// Replace sets the keys of a ring made by [NewRing]. Removals take effect at once,
// and new keys obey the activation delay. The list may be empty.
func (r *Ring) Replace(list []*Key) error {
	if r.file != nil {
		return errors.New("keys: this ring follows a file; edit the file instead of calling Replace")
	}
	if err := checkList(list); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.install(distinct(list))
	return nil
}

// install makes list the ring's keys. The caller holds r.mu.
func (r *Ring) install(list []*Key) {
	old := r.schedule()
	if old.holds(list) {
		return
	}
	var next *schedule
	next, r.departed = old.next(list, r.departed, r.set)
	r.current.Store(next)

	log := r.set.log.With("added", next.without(old.Snapshot), "removed", old.without(next.Snapshot),
		"keys", len(list), "fingerprint", next.fingerprint)
	if len(list) == 0 {
		log.Error("keys: no key is left; sessions and logins are refused until one is put back")
	} else {
		log.Info("keys: the ring changed")
	}
}

func (r *Ring) schedule() *schedule {
	if s := r.current.Load(); s != nil {
		return s
	}
	return noKeys
}

var noKeys = activeSchedule(nil)

// Snapshot returns the current keys with one atomic load. The pointer changes only
// when the keys, their labels or their order do, so it can index a cache of subkeys.
func (r *Ring) Snapshot() *Snapshot { return r.schedule().Snapshot }

// Sealing returns the key for new sessions: the newest whose activation delay has
// passed or, if there is none, the one that has waited longest. It returns
// [ErrNoKey] if the ring is empty, and does not allocate.
func (r *Ring) Sealing() (*Key, error) {
	s := r.schedule()
	if len(s.keys) == 0 {
		return nil, ErrNoKey
	}
	return s.keys[s.sealing(r.set.now())], nil
}

// String gives the number of keys and their fingerprint.
func (r *Ring) String() string {
	s := r.Snapshot()
	return fmt.Sprintf("ring %s (keys: %d)", s.fingerprint, len(s.keys))
}

// Format prints [Ring.String] for every verb.
func (r *Ring) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, r.String()) }

// LogValue logs [Ring.String].
func (r *Ring) LogValue() slog.Value { return slog.StringValue(r.String()) }
