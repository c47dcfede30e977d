package gorilla

import (
	"encoding/base64"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/gorilla/securecookie"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/sealer"
)

// maxCookie is the longest value that a browser keeps.
const maxCookie = 4096

type bridge[T any] struct {
	Migration[T]
	openers []opener
}

// An opener decodes a cookie, and fails with the errors of package sealer.
type opener interface {
	open(name, value string, dst any) (origin, error)
}

// find returns the old cookie's value and the bytes that it spells. The bytes
// name it, since securecookie ignores the spare bits of the last character: under
// its text, a cookie that was logged out would come back in up to 15 other spellings.
func (b *bridge[T]) find(r *http.Request) (value, content string) {
	for _, c := range r.CookiesNamed(b.Name) {
		if len(c.Value) > maxCookie {
			continue
		}
		if content := unspell(c.Value); content != "" {
			return c.Value, content
		}
	}
	return "", ""
}

// unspell decodes base64url with or without padding, or returns "".
func unspell(value string) string {
	content, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(value, "="))
	if err != nil {
		return ""
	}
	return string(content)
}

// Find implements [reseal.Bridge].
func (b *bridge[T]) Find(r *http.Request) string {
	if _, content := b.find(r); content != "" {
		return "gorilla cookie " + content
	}
	return ""
}

// Open implements [reseal.Bridge].
func (b *bridge[T]) Open(r *http.Request) (reseal.Foreign, error) {
	text, _ := b.find(r)
	refusal := reseal.ErrInvalid
	for _, o := range b.openers {
		var value T
		from, err := o.open(b.Name, text, &value)
		switch {
		case err == nil:
			return b.foreign(r, value, from)
		case errors.Is(err, sealer.ErrExpired):
			return reseal.Foreign{}, reseal.ErrExpired
		case errors.Is(err, sealer.ErrUnknownKey):
			refusal = reseal.ErrUnknownKey
		}
	}
	return reseal.Foreign{}, refusal
}

func (b *bridge[T]) foreign(r *http.Request, value T, from origin) (reseal.Foreign, error) {
	id, err := b.Identity(r, value)
	if err != nil {
		return reseal.Foreign{}, err
	}
	id.NotOnOrAfter = earliest(earliest(from.saved.Add(b.MaxAge), from.expires), id.NotOnOrAfter)
	if id.Authenticated.IsZero() {
		id.Authenticated = time.Unix(1, 0)
	}
	f := reseal.Foreign{Identity: id, Created: from.saved, Key: from.key}
	if b.SessionID != nil {
		if name := b.SessionID(value); name != "" {
			f.Name = "gorilla session " + name
		}
	}
	return f, nil
}

// Export implements [reseal.Bridge]. The migration goes one way.
func (*bridge[T]) Export(reseal.Foreign) (string, []*http.Cookie, error) { return "", nil, nil }

// Clear implements [reseal.Bridge].
func (b *bridge[T]) Clear(r *http.Request) []*http.Cookie {
	if _, err := r.Cookie(b.Name); err != nil {
		return nil
	}
	// Browsers take Secure only over TLS, and demand it for these.
	name := strings.ToLower(b.Name)
	return []*http.Cookie{b.deletion(b.Partitioned || strings.HasPrefix(name, "__host-") || strings.HasPrefix(name, "__secure-"))}
}

func (b *bridge[T]) deletion(secure bool) *http.Cookie {
	return &http.Cookie{Name: b.Name, Path: b.Path, Domain: b.Domain, Partitioned: b.Partitioned, Secure: secure, MaxAge: -1}
}

// secureCookie opens gorilla's own format: seconds|value|MAC, in base64.
type secureCookie struct{ codec *securecookie.SecureCookie }

func (s secureCookie) open(name, value string, dst any) (origin, error) {
	if err := s.codec.Decode(name, value, dst); err != nil {
		if err.Error() == "securecookie: expired timestamp" { // it is not exported
			return origin{}, sealer.ErrExpired
		}
		return origin{}, sealer.ErrInvalid
	}
	stamp, _, _ := strings.Cut(unspell(value), "|")
	seconds, err := strconv.ParseInt(stamp, 10, 64)
	if err != nil {
		return origin{}, sealer.ErrInvalid
	}
	return origin{saved: time.Unix(seconds, 0)}, nil
}
