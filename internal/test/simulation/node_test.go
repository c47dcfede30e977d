package simulation

import (
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing/synctest"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// A node is a real Manager, beside the model's view of it.
type node struct {
	view
	world     *world
	number    int
	manager   *reseal.Manager
	keys      *keys.Ring
	written   instant // when its key file was
	link      *link
	inbox     []message // published by others, and not delivered yet
	evictions uint64
}

func (n *node) now() instant     { return n.world.now() + n.world.clocks[n.number] }
func (n *node) clock() time.Time { return epoch.Add(n.now()) }
func (n *node) path() string     { return filepath.Join(n.world.dir, fmt.Sprint(n.number, ".keys")) }

func (n *node) writeKeys(list []int) {
	n.written = n.now()
	n.world.must(os.WriteFile(n.path(), keyFile(list), 0o600))
	n.world.must(os.Chtimes(n.path(), n.clock(), n.clock()))
}

// receiveKeys gives the node the operator's current key file.
func (n *node) receiveKeys() {
	n.writeKeys(n.world.keys)
	n.world.must(n.keys.Reload())
	n.ring.replace(n.world.keys, n.now())
	n.doubt(func(i *id, _ *memory) bool { return !n.ring.has(i.key) })
}

// start starts the node with no memory, and the key file that it has.
func (n *node) start(list []int) {
	w := n.world
	var err error
	n.keys, err = keys.Watch(n.path(), keys.WithClock(n.clock), keys.WithPollInterval(1000*time.Hour),
		keys.WithLogger(slog.New(slog.DiscardHandler)))
	w.must(err)
	n.view = view{ring: startRing(list, n.written), memories: map[*id]*memory{}}
	n.link, n.inbox, n.evictions = &link{}, nil, 0

	config := w.config()
	config.Keys, config.Now = n.keys, n.clock
	if w.sharing {
		for _, m := range w.published {
			n.link.backlog = append(n.link.backlog, m.wire...)
			n.records = append(n.records, m.record)
		}
		config.Sharing.Stores = []store.Revocations{n.link}
	}
	n.manager, err = reseal.New(config)
	w.must(err)
}

func (n *node) stop() {
	if n.manager != nil {
		n.world.must(n.manager.Close())
	}
	if n.keys != nil {
		n.world.must(n.keys.Close())
	}
	n.manager, n.keys = nil, nil
}

// noteEvictions learns that the cache has made room, but not at whose cost.
func (n *node) noteEvictions() {
	if len(n.memories) < n.world.cacheSize {
		return
	}
	if count := n.manager.Stats().Evictions; count != n.evictions {
		n.evictions = count
		n.world.tally.add("event: eviction")
		n.doubt(func(*id, *memory) bool { return true })
	}
}

// learn gives the model's node a record. It may then drop what the record covers.
func (n *node) learn(r *record) {
	if slices.Contains(n.records, r) {
		return
	}
	n.records = append(n.records, r)
	n.doubt(func(i *id, _ *memory) bool { return n.world.covers(r, i, n.now()) != no })
}

// revoke notes the records that the node has just made, and posts to the other
// nodes what it has published for each.
func (n *node) revoke(records ...*record) {
	w := n.world
	for _, r := range records {
		r.step, r.at = w.step, n.now()
		n.learn(r)
	}
	if !w.sharing {
		return
	}
	synctest.Wait()
	sent := n.link.sent
	n.link.sent = nil
	for _, r := range records {
		m := message{record: r}
		sent = slices.DeleteFunc(sent, func(wire revocation.Record) bool {
			own := r.isSentAs(wire)
			if own {
				m.wire = append(m.wire, wire)
			}
			return own
		})
		if r.kind == bindsDevice && r.made == maybe {
			r.made = known(len(m.wire) > 0)
		}
		if len(m.wire) == 0 && (r.redundant || r.witnessed) {
			continue
		}
		w.published = append(w.published, m)
		for _, other := range w.nodes {
			if other != n {
				other.inbox = append(other.inbox, m)
			}
		}
	}
	if len(sent) > 0 {
		w.fail("node %d published records that the step does not call for: %+v", n.number, sent)
	}
}

// isSentAs reports whether a published record stands for r. docs/format.md has the keys.
func (r *record) isSentAs(wire revocation.Record) bool {
	if wire.Kind != revocation.Renewed && wire.Kind != revocation.Locked {
		return !slices.Contains([]recordKind{endsID, locksID, bindsDevice, bindsAddress}, r.kind)
	}
	if r.login == nil {
		return false
	}
	handle, _ := hex.DecodeString(r.login.handle)
	session := revocation.NewScope("default").Keys(r.login.issuer, r.login.subject, "", [16]byte(handle)).Session
	switch r.kind {
	case endsID:
		return wire.Key == session && wire.Kind == revocation.Renewed && wire.Mark == int64(r.generation)
	case locksID:
		return (wire.Key == session || wire.Key == session.Lock()) && wire.Kind == revocation.Locked && wire.Mark == int64(r.generation)
	case bindsDevice:
		return wire.Key == session.Binding()
	case bindsAddress:
		session[len(session)-1] ^= map[bool]byte{true: 3, false: 4}[r.claim.address.Is4()]
		return wire.Key == session
	}
	return false
}

func (n *node) deliver(m message) {
	n.world.log("node %d gets the %s of step %d", n.number, m.record.kind, m.record.step)
	n.link.replica.Add(m.wire)
	n.learn(m.record)
}

// A message is a record of the model's, with what the node published for it.
type message struct {
	record *record
	wire   []revocation.Record
}

// A link is one node's end of a back end that moves records only when told to.
// The simulation touches it only while the node's goroutines are blocked.
type link struct {
	backlog []revocation.Record
	sent    []revocation.Record
	replica store.Replica
}

func (l *link) Publish(_ context.Context, records []revocation.Record) error {
	l.sent = append(l.sent, records...)
	return nil
}

func (l *link) Follow(ctx context.Context, r store.Replica) error {
	l.replica = r
	r.Add(l.backlog)
	r.Synced()
	r.Loaded()
	<-ctx.Done()
	return nil
}
