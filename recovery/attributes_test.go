package recovery

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAttributesActLikeAMap(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	names := []string{"", "\x00", "a", "a\x00", "ab", "b", "\xff", strings.Repeat("n", 300)}
	model := map[string][]string{}
	var a Attributes
	for range 400 {
		old, oldModel := a, maps.Clone(model)
		if name := names[r.IntN(len(names))]; r.IntN(3) == 0 {
			a = a.Without(name)
			delete(model, name)
		} else {
			model[name] = randomValues(r)
			a = must(a.With(name, model[name]))
		}
		require.Equal(t, oldModel, maps.Collect(old.All()), "the old set is unchanged")
		require.True(t, a == attributes(model))

		var order []string
		for name := range a.All() {
			order = append(order, name)
		}
		require.Equal(t, slices.Sorted(maps.Keys(model)), order)

		name := names[r.IntN(len(names))]
		want, exists := model[name]
		values, ok := a.Values(name)
		require.Equal(t, exists, ok)
		require.Equal(t, want, values)
		first, ok := a.First(name)
		require.Equal(t, exists, ok)
		require.Equal(t, append(values, "")[0], first)
	}
}

func TestAttributesAreBounded(t *testing.T) {
	m := map[string][]string{"small": {"v"}, "large": {strings.Repeat("x", MaxSize)}}
	_, err := NewAttributes(m, func(string) bool { return true })
	require.ErrorIs(t, err, ErrTooLarge)

	a := must(NewAttributes(m, func(name string) bool { return name == "small" }))
	got, err := a.With("large", m["large"])
	require.ErrorIs(t, err, ErrTooLarge)
	require.Equal(t, attributes(map[string][]string{"small": {"v"}}), got)
}

func TestFirstDoesNotAllocate(t *testing.T) {
	a := attributes(map[string][]string{"a": {"1"}, "b": {"2", "3"}})
	var found bool
	require.Zero(t, testing.AllocsPerRun(100, func() { _, found = a.First("b") }))
	require.True(t, found)
}
