package wire

import "sync"

// maxKept stops one large session from pinning a large buffer.
const maxKept = 32 << 10

// A Buffer serves work that ends within one call, and is empty when borrowed.
// Store a grown slice back in B.
type Buffer struct{ B []byte }

var pool = sync.Pool{New: func() any { return &Buffer{B: make([]byte, 0, 1024)} }}

// Borrow borrows a buffer.
func Borrow() *Buffer { return pool.Get().(*Buffer) }

// Release returns the buffer. Nothing may refer to B afterwards.
func (b *Buffer) Release() {
	if cap(b.B) <= maxKept {
		b.B = b.B[:0]
		pool.Put(b)
	}
}
