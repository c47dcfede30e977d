package lifecycle

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A meaning is all of a state that a handler or a check can tell.
type meaning struct {
	Attributes   map[string][]string
	Flashes      []string // as a set
	Tags         map[revocation.Key]bool
	Restrictions restrictions
}

func (w *world) meaning(st *State) meaning {
	m := meaning{Attributes: st.AllAttributes(), Tags: map[revocation.Key]bool{}, Restrictions: st.restrictions()}
	flashes, _ := st.Notes.Values(FlashNote)
	m.Flashes = slices.Sorted(slices.Values(flashes))
	for _, tag := range w.Tags(st) {
		m.Tags[tag.Key] = true
	}
	return m
}

// requireAlike also holds the two against each other copy, so that their histories must agree too.
func (w *world) requireAlike(t *testing.T, a, b *State) {
	t.Helper()
	require.Equal(t, w.meaning(a), w.meaning(b))
	for _, other := range w.copies {
		require.Equal(t, w.meaning(w.join(a, other)), w.meaning(w.join(b, other)))
	}
}

func TestJoinIsCommutative(t *testing.T) {
	inEachWorld(t, func(w *world) {
		a, b := w.pick(), w.pick()
		w.requireAlike(t, w.join(a, b), w.join(b, a))
		require.Equal(t, w.join(a, b).Revision, w.join(b, a).Revision, "or two nodes would send each other cookies for ever")
	})
}

func TestJoinIsAssociative(t *testing.T) {
	inEachWorld(t, func(w *world) {
		a, b, c := w.pick(), w.pick(), w.pick()
		left := w.join(w.join(a, b), c)
		w.requireAlike(t, left, w.join(a, w.join(b, c)))
		w.requireAlike(t, left, must(w.Join(&Copies{Own: a, Cookie: b, Row: c})))
	})
}

func TestJoinIsIdempotent(t *testing.T) {
	inEachWorld(t, func(w *world) {
		a, b := w.pick(), w.pick()
		require.Same(t, a, w.join(a, a.clone()))
		joined := must(w.Join(&Copies{Own: a, Row: b, Patches: w.patches}))
		for _, again := range []Copies{{Row: a}, {Row: b}, {Patches: w.patches}} {
			again.Own = joined
			require.Same(t, joined, must(w.Join(&again)))
		}
	})
}

func TestPatchesJoinInAnyOrder(t *testing.T) {
	inEachWorld(t, func(w *world) {
		st := w.pick()
		oneByOne := st
		for _, p := range shuffled(w, w.patches) {
			oneByOne = must(w.Join(&Copies{Own: oneByOne, Patches: []*Patch{p}}))
		}
		require.Equal(t, w.meaning(must(w.Join(&Copies{Own: st, Patches: w.patches}))), w.meaning(oneByOne))
	})
}

func TestJoinLoosensNoRestriction(t *testing.T) {
	inEachWorld(t, func(w *world) {
		a, b := w.pick(), w.pick()
		before := [...]State{*a, *b}
		joined := must(w.Join(&Copies{Own: a, Cookie: b, Patches: shuffled(w, w.patches)[:len(w.patches)/2]}))
		require.Equal(t, before, [...]State{*a, *b}, "Join has changed its arguments")
		for _, st := range []*State{a, b} {
			assert.Equal(t, joined.IdleTimeout, Shorter(joined.IdleTimeout, st.IdleTimeout))
			assert.GreaterOrEqual(t, joined.Pause, st.Pause)
			assert.True(t, joined.Flags.Has(recovery.Locked) || !st.Flags.Has(recovery.Locked))
			assert.Subset(t, slices.Collect(maps.Keys(w.meaning(joined).Tags)), slices.Collect(maps.Keys(w.meaning(st).Tags)))
			assert.Equal(t, st.IPv4, joined.IPv4)
		}
		assert.Contains(t, []netip.Addr{a.IPv6, b.IPv6}, joined.IPv6)
		assert.Equal(t, a.IPv6.IsValid() || b.IPv6.IsValid(), joined.IPv6.IsValid())
		assert.Contains(t, [][16]byte{a.Device, b.Device}, joined.Device)
		assert.Equal(t, a.Bound() || b.Bound(), joined.Bound())
	})
}

// With the records, it does not matter which copy a client shows.
func TestEveryCopyIsJudgedByAllRestrictions(t *testing.T) {
	inEachWorld(t, func(w *world) {
		whole := w.copies[0]
		for _, st := range w.copies {
			whole = w.join(whole, st)
		}
		set := newSet(shuffled(w, w.records)...)
		s := w.session(w.pick(), set)
		assert.Equal(t, whole.IdleTimeout, s.IdleTimeout)
		assert.Equal(t, whole.Flags.Has(recovery.Locked), s.lockedOnDemand())
		for _, rival := range w.copies {
			if rival.IPv6.IsValid() && rival.IPv6 == whole.IPv6 {
				assert.NoError(t, w.checkAddress(&s, rival.IPv6))
			} else if rival.IPv6.IsValid() {
				assert.ErrorIs(t, w.checkAddress(&s, rival.IPv6), refusal.ErrAddress)
			}
			if rival.Bound() {
				assert.Equal(t, rival.Device == whole.Device, s.MayHaveDevice(rival.Device))
			}
		}
	})
}

func TestAValueThatNobodyWroteNeverBeatsAWrite(t *testing.T) {
	inEachWorld(t, func(w *world) {
		a, b := w.pick(), w.pick()
		atLogin := []string{"0"}
		for _, name := range []string{"a", "tenant"} {
			if slices.Equal(w.join(a, b).attribute(name), atLogin) {
				assert.Equal(t, [][]string{atLogin, atLogin}, [][]string{a.attribute(name), b.attribute(name)}, name)
			}
		}
	})
}

func TestAWriteUnderASpentIDUndoesNoneUnderTheNext(t *testing.T) {
	w := newWorld(false)
	login := w.login(map[string][]string{"role": {"admin"}})
	renewed := w.decide(login, home, Renew{}).Next
	dropped := w.write(renewed, func(e *Edit) { e.DeleteAttribute("role") }).Next

	sent := w.now
	w.now += hour // as after very many writes, each a millisecond later than the one before
	late := w.write(login, func(e *Edit) { e.SetAttribute("role", []string{"root"}); e.SetAttribute("theme", []string{"dark"}) })
	joined := must(w.Join(&Copies{Own: dropped, Patches: []*Patch{ParsePatch(late.Patch.For(late.Next, sent).encode(true))}}))
	assert.Equal(t, map[string][]string{"theme": {"dark"}}, joined.AllAttributes())
}

func TestAnOperationIsAFunctionOfItsInput(t *testing.T) {
	inEachWorld(t, func(w *world) {
		st := w.pick()
		before, in := *st, w.input(st, home)
		for _, op := range []Operation{Renew{}, Renew{EndOthers: true, StepUp: &Authentication{}}, Lock{}, LowerTimeout(hour), Witness{}, Login{Draft: st}, End{Why: revocation.Logout}} {
			first, errFirst := op.Decide(in)
			second, errSecond := op.Decide(in)
			require.Equal(t, errFirst, errSecond)
			require.Equal(t, first, second, fmt.Sprintf("%T", op))
			require.Equal(t, before, *st, "%T has changed its input", op)
		}
	})
}
