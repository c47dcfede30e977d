package wire

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestABorrowedBufferIsEmptyAndSmall(t *testing.T) {
	for _, size := range []int{10, maxKept, maxKept + 1, 10} {
		used := Borrow()
		used.B = make([]byte, size)
		used.Release()

		next := Borrow()
		require.Empty(t, next.B)
		require.LessOrEqual(t, cap(next.B), maxKept)
	}
}
