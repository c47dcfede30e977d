package simulation

import (
	"cmp"
	"runtime"
	"slices"
	"strings"
	"testing/synctest"
)

// A seed decides a race only if no two goroutines act at once. But a handler wakes its
// node's background, and several timers can fire at one instant. So a background
// goroutine yields before it reads the clock or publishes records, and the race resumes
// one at a time, in an order that does not depend on which came first.

// A yielder is a background goroutine that waits for all others to block.
type yielder struct {
	name string
	turn chan struct{}
}

// publisher sorts before every other name, since a handler may be waiting for it.
const publisher = ""

func (n *server) yield(name string) {
	turn := make(chan struct{})
	n.mu.Lock()
	if n.ungated {
		close(turn)
	} else {
		n.yielders = append(n.yielders, yielder{name, turn})
	}
	n.mu.Unlock()
	<-turn
}

// resumeYielder lets the first by name go on, and reports whether there was one.
func (n *server) resumeYielder() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.yielders) == 0 {
		return false
	}
	slices.SortFunc(n.yielders, func(a, b yielder) int { return cmp.Compare(a.name, b.name) })
	close(n.yielders[0].turn)
	n.yielders = n.yielders[1:]
	return true
}

// quiesce returns when all goroutines are blocked, and none because it has yielded.
func (w *race) quiesce() {
	synctest.Wait()
	for _, n := range w.servers {
		for n.resumeYielder() {
			synctest.Wait()
		}
	}
}

// backgroundName names a goroutine by the functions that led to this function's caller.
// If one of them is the simulation's, as in a handler, it is no background goroutine.
func backgroundName() (name string, isBackground bool) {
	var stack [32]uintptr
	depth := runtime.Callers(3, stack[:])
	var functions []string
	for frames, more := runtime.CallersFrames(stack[:depth]), true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if strings.HasSuffix(frame.File, "_test.go") {
			return "", false
		}
		functions = append(functions, frame.Function)
	}
	return strings.Join(functions, " "), true
}
