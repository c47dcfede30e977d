package reseal

import (
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
)

func TestARequestStaysOnTheAllocatorsFastPath(t *testing.T) {
	assert.LessOrEqual(t, unsafe.Sizeof(request{}), uintptr(512))
}
