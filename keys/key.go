package keys

import (
	"bytes"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	minMaterial   = 16
	maxMaterial   = 1024
	freshMaterial = 32
	maxLabel      = 64

	// Neither string is a prefix of the other, so no argument to Derive yields the ID.
	idInfo       = "reseal key id v1"
	derivePrefix = "reseal subkey v1:"
)

var (
	errLabel = errors.New("the label must be 1 to 64 bytes of printable UTF-8 with no colon, no leading # and no space at either end; use a number such as 1")
	errShort = errors.New("the key is shorter than 16 bytes; make one with `openssl rand -base64 32`")
	errLong  = errors.New("the key is longer than 1024 bytes; make one with `openssl rand -base64 32`")
)

// ID is the fingerprint of a key's material, and is safe to show. The label
// plays no part in it:
//
//	HKDF-SHA-256(secret = material, salt = none, info = "reseal key id v1", length = 16)
type ID [16]byte

// String returns the first 8 bytes in hex.
func (id ID) String() string { return hex.EncodeToString(id[:8]) }

// MarshalText returns the same text as String.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// Key is an immutable secret with a label. Make one with [NewKey], [Generate]
// or [Parse]. Printing, logging or marshalling it shows only its ID.
type Key struct {
	label string
	id    ID
	// A closure, because reflection cannot look inside one: fmt skips the
	// methods of a value that it reaches through an unexported field.
	material func() []byte
}

// NewKey returns a key that holds a copy of material, which must be 16 to 1,024
// random bytes. The label is 1 to 64 bytes of printable UTF-8 with no colon, no
// leading # and no space at either end.
func NewKey(label string, material []byte) (*Key, error) {
	if err := checkKey(label, material); err != nil {
		return nil, fmt.Errorf("keys: %w", err)
	}
	return newKey(label, material), nil
}

// Generate returns a key of 32 random bytes. It panics on a label that [NewKey]
// would refuse.
func Generate(label string) *Key {
	material := make([]byte, freshMaterial)
	_, _ = rand.Read(material) // never fails
	k, err := NewKey(label, material)
	if err != nil {
		panic(err)
	}
	return k
}

func checkKey(label string, material []byte) error {
	switch {
	case label == "", len(label) > maxLabel, !utf8.ValidString(label),
		label[0] == '#', label != strings.TrimSpace(label),
		strings.ContainsFunc(label, func(r rune) bool { return r == ':' || !unicode.IsPrint(r) }):
		return errLabel
	case len(material) < minMaterial:
		return errShort
	case len(material) > maxMaterial:
		return errLong
	}
	return nil
}

func newKey(label string, material []byte) *Key {
	secret := bytes.Clone(material)
	return &Key{
		label:    strings.Clone(label), // do not keep the file's text alive
		id:       ID(expand(secret, idInfo, len(ID{}))),
		material: func() []byte { return secret },
	}
}

func expand(secret []byte, info string, length int) []byte {
	out, err := hkdf.Key(sha256.New, secret, nil, info, length)
	if err != nil {
		panic(err) // only for lengths that this package never uses
	}
	return out
}

// Label returns the key's name in the file. Labels need not be unique.
func (k *Key) Label() string { return k.label }

// ID returns the fingerprint of the key's material.
func (k *Key) ID() ID { return k.id }

// Derive returns the subkey for one purpose. It is computed on each call:
//
//	HKDF-SHA-256(secret = material, salt = none, info = "reseal subkey v1:" + info, length = 32)
func (k *Key) Derive(info string) [32]byte {
	return [32]byte(expand(k.material(), derivePrefix+info, 32))
}

// Material returns a copy of the secret, for formats such as Shibboleth's that
// use it directly. Prefer [Key.Derive].
func (k *Key) Material() []byte { return bytes.Clone(k.material()) }

// String names the key by its ID. It leaves out the label, which a slip in
// editing the file can fill with another key's material.
func (k Key) String() string { return "key " + k.id.String() }

// Format prints [Key.String] for every verb.
func (k Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, k.String()) }

// LogValue logs [Key.String].
func (k Key) LogValue() slog.Value { return slog.StringValue(k.String()) }
