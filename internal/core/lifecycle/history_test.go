package lifecycle

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/recovery"
)

func TestAHistorySurvivesItsNote(t *testing.T) {
	inEachWorld(t, func(w *world) {
		for _, st := range w.copies {
			h := w.readHistory(st)
			again, err := w.edit(st, h).finish()
			require.NoError(t, err)
			read := w.readHistory(again)
			assert.True(t, h.repeats(&read) && read.repeats(&h))
		}
	})
}

// asPreviousRelease drops what that release drops whenever it writes.
func asPreviousRelease(st *State) *State {
	next := st.clone()
	brief, _ := st.Notes.First(historyNote)
	_ = next.setNote(historyNote, brief)
	return next
}

func TestTheVersionsOfThePreviousReleaseStillJoin(t *testing.T) {
	w := newWorld(false)
	login := w.login(map[string][]string{"role": {"admin"}, "mail": {"m1"}})
	mine := w.write(login, func(e *Edit) { e.DeleteAttribute("role") }).Next
	theirs := w.write(login, func(e *Edit) { e.SetAttribute("mail", []string{"m2"}) }).Next
	for _, pair := range [][2]*State{{asPreviousRelease(mine), theirs}, {mine, asPreviousRelease(theirs)}, {asPreviousRelease(mine), asPreviousRelease(theirs)}} {
		assert.Equal(t, map[string][]string{"mail": {"m2"}}, w.join(pair[0], pair[1]).AllAttributes())
	}
}

func TestAForgottenDeletionStillDeletes(t *testing.T) {
	w := newWorld(false)
	login := w.login(map[string][]string{"role": {"admin"}, "mail": {"m1"}})
	st := w.write(login, func(e *Edit) { e.DeleteAttribute("role") }).Next
	for i := range 2 * maxDeletions {
		name := string(rune('a' + i))
		w.now++
		st = w.write(st, func(e *Edit) { e.SetAttribute(name, nil); e.DeleteAttribute(name) }).Next
	}
	h := w.historyOf(st)
	assert.Len(t, h.listed, maxDeletions)
	_, listed := h.lookUp(field{kind: attributeField, name: "role"}.id())
	require.False(t, listed)
	assert.Equal(t, map[string][]string{"mail": {"m1"}}, w.join(login, st).AllAttributes())
}

// Only a holder of a key can seal these, but a later release might.
func FuzzHistoryAndPatch(f *testing.F) {
	w := newWorld(true)
	c := w.write(w.login(nil), func(e *Edit) {
		e.SetAttribute("a", []string{"1"})
		e.SetAttribute("local", nil)
		e.ReplaceNote(FlashNote, []string{"x"})
	})
	note, _ := c.Next.Notes.Values(historyNote)
	f.Add(note[0], note[1], c.Patch.For(c.Next, w.now).encode(true))
	f.Fuzz(func(t *testing.T, brief, exact string, patch []byte) {
		st := c.Next.clone()
		if st.setNote(historyNote, brief, exact) != nil {
			return
		}
		copies := Copies{Own: c.Next, Cookie: st}
		if p := ParsePatch(patch); p != nil {
			copies.Patches = []*Patch{p}
		}
		joined, err := w.Join(&copies)
		if err == nil {
			assert.LessOrEqual(t, joined.Attributes.Size(), recovery.MaxSize)
			assert.True(t, joined.SameSession(st))
		}
	})
}
