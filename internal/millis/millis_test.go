package millis

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTimesAreBigEndianAndClamped(t *testing.T) {
	require.Equal(t, []byte{9, 1, 2, 3, 4, 5, 6}, Append([]byte{9}, 0x010203040506))
	for in, want := range map[int64]int64{-1: 0, 0: 0, 0x010203040506: 0x010203040506, Max: Max, Max + 1: Max, math.MaxInt64: Max} {
		require.Equal(t, want, Read(Append(nil, in)))
	}
}
