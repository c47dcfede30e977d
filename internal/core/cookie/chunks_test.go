package cookie

import (
	"bytes"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/sealer"
)

func longestJar(t testing.TB) *Jar {
	return newJar(t, Settings{
		Name: strings.Repeat("n", maxName), Path: strings.Repeat("/", maxPath), Domain: strings.Repeat("d.", 127) + "d",
		SameSite: http.SameSiteStrictMode, Partitioned: true, Budget: maxBudget,
	})
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// checkTrip sends a sealed session to a browser and back.
func checkTrip(t *testing.T, j *Jar, sealed []byte) {
	t.Helper()
	h, chunks := http.Header{}, j.Split(sealed)
	require.Equal(t, len(sealed), chunks.SealedSize())
	j.Write(h, Update{Slot: 1, ID: someID, NewID: true, Recovery: chunks, Activity: someStamp, MaxAge: 9_999_999_999})
	var pairs []string
	for _, line := range h["Set-Cookie"] {
		require.LessOrEqual(t, len("Set-Cookie: "+line+"\r\n"), 4096)
		c, err := http.ParseSetCookie(line)
		require.NoError(t, err)
		pairs = append(pairs, c.Name+"="+c.Value)
	}
	slices.Reverse(pairs)
	header := strings.Join(pairs, "; ")
	require.LessOrEqual(t, len(header), j.Size(len(sealed)))
	require.InDelta(t, len(header), j.Size(len(sealed)), 4)

	parts, _ := j.Scan(nil, []string{header})
	got, whole := Gather(nil, parts[len(parts)-2], parts)
	require.True(t, whole)
	require.Equal(t, j.Digest(chunks), j.Digest(got))
	joined, ok := Join(nil, got)
	require.True(t, ok && bytes.Equal(sealed, joined))
}

func TestEverySizeWithinTheBudgetFitsItsCookies(t *testing.T) {
	for _, j := range []*Jar{newJar(t, Settings{Name: "n", Budget: maxBudget}), longestJar(t)} {
		for size := sealer.Overhead; j.Size(size) <= j.Budget(); size++ {
			if size == sealer.Overhead || j.chunks(size-2) != j.chunks(size+2) || j.Size(size+1) > j.Budget() {
				require.LessOrEqual(t, j.chunks(size), maxChunks)
				checkTrip(t, j, noise(1, size))
			}
		}
	}
}

func TestOnlyAHeadsOwnChunksAreGathered(t *testing.T) {
	j := plainJar(t)
	ours, other := j.Split(noise(1, 4000)), j.Split(noise(2, 4000))
	require.NotEqual(t, j.Digest(ours), j.Digest(other))
	head := Part{ours[0], Head, 0, 0}
	strangers := []Part{{other[1], Tail, 0, 1}, {ours[1], Tail, 1, 1}, {ours[1], Tail, 0, 2}}
	_, whole := Gather(nil, head, strangers)
	require.False(t, whole)
	got, whole := Gather(nil, head, append(strangers, Part{ours[1], Tail, 0, 1}))
	require.True(t, whole)
	require.Equal(t, ours, got)
}

func FuzzChunks(f *testing.F) {
	f.Add([]byte("sealed"), uint16(0))
	f.Add([]byte{0xff, 0}, uint16(3000))
	f.Add([]byte{}, uint16(20_000))
	j := longestJar(f)
	f.Fuzz(func(t *testing.T, start []byte, more uint16) {
		if sealed := slices.Concat(start, noise(0, sealer.Overhead+int(more))); j.Size(len(sealed)) <= j.Budget() {
			checkTrip(t, j, sealed)
		}
	})
}
