package recovery

import (
	"bytes"
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/reseal-go/reseal/internal/core/wire"
)

const (
	maxMarks   = 16
	maxChannel = 64
)

// A decoder gathers all of a session's text in flat, to make one string of it.
type decoder struct {
	flat     []byte
	notesAt  int    // where the attributes end
	lastTag  uint64 // the latest tag that this release knows
	lastName []byte
	unknown  []byte

	packed bool // large attributes stay so
	hidden int  // what those add to the text
}

// decode fills s, whose Key and Expires are set, and reports success.
func (s *Session) decode(plaintext []byte, packed bool) bool {
	buf := wire.Borrow()
	defer buf.Release()
	r, d := reader{rest: plaintext}, decoder{flat: buf.B, packed: packed}

	copy(s.IDHash[:], r.bytes(uint64(len(s.IDHash))))
	s.Handle = s.IDHash
	s.Revision = r.upTo(math.MaxUint32) << 32
	if tie := r.bytes(4); !r.bad {
		s.Revision |= uint64(binary.BigEndian.Uint32(tie))
	}
	s.Created = s.Expires - int64(r.upTo(uint64(s.Expires)))
	s.Written = s.Created + int64(r.upTo(wire.MaxTime))
	s.AuthnTime = s.Created

	var ends [5]int
	for i, field := range s.identity() {
		if *field = r.word(); *field == "" {
			d.flat = r.text(d.flat)
		}
		ends[i] = len(d.flat)
	}
	d.notesAt = len(d.flat)

	for len(r.rest) > 0 {
		start := r.rest
		tag := r.uint()
		body := reader{rest: r.bytes(r.uint())}
		if tag%2 == 0 {
			d.unknown = append(d.unknown, start[:len(start)-len(r.rest)]...)
		} else if !d.field(s, tag, &body) || !body.done() || len(d.flat)+d.hidden > MaxSize {
			return false
		}
	}
	if r.bad {
		return false
	}

	buf.B = d.flat
	text, at := string(d.flat), 0
	for i, field := range s.identity() {
		if *field == "" {
			*field, at = text[at:ends[i]], ends[i]
		}
	}
	s.Attributes, s.Notes = Attributes{text[at:d.notesAt]}, Attributes{text[d.notesAt:]}
	s.unknown = string(d.unknown)
	return s.fixedSize()+s.Attributes.Size()+d.hidden <= MaxSize && s.inRange()
}

// field reads one field with an odd tag.
func (d *decoder) field(s *Session, tag uint64, r *reader) bool {
	repeated := tag == d.lastTag
	if tag < d.lastTag || repeated && tag != tagAttribute && tag != tagNote {
		return false
	}
	d.lastTag = tag

	switch tag {
	case tagIPv4:
		s.IPv4, _ = netip.AddrFromSlice(r.bytes(4))
	case tagIPv6:
		s.IPv6, _ = netip.AddrFromSlice(r.bytes(16))
	case tagFlags:
		s.Flags = Flags(r.int(0, int64(knownFlags)))
	case tagGeneration:
		s.Generation = uint32(r.int(0, math.MaxUint32))
	case tagLevel:
		s.Level = uint16(r.int(0, math.MaxUint16))
	case tagAuthnTime:
		s.AuthnTime += r.int(-wire.MaxTime, wire.MaxTime)
	case tagIdleTimeout:
		s.IdleTimeout = r.int(0, wire.MaxTime)
	case tagPause:
		s.Pause = r.int(0, wire.MaxTime)
	case tagChannel:
		s.Channel = string(r.bytes(uint64(min(len(r.rest), maxChannel))))
	case tagSubjectLogouts:
		s.SubjectLogouts = r.marks(s.Created)
	case tagEveryoneLogouts:
		s.EveryoneLogouts = r.marks(s.Created)
	case tagHandle:
		copy(s.Handle[:], r.bytes(uint64(len(s.Handle))))
	case tagAttribute, tagNote:
		var name []byte
		if d.flat, name = r.name(d.flat); d.packed && tag == tagAttribute {
			var hidden int
			d.flat, hidden = r.deferList(d.flat)
			d.hidden += hidden
		} else {
			d.flat = r.list(d.flat)
		}
		if repeated && bytes.Compare(name, d.lastName) <= 0 {
			return false
		}
		if d.lastName = name; tag == tagAttribute {
			d.notesAt = len(d.flat)
		}
	case tagDevice:
		copy(s.Device[:], r.bytes(uint64(len(s.Device))))
		return s.Bound()
	default:
		return false
	}
	return true
}

// int reads a signed number that must lie between lo and hi.
func (r *reader) int(lo, hi int64) int64 {
	u := r.uint()
	v := int64(u>>1) ^ -int64(u&1)
	if v < lo || v > hi {
		r.fail()
		return 0
	}
	return v
}

func (r *reader) marks(created int64) (marks []int64) {
	for len(r.rest) > 0 && len(marks) < maxMarks {
		marks = append(marks, created+r.int(-wire.MaxTime, wire.MaxTime))
	}
	return marks
}
