package recovery

import (
	"errors"
	"fmt"
	"time"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
)

var (
	// ErrTooLarge means that a session's text passes [MaxSize].
	ErrTooLarge = errors.New("recovery: the session is larger than 128 KiB")

	errMalformed = fmt.Errorf("%w: its content is malformed, or from a later release", sealer.ErrInvalid)
	errRange     = errors.New("recovery: a time, address, flag or list of the session is out of range")
)

// A Codec seals and opens sessions. It is safe for concurrent use.
type Codec struct{ sealer *sealer.Sealer }

// NewCodec returns the codec of an application's recovery cookies.
func NewCodec(ring *keys.Ring, application string) *Codec {
	return &Codec{sealer.New(ring, application, "reseal recovery")}
}

// NewStoreCodec returns the codec of an application's stored sessions. What it
// seals cannot be passed off as a cookie.
func NewStoreCodec(ring *keys.Ring, application string) *Codec {
	return &Codec{sealer.New(ring, application, "reseal store")}
}

// Seal appends s to dst, sealed under s.Key. The error is [ErrTooLarge] or
// [sealer.ErrUnknownKey], or says that s is not a possible session.
func (c *Codec) Seal(dst []byte, s *Session) ([]byte, error) {
	if s.textSize() > MaxSize {
		return nil, ErrTooLarge
	}
	if !s.inRange() {
		return nil, errRange
	}
	buf := wire.Borrow()
	defer buf.Release()
	buf.B = s.encode(buf.B)
	return c.sealer.Wrap(dst, sealer.Envelope{Key: s.Key, Expires: time.UnixMilli(s.Expires)}, buf.B, nil)
}

// Open returns an authentic session, expired or not. It is the bearer's only
// if its IDHash is that of the bearer's ID. The error matches
// [sealer.ErrInvalid] or [sealer.ErrUnknownKey].
func (c *Codec) Open(sealed []byte) (s Session, err error) {
	if err := c.open(&s, sealed, false); err != nil {
		return Session{}, err
	}
	return s, nil
}

// OpenPacked is [Codec.Open] into an empty s, whose large attributes stay packed;
// see [Attributes.Pack]. It does not look inside a DEFLATE stream of up to 32 KiB.
func (c *Codec) OpenPacked(s *Session, sealed []byte) error { return c.open(s, sealed, true) }

func (c *Codec) open(s *Session, sealed []byte, packed bool) error {
	buf := wire.Borrow()
	defer buf.Release()
	plaintext, envelope, err := c.sealer.Unwrap(buf.B, sealed, nil)
	if err != nil {
		return err
	}
	buf.B, s.Key, s.Expires = plaintext, envelope.Key, envelope.Expires.UnixMilli()
	if !s.decode(plaintext, packed) {
		return errMalformed
	}
	return nil
}

// inRange reports whether the format can hold s. Sealing and opening share it,
// so that a session that opens can be sealed again.
func (s *Session) inRange() bool {
	fits := func(values ...int64) bool {
		for _, v := range values {
			if v < 0 || v > wire.MaxTime {
				return false
			}
		}
		return true
	}
	return fits(s.Created, s.Expires, s.Written, s.Expires-s.Created, s.Written-s.Created, s.AuthnTime, s.IdleTimeout, s.Pause) &&
		fits(s.SubjectLogouts...) && len(s.SubjectLogouts) <= maxMarks &&
		fits(s.EveryoneLogouts...) && len(s.EveryoneLogouts) <= maxMarks &&
		!s.IPv4.Is6() && !s.IPv6.Is4() && s.IPv6.Zone() == "" &&
		s.Flags&^knownFlags == 0 && len(s.Channel) <= maxChannel
}

// A Cost is what one attribute or note adds to a sealed session.
type Cost struct {
	Name  string
	Note  bool
	Bytes int // before base64, which adds a third
}

// Costs returns the cost of each attribute and then of each note.
func (s *Session) Costs() []Cost {
	var costs []Cost
	for e := range s.Attributes.entries {
		costs = append(costs, Cost{e.name, false, len(appendField(nil, tagAttribute, appendAttribute(nil, e)))})
	}
	for e := range s.Notes.entries {
		costs = append(costs, Cost{e.name, true, len(appendField(nil, tagNote, appendNote(nil, e)))})
	}
	return costs
}
