package scratch

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestABorrowedBufferIsEmptyAndSmall(t *testing.T) {
	for _, size := range []int{10, maxKept, maxKept + 1, 10} {
		used := Get()
		used.B = make([]byte, size)
		used.Release()

		next := Get()
		require.Empty(t, next.B)
		require.LessOrEqual(t, cap(next.B), maxKept)
	}
}
