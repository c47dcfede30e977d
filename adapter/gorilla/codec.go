package gorilla

import (
	"cmp"
	"encoding/base64"
	"errors"
	"slices"
	"time"

	"github.com/gorilla/securecookie"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
)

// longestAge is the most that browsers keep a cookie.
const longestAge = 400 * 24 * time.Hour

// CodecConfig sets up a [Codec]. Only Keys is required.
type CodecConfig struct {
	// Keys is the ring. The Codec does not close it.
	Keys *keys.Ring

	// Application keeps apart applications that share a ring. The default is "default".
	Application string

	// Previous are the codecs that the store had. They decode what they once
	// encoded, under their own MaxAge, and never encode again. Behind the Codec in
	// the store's list they would, whenever the Codec fails, as with an empty ring.
	Previous []securecookie.Codec

	// MaxAge is how long a value is good from when it was encoded: from a second to
	// 400 days. The default is gorilla's, 30 days. Lowering it applies to the values
	// that exist. A store's MaxAge method does not reach a Codec: set both.
	MaxAge time.Duration

	// MaxLength bounds an encoded value. The default is 4,096, and the most 16 MiB.
	// FilesystemStore.MaxLength does not reach a Codec either.
	MaxLength int

	// Serializer is [securecookie.GobEncoder] by default.
	Serializer securecookie.Serializer

	// Now is the clock. The default is [time.Now].
	Now func() time.Time
}

// A Codec is a [securecookie.Codec] that seals under a ring. A value is bound to
// its cookie's name, and is good until it is too old or its key leaves the ring.
// Each save seals anew under the newest key, so a session that is in use outlives
// the key that it began with. A Codec is safe for concurrent use.
//
// Its errors are [securecookie.Error]s, and match [sealer.ErrInvalid],
// [sealer.ErrUnknownKey], [sealer.ErrExpired] or [keys.ErrNoKey] where one applies.
type Codec struct {
	config CodecConfig
	sealer *sealer.Sealer
}

// NewCodec checks c and returns a Codec.
func NewCodec(c CodecConfig) (*Codec, error) {
	c.MaxAge, c.MaxLength = cmp.Or(c.MaxAge, 30*24*time.Hour), cmp.Or(c.MaxLength, 4096)
	switch {
	case c.Keys == nil:
		return nil, errors.New("gorilla: CodecConfig.Keys is nil; give a ring from keys.Watch")
	case c.MaxAge < time.Second || c.MaxAge > longestAge:
		return nil, errors.New("gorilla: CodecConfig.MaxAge is out of range; give a duration from a second to 400 days")
	case c.MaxLength < 0 || c.MaxLength > sealer.MaxSize:
		return nil, errors.New("gorilla: CodecConfig.MaxLength is out of range; give up to 16 MiB")
	case slices.Contains(c.Previous, nil):
		return nil, errors.New("gorilla: CodecConfig.Previous holds a nil; remove it")
	}
	c.Previous = slices.Clone(c.Previous)
	if c.Serializer == nil {
		c.Serializer = securecookie.GobEncoder{}
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	return &Codec{config: c, sealer: sealer.New(c.Keys, cmp.Or(c.Application, "default"), "reseal gorilla codec")}, nil
}

// Encode seals a value for the cookie of that name.
func (c *Codec) Encode(name string, value any) (string, error) {
	serialized, err := c.config.Serializer.Serialize(value)
	if err != nil {
		return "", &codecError{usage, "the value cannot be serialized", err}
	}
	if base64.RawURLEncoding.EncodedLen(sealer.Overhead+wire.TimeSize+len(serialized)) > c.config.MaxLength {
		return "", &codecError{usage, "the value is too long for CodecConfig.MaxLength", nil}
	}
	now := c.config.Now()
	sealed, err := c.sealer.Seal(append(wire.AppendTime(nil, now.UnixMilli()), serialized...), []byte(name), now.Add(c.config.MaxAge))
	if err != nil {
		return "", &codecError{internal, "the value cannot be sealed", err}
	}
	return base64.RawURLEncoding.EncodeToString(sealed), nil
}

// Decode opens the value of the cookie of that name into dst, which is a pointer.
func (c *Codec) Decode(name, value string, dst any) error {
	_, err := c.open(name, value, dst)
	foreign := errors.Is(err, sealer.ErrInvalid) || errors.Is(err, sealer.ErrUnknownKey)
	if foreign && securecookie.DecodeMulti(name, value, dst, c.config.Previous...) == nil {
		return nil
	}
	return err
}

// An origin is when an authentic value was saved, and what limits its life.
type origin struct {
	saved, expires time.Time
	key            keys.ID
}

func (c *Codec) open(name, value string, dst any) (origin, error) {
	const refused = "the value is refused"
	if len(value) > c.config.MaxLength {
		return origin{}, errTooLong
	}
	sealed, ok := wire.AppendDecoded(nil, value)
	if !ok {
		return origin{}, &codecError{decode, refused, sealer.ErrInvalid}
	}
	plain, envelope, err := c.sealer.Unwrap(nil, sealed, []byte(name))
	if err != nil || len(plain) < wire.TimeSize {
		return origin{}, &codecError{decode, refused, cmp.Or(err, sealer.ErrInvalid)}
	}
	saved := time.UnixMilli(wire.ReadTime(plain))
	o := origin{saved: saved, expires: earliest(envelope.Expires, saved.Add(c.config.MaxAge)), key: envelope.Key}
	if !c.config.Now().Before(o.expires) {
		return origin{}, &codecError{decode, refused, sealer.ErrExpired}
	}
	if err := c.config.Serializer.Deserialize(plain[wire.TimeSize:], dst); err != nil {
		return origin{}, &codecError{decode, "the value cannot be deserialized", err}
	}
	return o, nil
}

// earliest returns the earlier of two limits, of which the second may be zero for none.
func earliest(a, b time.Time) time.Time {
	if !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
