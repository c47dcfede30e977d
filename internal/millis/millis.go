// Package millis writes times as the wire formats hold them: Unix
// milliseconds in six big-endian bytes.
package millis

const (
	// Size is the length of an encoded time.
	Size = 6
	// Max is the latest time that fits, in the year 10889.
	Max = 1<<(8*Size) - 1
)

// Append appends t, clamped to the range from 0 to Max.
func Append(b []byte, t int64) []byte {
	t = min(max(t, 0), Max)
	return append(b, byte(t>>40), byte(t>>32), byte(t>>24), byte(t>>16), byte(t>>8), byte(t))
}

// Read returns the time at the start of b.
func Read(b []byte) int64 {
	_ = b[Size-1]
	return int64(b[0])<<40 | int64(b[1])<<32 | int64(b[2])<<24 | int64(b[3])<<16 | int64(b[4])<<8 | int64(b[5])
}
