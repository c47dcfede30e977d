package subkeys

import (
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/keys"
)

func TestSubkeysAreDerivedAsDocumentedOncePerRing(t *testing.T) {
	key, err := keys.NewKey("1", []byte("0123456789abcdef"))
	require.NoError(t, err)
	ring, err := keys.NewRing([]*keys.Key{key})
	require.NoError(t, err)
	builds := 0
	table := New(ring, "xchacha20poly1305", "default", "reseal recovery", func(subkey [32]byte) string {
		builds++
		return hex.EncodeToString(subkey[:])
	})

	got, _ := table.Get(key.ID())
	require.Equal(t, "3f0e1cccf815f0f5b8ec20d3ac7120d9970231db3e98c50d5efa3e99c814a660", got)
	require.Zero(t, testing.AllocsPerRun(10, func() { table.Get(key.ID()) }))
	require.Equal(t, 1, builds)

	require.NoError(t, ring.Replace(nil))
	_, ok := table.Get(key.ID())
	require.False(t, ok)
}
