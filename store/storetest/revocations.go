package storetest

import (
	"context"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

type joinRevocations = func() store.Revocations

var revocationChecks = []check[store.Revocations]{
	{"an idle back end keeps saying that it is synced", staysSynced},
	{"every node's records reach every node", reachesEveryNode},
	{"every kind and field arrives unchanged", keepsFields},
	{"records with one key all arrive", keepsRecordsOfOneKey},
	{"a record may be published again from any node", acceptsDuplicates},
	{"empty and full batches arrive", carriesBatches},
	{"expired records do not hold up others", acceptsExpired},
	{"nodes that join among concurrent publishers miss nothing", leavesNoGap},
	{"records outlast their publisher", outlastsPublisher},
	{"revocation calls end with their context", endsWithContext},
}

type node struct {
	Replica
	backEnd store.Revocations
	stop    func()
}

func startNodes(t testing.TB, join joinRevocations, n int) []*node {
	t.Helper()
	nodes := make([]*node, n)
	for i := range nodes {
		nodes[i] = &node{backEnd: join()}
		nodes[i].stop = nodes[i].Follow(t, nodes[i].backEnd)
	}
	return nodes
}

func (n *node) publish(ctx context.Context, records ...revocation.Record) error {
	n.Add(records)
	return n.backEnd.Publish(ctx, slices.Clone(records))
}

// converge checks that the nodes get the records, that one which joins later
// has them before Loaded, and that no node has any but these and the optional ones.
func converge(t testing.TB, join joinRevocations, nodes []*node, records []revocation.Record, optional ...revocation.Record) {
	t.Helper()
	for _, n := range nodes {
		n.Wait(t, records...)
	}
	late := startNodes(t, join, 1)[0]
	for _, record := range records {
		if !late.hadAtLoad(record) {
			t.Fatalf("a node that joined late was loaded without %+v", record)
		}
	}
	var published Replica
	published.Add(slices.Concat(records, optional))
	for _, n := range append(slices.Clip(nodes), late) {
		for record := range n.All() {
			if !published.Has(record) {
				t.Fatalf("a node was given %+v, which nobody published", record)
			}
		}
	}
}

func staysSynced(t testing.TB, join joinRevocations) {
	nodes := startNodes(t, join, 2)
	for range 2 {
		for _, n := range nodes {
			n.WaitSynced(t)
		}
	}
	converge(t, join, nodes, nil)
}

func reachesEveryNode(t testing.TB, join joinRevocations) {
	nodes, records := startNodes(t, join, 5), Records(5)
	for i, n := range nodes {
		must(t, "Publish", n.publish(t.Context(), records[i]))
	}
	converge(t, join, nodes, records)
}

func keepsFields(t testing.TB, join joinRevocations) {
	records := []revocation.Record{
		{Kind: revocation.Logout, Expires: in(10 * time.Minute)},
		{Kind: revocation.Replaced, Expires: in(time.Hour)},
		{Kind: revocation.Displaced, Expires: in(24 * time.Hour)},
		{Kind: revocation.Renewed, Mark: math.MaxUint32, Grace: in(time.Minute), Expires: in(time.Hour)},
		{Kind: revocation.Locked, Mark: 1, Expires: in(time.Hour)},
		{Kind: revocation.Index, Mark: in(0), Expires: in(time.Hour)},
		{Kind: revocation.Subject, Mark: in(time.Second), Expires: in(30 * 24 * time.Hour)},
		{Kind: revocation.Everyone, Mark: in(-time.Second), Expires: in(400 * 24 * time.Hour)},
	}
	for i := range records {
		records[i].Key = awkwardKeys[i]
	}
	nodes := startNodes(t, join, 2)
	must(t, "Publish", nodes[0].publish(t.Context(), records...))
	converge(t, join, nodes, records)
}

func keepsRecordsOfOneKey(t testing.TB, join joinRevocations) {
	key, now, expires := randomKey(), in(0), in(time.Hour)
	shorter := revocation.Record{Kind: revocation.Logout, Key: key, Expires: expires - 1}
	records := []revocation.Record{
		{Kind: revocation.Renewed, Key: key, Mark: 1, Grace: now + 2, Expires: expires},
		{Kind: revocation.Renewed, Key: key, Mark: 1, Grace: now + 1, Expires: expires},
		{Kind: revocation.Locked, Key: key, Mark: 2, Expires: expires},
		{Kind: revocation.Locked, Key: key, Mark: 3, Expires: expires},
		{Kind: revocation.Displaced, Key: key, Expires: expires},
		{Kind: revocation.Logout, Key: key, Expires: expires},
		{Kind: revocation.Subject, Key: key, Mark: now, Expires: expires},
		{Kind: revocation.Subject, Key: key, Mark: now + 1, Expires: expires},
	}
	nodes := startNodes(t, join, 2)
	must(t, "Publish", nodes[0].publish(t.Context(), shorter))
	must(t, "Publish", nodes[0].publish(t.Context(), records[:3]...))
	for i, record := range records[3:] {
		must(t, "Publish", nodes[i%2].publish(t.Context(), record))
	}
	converge(t, join, nodes, records, shorter)
}

func acceptsDuplicates(t testing.TB, join joinRevocations) {
	nodes, r := startNodes(t, join, 3), Records(50)
	must(t, "Publish", nodes[0].publish(t.Context(), r[0], r[0], r[1]))
	must(t, "Publish", nodes[0].publish(t.Context(), r[0]))
	must(t, "Publish", nodes[1].publish(t.Context(), r[1], r[2]))
	inParallel(t, len(nodes), func(i int) error { return nodes[i].publish(t.Context(), rotated(r, 17*i)...) })()
	converge(t, join, nodes, r)
}

// rotated gives concurrent batches different orders, which invites a deadlock.
func rotated[T any](batch []T, by int) []T {
	by %= len(batch)
	return slices.Concat(batch[by:], batch[:by])
}

func carriesBatches(t testing.TB, join joinRevocations) {
	nodes, records := startNodes(t, join, 2), Records(3*store.MaxBatch+1)
	must(t, "Publish of nothing", nodes[0].publish(t.Context()))
	for batch := range slices.Chunk(records, store.MaxBatch) {
		must(t, "Publish", nodes[0].publish(t.Context(), batch...))
	}
	converge(t, join, nodes, records)
}

func acceptsExpired(t testing.TB, join joinRevocations) {
	nodes, records := startNodes(t, join, 2), Records(3)
	records[0].Expires, records[1].Expires = 1, in(-time.Hour)
	must(t, "Publish", nodes[0].publish(t.Context(), records[0]))
	must(t, "Publish", nodes[0].publish(t.Context(), records[1:]...))
	converge(t, join, nodes, records[2:], records[:2]...)
}

func leavesNoGap(t testing.TB, join joinRevocations) {
	const publishers, each = 6, 40
	nodes, records := startNodes(t, join, 3), Records(publishers*each)
	wait := inParallel(t, publishers, func(i int) error {
		for _, record := range records[i*each:][:each] {
			if err := nodes[i%len(nodes)].publish(t.Context(), record); err != nil {
				return err
			}
			time.Sleep(2 * time.Millisecond) // so that the joins fall among the records
		}
		return nil
	})
	joiners := startNodes(t, join, 3)
	wait()
	converge(t, join, slices.Concat(nodes, joiners), records)
}

func outlastsPublisher(t testing.TB, join joinRevocations) {
	nodes, records := startNodes(t, join, 3), Records(2)
	must(t, "Publish", nodes[2].publish(t.Context(), records[0]))
	nodes[0].Wait(t, records[0])
	nodes[2].stop()
	must(t, "Publish", nodes[0].publish(t.Context(), records[1]))
	converge(t, join, nodes[:2], records)
}

func endsWithContext(t testing.TB, join joinRevocations) {
	nodes, records := startNodes(t, join, 2), Records(2)
	acknowledged := records[1:]
	if cancelled(t, "Publish", func(ctx context.Context) error { return nodes[0].publish(ctx, records[0]) }) == nil {
		acknowledged = records
	}
	must(t, "Publish", nodes[0].publish(t.Context(), records[1]))
	converge(t, join, nodes, acknowledged, records[0])

	backEnd := join()
	_ = cancelled(t, "Follow", func(ctx context.Context) error { return backEnd.Follow(ctx, new(Replica)) })
}
