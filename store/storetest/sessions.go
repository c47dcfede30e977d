package storetest

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

type joinSessions = func() store.Sessions

var sessionChecks = []check[store.Sessions]{
	{"an unknown ID is not found", findsNothing},
	{"rows come back unchanged on another node", keepsRows},
	{"every pair of rows merges", mergesPairs},
	{"concurrent saves merge atomically", mergesAtomically},
	{"List gives live rows, the last to expire first", listsInOrder},
	{"List follows each change to a row", listsChanges},
	{"All gives every live row of full batches", yieldsAll},
	{"session calls end with their context", sessionsEndWithContext},
}

func newRow(subject revocation.Key) store.Row {
	sealed := randomKey()
	return store.Row{ID: randomKey(), Subject: subject, Revision: 1, Sealed: sealed[:], LastUse: in(0), Expires: in(time.Hour)}
}

func end(row store.Row) store.Row {
	return store.Row{ID: row.ID, Expires: in(30 * time.Minute), Ended: true}
}

// describe differs for rows that differ, and is short.
func describe(r store.Row) string {
	sum := sha256.Sum256(r.Sealed)
	return fmt.Sprintf("{ID %x, subject %x, revision %d, %d bytes with hash %x, last use %d, expires %d, ended %t}",
		r.ID, r.Subject, r.Revision, len(r.Sealed), sum[:8], r.LastUse, r.Expires, r.Ended)
}

func expectRow(t testing.TB, call string, got, want store.Row) {
	t.Helper()
	if describe(got) != describe(want) {
		t.Fatalf("%s gave\n%s, want\n%s", call, describe(got), describe(want))
	}
}

func save(t testing.TB, s store.Sessions, rows ...store.Row) {
	t.Helper()
	must(t, "Save", s.Save(t.Context(), slices.Clone(rows)))
}

func expectStored(t testing.TB, s store.Sessions, rows ...store.Row) {
	t.Helper()
	for _, want := range rows {
		got, err := s.Load(t.Context(), want.ID)
		must(t, "Load", err)
		expectRow(t, "Load", got, want)
	}
}

func expectList(t testing.TB, s store.Sessions, subject revocation.Key, limit int, want ...store.Row) {
	t.Helper()
	got, err := s.List(t.Context(), subject, limit)
	must(t, "List", err)
	if len(got) != len(want) {
		t.Fatalf("List with limit %d gave %d rows, want %d", limit, len(got), len(want))
	}
	for i := range got {
		expectRow(t, fmt.Sprintf("List, at %d,", i), got[i], want[i])
	}
}

func expectAll(t testing.TB, s store.Sessions, rows ...store.Row) {
	t.Helper()
	got := map[[16]byte]store.Row{}
	for row, err := range s.All(t.Context()) {
		must(t, "All", err)
		got[row.ID] = row
	}
	if len(got) != len(rows) {
		t.Fatalf("All gave %d distinct rows, want %d", len(got), len(rows))
	}
	for _, want := range rows {
		expectRow(t, "All", got[want.ID], want)
	}
}

func findsNothing(t testing.TB, join joinSessions) {
	s := join()
	save(t, s)
	if _, err := s.Load(t.Context(), randomKey()); !errors.Is(err, store.ErrNotFound) {
		t.Fatalf("Load gave %v, want ErrNotFound", err)
	}
	expectList(t, s, randomKey(), 10)
	expectAll(t, s)
}

func keepsRows(t testing.TB, join joinSessions) {
	everyByte := make([]byte, 256)
	for i := range everyByte {
		everyByte[i] = byte(i)
	}
	values := [][]byte{nil, {0}, []byte("a "), everyByte, bytes.Repeat(everyByte, store.MaxSealed/256)}
	var rows []store.Row
	for i, key := range awkwardKeys {
		rows = append(rows, store.Row{
			ID: key, Subject: key, Revision: revisions[len(revisions)-1-i], Sealed: values[i%len(values)],
			LastUse: int64(i%2) * in(0), Expires: in(time.Duration(i+1) * 50 * 24 * time.Hour),
		})
	}
	save(t, join(), rows...)
	other := join()
	expectStored(t, other, rows...)
	expectAll(t, other, rows...)
	for _, row := range rows {
		expectList(t, other, row.Subject, 10, row)
	}
}

// revisions ascend. Some are out of order as text, as floats, as signed numbers
// or in their low bytes.
var revisions = []uint64{0, 9, 10, 255, 1 << 32, 1 << 53, 1<<53 + 1, math.MaxInt64, 1 << 63, math.MaxUint64 - 1, math.MaxUint64}

func mergesPairs(t testing.TB, join joinSessions) {
	var first, second, want []store.Row
	pair := func(a, b store.Row) {
		a.ID = randomKey()
		b.ID = a.ID
		first, second, want = append(first, a), append(second, b), append(want, a.Merge(b))
	}
	for _, old := range revisions {
		for _, incoming := range revisions {
			a, b := newRow(randomKey()), newRow(randomKey())
			a.Revision, b.Revision = old, incoming
			pair(a, b)
		}
	}
	for _, used := range []int64{-1000, 1000} {
		for _, expires := range []int64{-1000, 1000} {
			for revision := range uint64(3) {
				a, b := newRow(randomKey()), newRow(randomKey())
				b.Revision, b.LastUse, b.Expires = revision, a.LastUse+used, a.Expires+expires
				pair(a, b)
			}
			live := newRow(randomKey())
			ended := store.Row{Expires: live.Expires + expires, Ended: true}
			pair(live, ended)
			pair(ended, live)
			pair(ended, store.Row{Expires: live.Expires, Ended: true})
		}
	}
	a, b := join(), join()
	save(t, a, first...)
	expectStored(t, b, first...)
	save(t, b, second...)
	expectStored(t, a, want...)
}

func mergesAtomically(t testing.TB, join joinSessions) {
	const writers, rounds, size = 6, 5, 24
	nodes, subject := []store.Sessions{join(), join(), join()}, randomKey()
	for range rounds {
		// Each field's winner comes from another writer, and a third of the rows end.
		batches, want := make([][]store.Row, writers), make([]store.Row, size)
		for i := range want {
			base := newRow(subject)
			base.Expires += int64(i * writers)
			want[i] = base
			for w := range batches {
				row := base
				row.Revision, row.Sealed = revisions[len(revisions)-1-(i+w)%writers], []byte{byte(w)}
				row.LastUse += int64((i + w + 1) % writers)
				row.Expires += int64((i + w + 3) % writers)
				if i%3 == 0 && w == i/3%writers {
					row = end(row)
				}
				batches[w], want[i] = append(batches[w], row), want[i].Merge(row)
			}
		}
		inParallel(t, writers, func(w int) error { return nodes[w%len(nodes)].Save(t.Context(), rotated(batches[w], 5*w)) })()
		expectStored(t, nodes[0], want...)
		want = slices.DeleteFunc(want, func(r store.Row) bool { return r.Ended })
		slices.SortFunc(want, func(a, b store.Row) int { return int(b.Expires - a.Expires) })
		expectList(t, nodes[1], subject, size, want...)
		subject = randomKey()
	}
}

func listsInOrder(t testing.TB, join joinSessions) {
	a, b, subject := join(), join(), randomKey()
	rows := make([]store.Row, 6)
	for i := range rows {
		rows[i] = newRow(subject)
		rows[i].Expires = in(time.Duration(10-i) * time.Hour)
	}
	save(t, a, rows[3], rows[0], rows[5], newRow(randomKey()))
	save(t, b, rows[1], rows[4], rows[2], newRow(revocation.Key{}))
	expectList(t, a, subject, 100, rows...)
	expectList(t, a, subject, 2, rows[:2]...)
	expectList(t, a, subject, 0)
	expectList(t, a, revocation.Key{}, 100)
	save(t, b, end(rows[0]), end(rows[2]))
	expectList(t, a, subject, 3, rows[1], rows[3], rows[4])
}

func listsChanges(t testing.TB, join joinSessions) {
	s, from, to := join(), randomKey(), randomKey()
	row, other := newRow(revocation.Key{}), newRow(from)
	other.Expires = row.Expires + 1000
	save(t, s, row, other)
	change := func(subject revocation.Key, revision uint64, longer int64) {
		t.Helper()
		incoming := row
		incoming.Subject, incoming.Revision, incoming.Expires = subject, revision, row.Expires+longer
		save(t, s, incoming)
		row = row.Merge(incoming)
	}
	change(from, 2, 0)
	expectList(t, s, from, 10, other, row)
	change(to, 1, 2000) // stale, so only the expiry counts
	expectList(t, s, from, 10, row, other)
	expectList(t, s, to, 10)
	change(to, 3, 0)
	expectList(t, s, from, 1, other)
	expectList(t, s, to, 10, row)
	change(revocation.Key{}, 4, 0)
	expectList(t, s, to, 10)
	save(t, s, end(row))
	change(to, 5, 0)
	expectList(t, s, to, 10)
}

func yieldsAll(t testing.TB, join joinSessions) {
	s, subject := join(), randomKey()
	rows := make([]store.Row, 2*store.MaxBatch+1)
	for i := range rows {
		rows[i] = newRow(subject)
		rows[i].Expires = rows[0].Expires - int64(i)
	}
	rows[len(rows)-1].Subject = revocation.Key{}
	for batch := range slices.Chunk(rows, store.MaxBatch) {
		save(t, s, batch...)
	}
	save(t, s, end(rows[0]), end(newRow(subject)))
	for _, err := range s.All(t.Context()) {
		must(t, "All", err)
		expectStored(t, s, rows[1]) // The loop's body may call the back end, and may stop early.
		break
	}
	expectAll(t, join(), rows[1:]...)
	expectList(t, s, subject, store.MaxBatch, rows[1:][:store.MaxBatch]...)
}

// A call whose context is done may fail or succeed, but must not give a wrong answer.
func sessionsEndWithContext(t testing.TB, join joinSessions) {
	s, row, second := join(), newRow(randomKey()), newRow(randomKey())
	save(t, s, row)
	err := cancelled(t, "Load", func(ctx context.Context) error { _, err := s.Load(ctx, row.ID); return err })
	if errors.Is(err, store.ErrNotFound) {
		t.Fatal("a cancelled Load said that a stored row was not found")
	}
	var rows []store.Row
	err = cancelled(t, "List", func(ctx context.Context) (err error) { rows, err = s.List(ctx, row.Subject, 1); return err })
	if err == nil && len(rows) != 1 {
		t.Fatal("a cancelled List gave neither the row nor an error")
	}
	yields := 0
	err = cancelled(t, "All", func(ctx context.Context) error {
		for _, err := range s.All(ctx) {
			if err != nil {
				return err
			}
			yields++
		}
		return nil
	})
	if err == nil && yields == 0 {
		t.Fatal("a cancelled All gave neither the row nor an error")
	}
	if cancelled(t, "Save", func(ctx context.Context) error { return s.Save(ctx, []store.Row{second}) }) == nil {
		expectStored(t, s, second)
	}
	expectStored(t, s, row)
}
