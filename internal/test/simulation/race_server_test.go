package simulation

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"iter"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

// A server is one node of a race, from its start until it stops.
type server struct {
	number  int
	manager *reseal.Manager
	link    link
	records int // how many of the published ones it has got
	stopped bool

	// busy is the request that is inside a call of Reseal's. No other runs on this
	// node meanwhile, since synctest cannot wait for one that is blocked on a mutex.
	busy *flight

	mu       sync.Mutex
	waiting  []chan struct{} // calls to the store from the background
	yielders []yielder
	ungated  bool
	ends     []reseal.Event // the certain ones that the race has yet to look at
}

func (w *race) startServer(number int) *server {
	n := &server{number: number, records: len(w.published)}
	n.link.backlog = w.published
	c := w.config(&gatedStore{gatedLink{&n.link, n}, w.rows})
	ahead := w.skew * time.Duration(number%2)
	c.Keys, c.Now = w.ring, func() time.Time {
		name, isBackground := backgroundName()
		if isBackground {
			n.yield(name)
		}
		return epoch.Add(w.now() + ahead)
	}
	c.Unauthorized = func(_ http.ResponseWriter, r *http.Request, err error) { flightOf(r.Context()).denial = err }
	if w.events {
		c.OnEvent = n.noteEnd
	}
	var err error
	if n.manager, err = reseal.New(c); err != nil {
		panic(err)
	}
	return n
}

func (n *server) noteEnd(e reseal.Event) {
	if e.Kind == reseal.Ended && !e.Uncertain && !e.Session.Anonymous() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.ends = append(n.ends, e)
	}
}

func (n *server) takeEnds() []reseal.Event {
	n.mu.Lock()
	defer n.mu.Unlock()
	ends := n.ends
	n.ends = nil
	return ends
}

// waitingCalls returns how many of the background's calls to the store are held up.
func (n *server) waitingCalls() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.waiting)
}

// admitCall lets one of them go on.
func (n *server) admitCall(i int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	close(n.waiting[i])
	n.waiting = slices.Delete(n.waiting, i, i+1)
}

// stop lets the node write what it has queued, as a shutdown does.
func (n *server) stop() error {
	n.ungate()
	n.stopped = true
	return n.manager.Close()
}

// ungate lets the background's calls pass at once.
func (n *server) ungate() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, turn := range n.waiting {
		close(turn)
	}
	n.waiting, n.ungated = nil, true
}

// await holds up a call to the store until the race lets it go on.
func (n *server) await(ctx context.Context, call string) error {
	if f := flightOf(ctx); f != nil {
		f.awaitStore(call)
		if f.storeFails {
			f.race.tally.add("event: failure of the store")
			f.race.afterOutage = true
			return errStoreDown
		}
		return nil
	}
	turn := make(chan struct{})
	n.mu.Lock()
	if n.ungated {
		close(turn)
	} else {
		n.waiting = append(n.waiting, turn)
	}
	n.mu.Unlock()
	<-turn
	return nil
}

var errStoreDown = errors.New("the store is down")

// A gatedLink takes records only once the handler that made them is blocked. Otherwise
// chance would decide whether a cancelled request finds them shared.
type gatedLink struct {
	*link
	node *server
}

func (l gatedLink) Publish(ctx context.Context, records []revocation.Record) error {
	l.node.yield(publisher)
	return l.link.Publish(ctx, records)
}

// A gatedStore is one node's connection to a database, whose calls take turns and
// fail as the race says. It orders by ID the rows that a store may give in any order.
type gatedStore struct {
	gatedLink
	rows store.Sessions
}

func (s *gatedStore) Save(ctx context.Context, rows []store.Row) error {
	err := s.node.await(ctx, "saves")
	if err != nil {
		return err
	}
	return s.rows.Save(ctx, rows)
}

func (s *gatedStore) Load(ctx context.Context, id [16]byte) (store.Row, error) {
	err := s.node.await(ctx, "loads")
	if err != nil {
		return store.Row{}, err
	}
	return s.rows.Load(ctx, id)
}

func (s *gatedStore) List(ctx context.Context, subject revocation.Key, limit int) ([]store.Row, error) {
	err := s.node.await(ctx, "lists")
	if err != nil {
		return nil, err
	}
	rows, err := s.rows.List(ctx, subject, limit)
	slices.SortFunc(rows, func(a, b store.Row) int { return cmp.Or(cmp.Compare(b.Expires, a.Expires), byID(a, b)) })
	return rows, err
}

func (s *gatedStore) All(ctx context.Context) iter.Seq2[store.Row, error] {
	return func(yield func(store.Row, error) bool) {
		for _, row := range sortedRows(ctx, s.rows) {
			if !yield(row, nil) {
				return
			}
		}
	}
}

func sortedRows(ctx context.Context, db store.Sessions) (rows []store.Row) {
	for row, err := range db.All(ctx) {
		if err != nil {
			panic(err)
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, byID)
	return rows
}

func byID(a, b store.Row) int { return bytes.Compare(a.ID[:], b.ID[:]) }
