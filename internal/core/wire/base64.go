package wire

import (
	"encoding/binary"
	"slices"
)

const (
	alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	invalid  = 1
)

// places holds a character's six bits, shifted for each place in a group of
// four. A group decodes to the top three bytes; the lowest marks a fault.
var places = func() (t [4][256]uint32) {
	for place := range t {
		for c := range t[place] {
			t[place][c] = invalid
		}
		for value, c := range []byte(alphabet) {
			t[place][c] = uint32(value) << (26 - 6*place)
		}
	}
	return t
}()

// pairs holds, by two characters, their twelve bits below a bit that marks them as good.
// Only the few kilobytes of it that good text selects are ever touched.
var pairs [1 << 16]uint16

const (
	goodPair = 1 << 15
	marks    = goodPair * (1<<40 + 1<<28 + 1<<16) // of four pairs in a word; the first is shifted out
)

func init() {
	for high, first := range []byte(alphabet) {
		for low, second := range []byte(alphabet) {
			pairs[uint16(first)|uint16(second)<<8] = goodPair | uint16(high<<6|low)
		}
	}
}

// Peek returns the 60 bits that the first ten characters spell, without checking them.
func Peek(s string) (bits uint64) {
	_ = s[9]
	for i := 0; i < 10; i += 2 {
		bits = bits<<12 | uint64(pairs[uint16(s[i])|uint16(s[i+1])<<8]&^goodPair)
	}
	return bits
}

// AppendDecoded decodes unpadded base64url, in its canonical spelling only and in
// about half of the time of encoding/base64. It allocates nothing if dst has
// room for len(s)/4*3 + 4 more.
func AppendDecoded(dst []byte, s string) ([]byte, bool) {
	dst = slices.Grow(dst, len(s)/4*3+4)
	n, out, faults, good := len(dst), dst[:cap(dst)], uint32(0), uint64(goodPair)
	for ; len(s) > 16; s, n = s[16:], n+12 {
		to := out[n : n+14 : n+14]
		a, b := uint64(pairs[uint16(s[0])|uint16(s[1])<<8]), uint64(pairs[uint16(s[2])|uint16(s[3])<<8])
		c, d := uint64(pairs[uint16(s[4])|uint16(s[5])<<8]), uint64(pairs[uint16(s[6])|uint16(s[7])<<8])
		good &= a & b & c & d
		binary.BigEndian.PutUint64(to, a<<52+b<<40+c<<28+d<<16-marks)
		a, b = uint64(pairs[uint16(s[8])|uint16(s[9])<<8]), uint64(pairs[uint16(s[10])|uint16(s[11])<<8])
		c, d = uint64(pairs[uint16(s[12])|uint16(s[13])<<8]), uint64(pairs[uint16(s[14])|uint16(s[15])<<8])
		good &= a & b & c & d
		binary.BigEndian.PutUint64(to[6:], a<<52+b<<40+c<<28+d<<16-marks)
	}
	for ; len(s) >= 4; s = s[4:] {
		group := places[0][s[0]] | places[1][s[1]] | places[2][s[2]] | places[3][s[3]]
		binary.BigEndian.PutUint32(out[n:], group)
		faults |= group
		n += 3
	}
	var group uint32
	for place := range len(s) {
		group |= places[place][s[place]]
	}
	binary.BigEndian.PutUint32(out[n:], group)
	whole := max(len(s)-1, 0)
	return out[:n+whole], good != 0 && faults&invalid == 0 && len(s) != 1 && group<<(8*whole) == 0
}

// Decode16 is AppendDecoded for exactly 16 bytes, which every request has in its ID.
func Decode16(s string) (b [16]byte, ok bool) {
	if len(s) != 22 {
		return b, false
	}
	at := func(i int) uint32 { return places[0][s[i]] | places[1][s[i+1]] | places[2][s[i+2]] | places[3][s[i+3]] }
	g0, g1, g2, g3, g4, last := at(0), at(4), at(8), at(12), at(16), places[0][s[20]]|places[1][s[21]]
	binary.BigEndian.PutUint32(b[0:], g0)
	binary.BigEndian.PutUint32(b[3:], g1)
	binary.BigEndian.PutUint32(b[6:], g2)
	binary.BigEndian.PutUint32(b[9:], g3)
	binary.BigEndian.PutUint32(b[12:], g4|last>>24)
	return b, (g0|g1|g2|g3|g4)&invalid == 0 && last<<8 == 0
}
