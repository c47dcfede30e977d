package shibcookie

import (
	"bytes"
	"compress/flate"
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/reseal-go/reseal/keys"
)

const (
	maxSealed   = 8 << 10
	maxInflated = 256 << 10
	maxKeys     = 64 // tried on one cookie

	timeLayout = "2006-01-02T15:04:05Z"
)

func newAEAD(key *keys.Key) cipher.AEAD {
	material := key.Material() // 16 bytes or more
	block, err := aes.NewCipher(material[:min(len(material)/8*8, 32)])
	if err != nil {
		panic(err)
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err)
	}
	return aead
}

func openSession(value string, list []*keys.Key) (*Session, error) {
	label, sealed, err := split(value)
	if err != nil {
		return nil, err
	}
	key, deflated, err := decrypt(label, sealed, list)
	if err != nil {
		return nil, err
	}
	plain, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(deflated)), maxInflated+1))
	rest, labelled := bytes.CutPrefix(plain, []byte(label+":"))
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: it is not DEFLATE", ErrContent)
	case len(plain) > maxInflated:
		return nil, fmt.Errorf("%w: it inflates to more than 256 KiB", ErrContent)
	case !labelled:
		return nil, fmt.Errorf("%w: its label was changed", ErrMalformed)
	}
	expires, err := time.Parse(timeLayout, string(rest[:min(len(rest), len(timeLayout))]))
	if err != nil {
		return nil, fmt.Errorf("%w: it has no expiry", ErrContent)
	}
	s, err := parseDocument(rest[len(timeLayout):])
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrContent, err)
	}
	if s.Key, s.Size = key, len(value); s.Expires.IsZero() || expires.Before(s.Expires) {
		s.Expires = expires
	}
	return s, nil
}

func split(value string) (label string, sealed []byte, err error) {
	if len(value) > maxSealed {
		return "", nil, ErrOversize
	}
	if value, err = url.PathUnescape(value); err != nil {
		return "", nil, fmt.Errorf("%w: it is not URL-encoded, or is cut short", ErrMalformed)
	}
	colon := strings.LastIndexByte(value, ':') // the name of a Static key may have one too
	if colon < 0 {
		return "", nil, fmt.Errorf("%w: it has no label", ErrMalformed)
	}
	if sealed, err = base64.StdEncoding.DecodeString(value[colon+1:]); err != nil {
		return "", nil, fmt.Errorf("%w: it is not base64, or is cut short", ErrMalformed)
	}
	return value[:colon], sealed, nil
}

// decrypt takes the label as a hint only: two keys may share one, and a ring
// keeps just one of the labels that the file gives a key.
func decrypt(label string, sealed []byte, list []*keys.Key) (*keys.Key, []byte, error) {
	var labelled, others []*keys.Key
	for _, key := range slices.Backward(list) {
		if key.Label() == label {
			labelled = append(labelled, key)
		} else {
			others = append(others, key)
		}
	}
	for _, key := range slices.Concat(labelled, others)[:min(len(list), maxKeys)] {
		if deflated, err := newAEAD(key).Open(nil, nil, sealed, nil); err == nil {
			return key, deflated, nil
		}
	}
	if len(labelled) == 0 {
		return nil, nil, ErrUnknownKey
	}
	return nil, nil, ErrForged
}

var deflaters = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, flate.DefaultCompression) // the level is valid
	return w
}}

// Seal returns the cookie value for a document that is given in parts.
//
// The format has one DEFLATE stream, but each part gets blocks of its own that
// refer to nothing before them. So the cookie's length tells nothing of what
// two parts have in common.
func Seal(key *keys.Key, expires time.Time, parts ...string) string {
	w := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	var deflated bytes.Buffer // writing to it cannot fail
	w.Reset(&deflated)
	_, _ = io.WriteString(w, key.Label()+":"+expires.UTC().Format(timeLayout))
	for i, part := range parts {
		if i > 0 {
			_ = w.Flush()
			w.Reset(&deflated)
		}
		_, _ = io.WriteString(w, part)
	}
	_ = w.Close()
	return percentEncode(key.Label() + ":" + base64.StdEncoding.EncodeToString(newAEAD(key).Seal(nil, nil, deflated.Bytes(), nil)))
}

func percentEncode(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
