// Package recovery turns a session into sealed bytes and back. It knows
// nothing of HTTP, and judges nothing: whether an opened session is still
// good is for package reseal to say. Applications do not need this package;
// tools that read or write recovery cookies do.
//
// The format is described in docs/format.md.
package recovery

import (
	"crypto/sha256"
	"net/netip"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/keys"
)

// MaxSize is the most that a session's text may take in memory: identity,
// attributes and notes, with three bytes of framing for each string. It caps
// decompression as well.
const MaxSize = 128 << 10

// A Session is everything that survives a move to another node. Times are Unix
// milliseconds and durations are milliseconds.
type Session struct {
	Key    keys.ID  // the key that the session was created under
	IDHash [16]byte // [HashID] of the ID that the session is bound to
	Handle [16]byte // names the session in public: its first IDHash

	// Revision orders the versions of a session: a count of writes in the
	// high half and random bits, which break ties, in the low half.
	Revision uint64
	// Generation counts how often the ID was renewed.
	Generation uint32
	// Level is the strength of the latest authentication.
	Level uint16
	Flags Flags

	Created     int64
	Expires     int64
	Written     int64 // when this revision was made, which was a use
	AuthnTime   int64
	IdleTimeout int64 // the session's own, lowered timeout, or 0
	Pause       int64 // the longest time without use since AuthnTime

	Issuer        string
	Subject       string
	SubjectFormat string
	SessionIndex  string
	AuthnContext  string

	IPv4, IPv6 netip.Addr // the bound addresses; either may be zero
	Channel    string     // a digest of the bound channel, or empty
	Device     [16]byte   // a digest of the bound device's key, or zero

	// SubjectLogouts and EveryoneLogouts are the marks of logouts that were
	// known at login, and so came before it whatever the clocks say.
	SubjectLogouts, EveryoneLogouts []int64

	Attributes Attributes
	// Notes are the values of Reseal and of packages built on it. They are
	// never compressed, since one note may hold text from several parties.
	Notes Attributes

	// unknown holds the optional fields of later releases, to be sealed again.
	unknown string
}

// Bound reports whether the session is bound to a device.
func (s *Session) Bound() bool { return s.Device != [16]byte{} }

// HashID returns what a session holds in place of its ID.
func HashID(id [16]byte) [16]byte {
	sum := sha256.Sum256(append(append(make([]byte, 0, 32), "reseal/1/id"...), id[:]...))
	return [16]byte(sum[:])
}

// Flags are the yes-or-no facts about a session.
type Flags uint8

const (
	// Anonymous marks a session from before login.
	Anonymous Flags = 1 << iota
	// Remembered marks a session whose cookies outlast the browser.
	Remembered
	// Locked marks a session that was locked on demand.
	Locked
	// Partial marks a copy that lacks the attributes and notes.
	Partial
	// Linked marks a session that lasts only while another system's does.
	Linked

	knownFlags = Anonymous | Remembered | Locked | Partial | Linked
)

// Has reports whether flag is set.
func (f Flags) Has(flag Flags) bool { return f&flag != 0 }

// textSize is the size that MaxSize limits.
func (s *Session) textSize() int {
	_, attributes := s.Attributes.measure()
	return attributes + s.fixedSize()
}

// fixedSize is that of all but the attributes.
func (s *Session) fixedSize() int {
	n := s.Notes.Size() + len(s.Channel) + len(s.unknown)
	for _, text := range s.identity() {
		n += lengthSize + len(*text)
	}
	return n
}

// CopyIdentity makes the identity's strings the session's own, in one piece.
// A caller's may be slices of a whole SAML response, and keep that in memory.
func (s *Session) CopyIdentity() {
	buf := wire.Borrow()
	defer buf.Release()
	fields := s.identity()
	for i, field := range fields {
		if code, ok := codeOf(*field); ok {
			*field, fields[i] = words[code], nil
		} else {
			buf.B = append(buf.B, *field...)
		}
	}
	text := string(buf.B)
	for _, field := range fields {
		if field != nil {
			*field, text = text[:len(*field)], text[len(*field):]
		}
	}
}

// identity lists the identity's strings in wire order.
func (s *Session) identity() [5]*string {
	return [...]*string{&s.Issuer, &s.Subject, &s.SubjectFormat, &s.SessionIndex, &s.AuthnContext}
}
