package keys

import (
	"fmt"
	"log/slog"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRule16_KeysCanBeGivenInMemory(t *testing.T) {
	n := &node{t: t, now: epoch}
	list := []*Key{keyA, keyB}
	var err error
	n.Ring, err = NewRing(list, WithClock(func() time.Time { return n.now }), WithLogger(slog.New(slog.DiscardHandler)))
	require.NoError(t, err)
	clear(list)
	clear(n.Snapshot().Keys())
	n.assertSeals(keyB)

	before := n.Snapshot()
	require.NoError(t, n.Replace([]*Key{keyA, keyB}))
	require.NoError(t, n.Reload())
	assert.Same(t, before, n.Snapshot())

	require.NoError(t, n.Replace([]*Key{keyB, keyC}))
	n.assertHolds(keyB, keyC)
	n.assertSeals(keyB)
	during := n.Snapshot()
	n.now = n.now.Add(defaultActivationDelay)
	n.assertSeals(keyC)
	assert.Same(t, during, n.Snapshot())
	assert.True(t, before.Has(keyA.ID()))

	require.NoError(t, n.Replace(nil))
	_, err = n.Sealing()
	assert.ErrorIs(t, err, ErrNoKey)
	assert.NoError(t, n.Close())
}

func TestRingRefusesBadArguments(t *testing.T) {
	for want, c := range map[string]struct {
		list []*Key
		opts []Option
	}{
		"no key":              {},
		"list[1]":             {list: []*Key{keyA, nil}},
		"list[0]":             {list: []*Key{{}}},
		"more than 1024":      {list: manyKeys(maxKeys + 1)},
		"WithActivationDelay": {[]*Key{keyA}, []Option{WithActivationDelay(-1)}},
		"WithPollInterval":    {[]*Key{keyA}, []Option{WithPollInterval(0)}},
	} {
		_, err := NewRing(c.list, c.opts...)
		assert.ErrorContains(t, err, want)
	}
	assert.ErrorContains(t, startNode(t, fileOf(keyA)).Replace(nil), "follows a file")
}

func TestRule19_NewKeyOpensAtOnceAndSealsAfterTheDelay(t *testing.T) {
	type step struct {
		after time.Duration
		file  []*Key // nil leaves the file alone
		seals *Key
	}
	a, ab, abc, none := []*Key{keyA}, []*Key{keyA, keyB}, []*Key{keyA, keyB, keyC}, []*Key{}
	for name, steps := range map[string][]step{
		"one rotation":        {{0, ab, keyA}, {2*time.Minute - 1, nil, keyA}, {1, nil, keyB}},
		"two in one delay":    {{0, ab, keyA}, {time.Minute, abc, keyA}, {time.Minute, nil, keyB}, {time.Minute, nil, keyC}},
		"no other key":        {{0, []*Key{keyB}, keyB}},
		"only new keys":       {{0, ab, keyA}, {time.Second, []*Key{keyB, keyC}, keyB}},
		"put back soon":       {{0, ab, keyA}, {time.Hour, a, keyA}, {time.Minute, ab, keyB}},
		"put back, still new": {{0, ab, keyA}, {0, a, keyA}, {time.Minute, ab, keyA}, {time.Minute, nil, keyB}},
		"put back much later": {{0, ab, keyA}, {time.Hour, a, keyA}, {time.Hour, ab, keyA}, {2 * time.Minute, nil, keyB}},
		"whole file put back": {{0, ab, keyA}, {time.Hour, none, nil}, {time.Hour, ab, keyB}},
		"clock steps back":    {{0, ab, keyA}, {-time.Hour, nil, keyA}},
	} {
		t.Run(name, func(t *testing.T) {
			n := startNode(t, fileOf(keyA))
			for _, s := range steps {
				n.now = n.now.Add(s.after)
				if s.file != nil {
					n.reload(s.file...)
					n.assertHolds(s.file...)
				}
				if s.seals != nil {
					n.assertSeals(s.seals)
				}
			}
		})
	}
}

func TestRule19_NodeStartingJustAfterAnEditWaits(t *testing.T) {
	note := func(k *Key, d time.Duration) string { return noteLine(k, epoch.Add(d)).text + "\n" }
	for name, c := range map[string]struct {
		notes  string
		edited time.Duration
		seals  [3]*Key // at the start, and one and two minutes on
	}{
		"old edit":            {"", -time.Hour, [3]*Key{keyC, keyC, keyC}},
		"recent edit":         {"", -time.Minute, [3]*Key{keyB, keyC, keyC}},
		"mtime in the future": {"", 24 * time.Hour, [3]*Key{keyB, keyB, keyC}},
		"two rotations":       {note(keyB, -time.Minute) + note(keyC, 0), 0, [3]*Key{keyA, keyB, keyC}},
		"deployed late":       {note(keyC, -24*time.Hour), 0, [3]*Key{keyB, keyB, keyC}},
		"mtime lost":          {note(keyC, -time.Minute), -time.Hour, [3]*Key{keyB, keyC, keyC}},
		"note in the future":  {note(keyC, 24*time.Hour), -time.Hour, [3]*Key{keyB, keyB, keyC}},
	} {
		t.Run(name, func(t *testing.T) {
			path := tempFile(t, c.notes+fileOf(keyA, keyB, keyC))
			require.NoError(t, os.Chtimes(path, time.Time{}, epoch.Add(c.edited)))
			n := watchNode(t, path, epoch)
			for _, want := range c.seals {
				require.NoError(t, n.Reload())
				n.assertSeals(want)
				n.now = n.now.Add(time.Minute)
			}
			watchNode(t, path, epoch, WithActivationDelay(0)).assertSeals(keyC)
		})
	}
}

func TestMemoryOfRemovedKeysIsBounded(t *testing.T) {
	n := startNode(t, fileOf(manyKeys(maxKeys)...))
	n.reload(keyA)
	n.reload(keyB)
	assert.Len(t, n.departed, maxKeys)
}

func TestReadingARingDoesNotAllocate(t *testing.T) {
	n := startNode(t, fileOf(keyA))
	n.reload(keyA, keyB)
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		if k, err := n.Sealing(); err != nil || !n.Snapshot().Has(k.ID()) {
			t.Error("the sealing key is not in the snapshot")
		}
	}))
}

func BenchmarkHas(b *testing.B) {
	for _, size := range []int{1, 14, maxKeys} {
		b.Run(fmt.Sprint(size, "keys"), func(b *testing.B) {
			list := manyKeys(size)
			ring, err := NewRing(list)
			require.NoError(b, err)
			for b.Loop() {
				ring.Snapshot().Has(list[size/2].ID())
			}
		})
	}
}
