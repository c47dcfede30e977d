package device

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"time"

	"github.com/reseal-go/reseal/internal/binding"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/sealer"
)

// The browser carries all the protocol's state, sealed under the session's own key:
//
//	offer       a ticket
//	identifier  a ticket and the public key, after the session's expiry in the clear
//	challenge   nothing, bound to the device's digest
const (
	ticketSize = 16 + 2*wire.TimeSize
	// maxSealed bounds the text of each. An identifier with the largest key has under 900 bytes.
	maxSealed = 1024
)

var encoding = base64.RawURLEncoding

// A credential is a session's binding.
type credential struct {
	binding.Ticket
	key publicKey
}

// device returns the digest that the session and its proofs hold.
func (c credential) device() [16]byte {
	sum := sha256.Sum256(append(append([]byte("reseal/1/device"), c.Session[:]...), c.key...))
	return [16]byte(sum[:])
}

func appendTicket(b []byte, t binding.Ticket) []byte {
	return wire.AppendTime(wire.AppendTime(append(b, t.Session[:]...), t.Created.UnixMilli()), t.Expires.UnixMilli())
}

func readTime(b []byte) time.Time { return time.UnixMilli(wire.ReadTime(b)) }

func decode(text string) []byte {
	if b, ok := wire.AppendDecoded(nil, text[:min(len(text), maxSealed)]); ok && len(text) <= maxSealed {
		return b
	}
	return nil
}

// openTicket returns the ticket in a sealed value, what follows it, and the value's expiry.
func openTicket(s *sealer.Sealer, sealed, associated []byte) (t binding.Ticket, rest []byte, expires time.Time, _ error) {
	b, envelope, err := s.Unwrap(nil, sealed, associated)
	if err != nil || len(b) < ticketSize {
		return t, nil, expires, cmp.Or(err, sealer.ErrInvalid)
	}
	t = binding.Ticket{Key: envelope.Key, Session: [16]byte(b), Created: readTime(b[16:]), Expires: readTime(b[16+wire.TimeSize:])}
	return t, b[ticketSize:], envelope.Expires, nil
}

// asked returns when a value with that life was sealed, unless that is too long ago on every clock.
func (e *endpoint) asked(expires time.Time, life time.Duration) (time.Time, error) {
	if !e.Now().Before(expires.Add(e.Skew)) {
		return time.Time{}, sealer.ErrExpired
	}
	return expires.Add(-life), nil
}

func (e *endpoint) sealOffer(t binding.Ticket) (string, error) {
	b, err := e.offers.Wrap(nil, sealer.Envelope{Key: t.Key, Expires: e.Now().Add(offerLife)}, appendTicket(nil, t), nil)
	return encoding.EncodeToString(b), err
}

func (e *endpoint) openOffer(text string) (t binding.Ticket, asked time.Time, err error) {
	t, _, expires, err := openTicket(e.offers, decode(text), nil)
	if err == nil {
		asked, err = e.asked(expires, offerLife)
	}
	if err == nil && e.Deadline > 0 && e.Now().Sub(t.Created) >= e.Deadline { // or it would revive a copy
		err = sealer.ErrExpired
	}
	return t, asked, err
}

func (e *endpoint) sealIdentifier(c credential) (string, error) {
	expires := wire.AppendTime(nil, c.Expires.UnixMilli())
	b, err := e.identifiers.Wrap(slices.Clone(expires), sealer.Envelope{Key: c.Key, Expires: c.Expires}, append(appendTicket(nil, c.Ticket), c.key...), expires)
	return encoding.EncodeToString(b), err
}

// openIdentifier reads the expiry first, so that a binding also ends after its key has
// left the ring. Whoever changes it gets no more than that answer.
func (e *endpoint) openIdentifier(text string) (credential, error) {
	b := decode(text)
	if len(b) < wire.TimeSize+sealer.Overhead {
		return credential{}, sealer.ErrInvalid
	}
	if _, err := e.asked(readTime(b), 0); err != nil {
		return credential{}, err
	}
	t, key, _, err := openTicket(e.identifiers, b[wire.TimeSize:], b[:wire.TimeSize])
	return credential{t, key}, err
}

func (e *endpoint) sealChallenge(c credential) (string, error) {
	device := c.device()
	b, err := e.challenges.Wrap(nil, sealer.Envelope{Key: c.Key, Expires: e.Now().Add(challengeLife)}, nil, device[:])
	return encoding.EncodeToString(b), err
}

func (e *endpoint) openChallenge(text string, c credential) (asked time.Time, _ error) {
	device := c.device()
	_, envelope, err := e.challenges.Unwrap(nil, decode(text), device[:])
	if err != nil {
		return asked, err
	}
	return e.asked(envelope.Expires, challengeLife)
}
