package wire

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTimesAreBigEndianAndClamped(t *testing.T) {
	require.Equal(t, []byte{9, 1, 2, 3, 4, 5, 6}, AppendTime([]byte{9}, 0x010203040506))
	for in, want := range map[int64]int64{-1: 0, 0: 0, 0x010203040506: 0x010203040506, MaxTime: MaxTime, MaxTime + 1: MaxTime, math.MaxInt64: MaxTime} {
		require.Equal(t, want, ReadTime(AppendTime(nil, in)))
	}
}
