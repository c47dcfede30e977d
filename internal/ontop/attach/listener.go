package attach

import (
	"runtime"
	"slices"
	"sync"
	"weak"

	"github.com/reseal-go/reseal"
)

// A Listener has attached state to virtual sessions.
type Listener interface {
	// Release removes from notes the state of the sessions that have ended.
	Release(notes Notes, ended Filter)
}

// listeners are found by Manager, since a session can end in a request that never
// passes the listener, or in none. A list is never changed in place.
var listeners = struct {
	sync.RWMutex
	of map[weak.Pointer[reseal.Manager]][]Listener
}{of: map[weak.Pointer[reseal.Manager]][]Listener{}}

// Listen adds l, which must be comparable, to the listeners of m, unless it is
// among them. It stays there until [Leave], or until m is collected.
func Listen(m *reseal.Manager, l Listener) {
	key := weak.Make(m)
	listeners.Lock()
	defer listeners.Unlock()
	list, known := listeners.of[key]
	if !known {
		runtime.AddCleanup(m, forget, key)
	}
	if !slices.Contains(list, l) {
		listeners.of[key] = append(slices.Clip(list), l)
	}
}

func forget(key weak.Pointer[reseal.Manager]) {
	listeners.Lock()
	defer listeners.Unlock()
	delete(listeners.of, key)
}

// Leave removes l from the listeners of every Manager.
func Leave(l Listener) {
	listeners.Lock()
	defer listeners.Unlock()
	for key, list := range listeners.of {
		listeners.of[key] = slices.DeleteFunc(slices.Clone(list), func(other Listener) bool { return other == l })
	}
}

// Release calls the listeners of m.
func Release(m *reseal.Manager, notes Notes, ended Filter) {
	listeners.RLock()
	list := listeners.of[weak.Make(m)]
	listeners.RUnlock()
	for _, l := range list {
		l.Release(notes, ended)
	}
}
