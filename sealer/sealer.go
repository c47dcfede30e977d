// Package sealer encrypts and authenticates bytes under a [keys.Ring], with an
// expiry. Any node that holds the ring can open them, until they expire or
// their key leaves the ring.
//
// The cipher is XChaCha20-Poly1305 with a random nonce. Every application and
// purpose has its own subkey, so a value sealed for one opens for no other.
// A sealed value shows its length, its expiry and a hint of its key.
// Sealing does not stop replay: a value opens as often as it is presented.
package sealer

import (
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/reseal-go/reseal/internal/core/subkeys"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/keys"
)

// A sealed value is version, key hint, expiry, nonce, ciphertext and tag.
const (
	version  = 1
	hintAt   = 1
	expiryAt = hintAt + len(subkeys.Hint{})
	nonceAt  = expiryAt + wire.TimeSize
	bodyAt   = nonceAt + chacha20poly1305.NonceSizeX
)

const (
	// Overhead is how much longer a sealed value is than its plaintext.
	Overhead = bodyAt + chacha20poly1305.Overhead
	// MaxSize is the length of the longest plaintext.
	MaxSize = 16 << 20
)

var (
	// ErrInvalid means that a value is damaged or forged, or was sealed for
	// another application, purpose or binding.
	ErrInvalid = errors.New("sealer: the value is not authentic")
	// ErrUnknownKey means that the ring lacks the key. The key may have been
	// removed, or may not have reached this node yet.
	ErrUnknownKey = errors.New("sealer: the key is not in the ring")
	// ErrExpired means that an authentic value is past its expiry.
	ErrExpired = errors.New("sealer: the value has expired")

	errTooLong = errors.New("sealer: the plaintext is longer than 16 MiB")
)

// A Sealer seals and opens values of one application and purpose. It is safe
// for concurrent use.
type Sealer struct {
	ring    *keys.Ring
	ciphers *subkeys.Table[cipher.AEAD]
}

// New returns a Sealer. Purposes that start with "reseal " belong to Reseal.
func New(ring *keys.Ring, application, purpose string) *Sealer {
	return &Sealer{ring, subkeys.New(ring, "xchacha20poly1305", application, purpose, newCipher)}
}

func newCipher(subkey [32]byte) cipher.AEAD {
	aead, err := chacha20poly1305.NewX(subkey[:])
	if err != nil {
		panic("sealer: " + err.Error()) // only in FIPS 140-only mode, which forbids the cipher
	}
	return aead
}

// Seal seals plaintext under the ring's sealing key. The binding, which may be
// nil, is not stored: the value opens only for a caller who gives it again.
// With an empty ring the error is [keys.ErrNoKey].
func (s *Sealer) Seal(plaintext, binding []byte, expires time.Time) ([]byte, error) {
	key, err := s.ring.Sealing()
	if err != nil {
		return nil, err
	}
	return s.Wrap(nil, Envelope{key.ID(), expires}, plaintext, binding)
}

// Open returns the plaintext of a value that is authentic and expires after
// now. The error is [ErrInvalid], [ErrUnknownKey] or [ErrExpired].
func (s *Sealer) Open(sealed, binding []byte, now time.Time) ([]byte, error) {
	plaintext, envelope, err := s.Unwrap(nil, sealed, binding)
	if err != nil {
		return nil, err
	}
	if !now.Before(envelope.Expires) {
		return nil, ErrExpired
	}
	return plaintext, nil
}

// An Envelope is what a sealed value says about itself.
type Envelope struct {
	Key     keys.ID
	Expires time.Time // kept to the millisecond, rounded down
}

// Wrap is [Sealer.Seal] for a caller who chooses the key. It appends to dst,
// which must not overlap plaintext.
func (s *Sealer) Wrap(dst []byte, e Envelope, plaintext, binding []byte) ([]byte, error) {
	if len(plaintext) > MaxSize {
		return nil, errTooLong
	}
	aead, ok := s.ciphers.Get(e.Key)
	if !ok {
		return nil, ErrUnknownKey
	}
	start, hint := len(dst), subkeys.HintOf(e.Key)
	dst = slices.Grow(dst, Overhead+len(plaintext))
	dst = append(append(dst, version), hint[:]...)
	dst = wire.AppendTime(dst, e.Expires.UnixMilli())[:start+bodyAt]
	nonce := dst[start+nonceAt:]
	_, _ = rand.Read(nonce) // never fails

	associated := associatedData(dst[start:], binding)
	defer associated.Release()
	return aead.Seal(dst, nonce, plaintext, associated.B), nil
}

// Unwrap is [Sealer.Open] without the check of the expiry, which is then the
// caller's duty. It appends to dst, which must not overlap sealed.
func (s *Sealer) Unwrap(dst, sealed, binding []byte) ([]byte, Envelope, error) {
	if len(sealed) < Overhead || len(sealed) > Overhead+MaxSize || sealed[0] != version {
		return nil, Envelope{}, ErrInvalid
	}
	candidates := s.ciphers.Hinted(subkeys.Hint(sealed[hintAt:expiryAt]))
	if len(candidates) == 0 {
		return nil, Envelope{}, ErrUnknownKey
	}
	associated := associatedData(sealed, binding)
	defer associated.Release()
	for _, c := range candidates {
		if plaintext, err := c.Value.Open(dst, sealed[nonceAt:bodyAt], sealed[bodyAt:], associated.B); err == nil {
			return plaintext, Envelope{c.ID, time.UnixMilli(wire.ReadTime(sealed[expiryAt:]))}, nil
		}
	}
	return nil, Envelope{}, ErrInvalid
}

// associatedData is the header, whose length is fixed, and then the binding.
func associatedData(sealed, binding []byte) *wire.Buffer {
	buf := wire.Borrow()
	buf.B = append(append(buf.B, sealed[:nonceAt]...), binding...)
	return buf
}
