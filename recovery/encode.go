package recovery

import (
	"encoding/binary"

	"github.com/reseal-go/reseal/internal/core/wire"
)

// After its fixed part, a session is a series of fields: a tag, a length and
// that many bytes. Odd tags come in order. A reader refuses an odd tag that it
// does not know, and keeps an even one, so a later release can add both a
// restriction, which older nodes must not skip, and a mere fact.
const (
	tagIPv4            = 1
	tagIPv6            = 3
	tagFlags           = 5
	tagGeneration      = 7
	tagLevel           = 9
	tagAuthnTime       = 11
	tagIdleTimeout     = 13
	tagPause           = 15
	tagChannel         = 17
	tagSubjectLogouts  = 19
	tagEveryoneLogouts = 21
	tagHandle          = 23
	tagAttribute       = 25 // repeats, in order of name
	tagNote            = 27 // repeats, in order of name
	tagDevice          = 29
)

// encode appends the plaintext of s. The key and expiry are the envelope's.
func (s *Session) encode(b []byte) []byte {
	b = append(b, s.IDHash[:]...)
	b = binary.AppendUvarint(b, s.Revision>>32)
	b = binary.BigEndian.AppendUint32(b, uint32(s.Revision))
	b = binary.AppendUvarint(b, uint64(s.Expires-s.Created))
	b = binary.AppendUvarint(b, uint64(s.Written-s.Created))
	for _, text := range s.identity() {
		b = appendText(b, *text)
	}

	if s.IPv4.IsValid() {
		a := s.IPv4.As4()
		b = appendField(b, tagIPv4, a[:])
	}
	if s.IPv6.IsValid() {
		a := s.IPv6.As16()
		b = appendField(b, tagIPv6, a[:])
	}
	b = appendNumber(b, tagFlags, int64(s.Flags))
	b = appendNumber(b, tagGeneration, int64(s.Generation))
	b = appendNumber(b, tagLevel, int64(s.Level))
	b = appendNumber(b, tagAuthnTime, s.AuthnTime-s.Created)
	b = appendNumber(b, tagIdleTimeout, s.IdleTimeout)
	b = appendNumber(b, tagPause, s.Pause)
	if s.Channel != "" {
		b = appendField(b, tagChannel, []byte(s.Channel))
	}
	b = appendMarks(b, tagSubjectLogouts, s.SubjectLogouts, s.Created)
	b = appendMarks(b, tagEveryoneLogouts, s.EveryoneLogouts, s.Created)
	if s.Handle != s.IDHash {
		b = appendField(b, tagHandle, s.Handle[:])
	}

	buf := wire.Borrow()
	defer buf.Release()
	for e := range s.Attributes.entries {
		buf.B = appendAttribute(buf.B[:0], e)
		b = appendField(b, tagAttribute, buf.B)
	}
	for e := range s.Notes.entries {
		buf.B = appendNote(buf.B[:0], e)
		b = appendField(b, tagNote, buf.B)
	}
	if s.Bound() {
		b = appendField(b, tagDevice, s.Device[:])
	}
	return append(b, s.unknown...)
}

func appendField(b []byte, tag byte, body []byte) []byte {
	return append(binary.AppendUvarint(append(b, tag), uint64(len(body))), body...)
}

// appendNumber writes a signed number, unless it is zero.
func appendNumber(b []byte, tag byte, n int64) []byte {
	if n == 0 {
		return b
	}
	return appendField(b, tag, binary.AppendVarint(make([]byte, 0, binary.MaxVarintLen64), n))
}

func appendMarks(b []byte, tag byte, marks []int64, created int64) []byte {
	if len(marks) == 0 {
		return b
	}
	var body []byte
	for _, mark := range marks {
		body = binary.AppendVarint(body, mark-created)
	}
	return appendField(b, tag, body)
}
