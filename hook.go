package reseal

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/ratelog"
)

const (
	maxEvents = 1 << 16
	maxCheap  = 1 << 10 // of those that any client can cause
)

// events carries events to the hook. It is nil without one.
type events struct {
	hook    func(Event)
	log     *ratelog.Logger
	queue   chan Event
	closing func()
	done    chan struct{}
	dropped atomic.Uint64
}

func startEvents(hook func(Event), log *ratelog.Logger) *events {
	if hook == nil {
		return nil
	}
	stop := make(chan struct{})
	ev := &events{
		hook: hook, log: log, queue: make(chan Event, maxEvents),
		closing: sync.OnceFunc(func() { close(stop) }), done: make(chan struct{}),
	}
	go ev.run(stop)
	return ev
}

func (ev *events) run(stop <-chan struct{}) {
	defer close(ev.done)
	for {
		select {
		case event := <-ev.queue:
			ev.deliver(event)
		case <-stop:
			for range len(ev.queue) {
				ev.deliver(<-ev.queue)
			}
			return
		}
	}
}

// deliver survives a panic, as net/http does for a handler.
func (ev *events) deliver(event Event) {
	defer func() {
		if p := recover(); p != nil {
			ev.log.Log(slog.LevelError, "reseal: OnEvent panicked", slog.String("panic", fmt.Sprint(p)))
		}
	}()
	ev.hook(event)
}

func (ev *events) push(event Event, cheap bool) {
	if !cheap || len(ev.queue) < maxCheap {
		select {
		case ev.queue <- event:
			return
		default:
		}
	}
	ev.dropped.Add(1)
	ev.log.Log(slog.LevelWarn, "reseal: OnEvent is too slow, and missed an event", slog.String("kind", string(event.Kind)))
}

// backedUp tells the reaper to wait, rather than have its events dropped.
func (ev *events) backedUp() bool { return ev != nil && len(ev.queue) > maxEvents/2 }

func (ev *events) close() {
	if ev != nil {
		ev.closing()
		<-ev.done
	}
}
