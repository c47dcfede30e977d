// Package wire has what the encoders and decoders of the formats share: times,
// base64 and borrowed buffers.
package wire

const (
	// TimeSize is the length of a time: Unix milliseconds, big-endian.
	TimeSize = 6
	// MaxTime is the latest time that fits, in the year 10889.
	MaxTime = 1<<(8*TimeSize) - 1
)

// AppendTime appends t, clamped to the range from 0 to MaxTime.
func AppendTime(b []byte, t int64) []byte {
	t = min(max(t, 0), MaxTime)
	return append(b, byte(t>>40), byte(t>>32), byte(t>>24), byte(t>>16), byte(t>>8), byte(t))
}

// ReadTime returns the time at the start of b.
func ReadTime(b []byte) int64 {
	_ = b[TimeSize-1]
	return int64(b[0])<<40 | int64(b[1])<<32 | int64(b[2])<<24 | int64(b[3])<<16 | int64(b[4])<<8 | int64(b[5])
}
