package cookie

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/keys"
)

// documented is the example of docs/format.md.
const documented = "AQGjGF06YAAAADzBJ1d9e0-RnhsFiWvJQQB9"

var id = [16]byte{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}

func setUp(t testing.TB, application string) (s *Signer, key, other keys.ID) {
	t.Helper()
	k, err := keys.NewKey("1", []byte("0123456789abcdef"))
	require.NoError(t, err)
	second := keys.Generate("2")
	ring, err := keys.NewRing([]*keys.Key{k, second})
	require.NoError(t, err)
	return NewSigner(ring, application), k.ID(), second.ID()
}

func TestAPauseIsRoundedUpAndClamped(t *testing.T) {
	s, key, _ := setUp(t, "default")
	for pause, want := range map[int64]int64{-5000: 0, 0: 0, 1: 1000, 1000: 1000, 1001: 2000, math.MaxInt64: 1000 * maxPause} {
		value, _ := s.Sign(key, id, Stamp{7, pause})
		got, ok := s.Verify(key, id, value)
		require.True(t, ok)
		require.Equal(t, Stamp{7, want}, got)
		require.EqualValues(t, 7, claimedUse(value))
	}
}

func TestAValueIsBoundToItsKeyIDAndApplication(t *testing.T) {
	s, key, otherKey := setUp(t, "default")
	otherApplication, _, _ := setUp(t, "other")
	value, _ := s.Sign(key, id, Stamp{1_800_000_060_000, 60_000})
	require.Equal(t, documented, value)

	refused := func(stamp Stamp, ok bool) bool { return !ok && stamp == Stamp{} }
	require.True(t, refused(s.Verify(otherKey, id, value)))
	require.True(t, refused(s.Verify(keys.ID{}, id, value)))
	require.True(t, refused(s.Verify(key, [16]byte{}, value)))
	require.True(t, refused(otherApplication.Verify(key, id, value)))

	value, ok := s.Sign(keys.ID{}, id, Stamp{})
	require.False(t, ok)
	require.Empty(t, value)
}

func FuzzVerify(f *testing.F) {
	f.Add(documented)
	f.Add(documented + "\n")
	f.Add(documented[:32] + "\n\n\n\n")
	for i := range documented {
		f.Add(documented[:i])
		f.Add(documented[:i] + "B" + documented[i+1:])
	}
	s, key, _ := setUp(f, "default")
	f.Fuzz(func(t *testing.T, value string) {
		_, ok := s.Verify(key, id, value)
		require.Equal(t, value == documented, ok)
		require.GreaterOrEqual(t, claimedUse(value), int64(0))
	})
}
