package node

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/core/refusal"
)

// The kinds of event, as package reseal documents them.
const (
	Created   = "created"
	Recovered = "recovered"
	Loaded    = "loaded"
	Renewed   = "renewed"
	Bound     = lifecycle.BoundEvent
	Refused   = "refused"
	Ended     = "ended"
)

// An Event is what happened to a session.
type Event struct {
	Kind             string
	Entry            *Entry // nil if a refused request had no authentic session
	lifecycle.Ending        // of a refusal, only the Err
	Address          netip.Addr
}

// Refuse counts a refusal, and tells the hook.
func (t *Table) Refuse(e *Entry, err error, client netip.Addr) {
	t.emit(Event{Kind: Refused, Entry: e, Ending: lifecycle.Ending{Err: err}, Address: client})
}

func (t *Table) emit(event Event) {
	switch event.Kind {
	case Refused:
		t.Counts.Refusals.add(refusal.Reason(event.Err))
	case Ended:
		t.Counts.Ends.add(event.How)
	default:
		t.Counts.Events.add(event.Kind)
	}
	if t.node.events != nil {
		t.node.events.push(event, event.Kind == Refused || t.Rules.Anonymous)
	}
}

// DroppedEvents returns how many events the hook has missed.
func (n *Node) DroppedEvents() uint64 {
	if n.events == nil {
		return 0
	}
	return n.events.dropped.Load()
}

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
	ev.log.Log(slog.LevelWarn, "reseal: OnEvent is too slow, and missed an event", slog.String("kind", event.Kind))
}

// backedUp tells the reaper to wait, rather than have its events dropped.
func (ev *events) backedUp() bool { return ev != nil && len(ev.queue) > maxEvents/2 }

func (ev *events) close() {
	if ev != nil {
		ev.closing()
		<-ev.done
	}
}
