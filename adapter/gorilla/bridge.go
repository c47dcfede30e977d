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

const (
	maxCookie     = 4096 // the longest value that a browser keeps
	maxCandidates = 8    // tried for one request
)

type bridge[T any] struct {
	Migration[T]
	openers []opener
}

// An opener decodes a cookie, and fails with the errors of package sealer.
type opener interface {
	open(name, value string, dst any) (origin, error)
}

// candidates returns the values under the old cookie's name that could be one.
func (b *bridge[T]) candidates(r *http.Request) (values []string) {
	for _, c := range r.CookiesNamed(b.Name) {
		if len(values) < maxCandidates && len(c.Value) <= maxCookie && unspell(c.Value) != "" {
			values = append(values, c.Value)
		}
	}
	return values
}

// nameOf names a cookie by the bytes that it spells, since securecookie ignores
// the spare bits of the last character: under its text, a cookie that was logged
// out would come back in up to 15 other spellings.
func nameOf(text string) string { return "gorilla cookie " + unspell(text) }

// unspell decodes base64url with or without padding, or returns "".
func unspell(value string) string {
	content, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(value, "="))
	if err != nil {
		return ""
	}
	return string(content)
}

// An oldCookie is one that a codec has opened.
type oldCookie[T any] struct {
	origin
	text  string
	value T
}

// open returns the first authentic candidate, so that a stray cookie of the same
// name hides no session.
func (b *bridge[T]) open(candidates []string) (oldCookie[T], error) {
	refusal := reseal.ErrInvalid
	for _, text := range candidates {
		for _, o := range b.openers {
			c := oldCookie[T]{text: text}
			var err error
			switch c.origin, err = o.open(b.Name, text, &c.value); {
			case err == nil:
				return c, nil
			case errors.Is(err, sealer.ErrExpired):
				refusal = reseal.ErrExpired
			case errors.Is(err, sealer.ErrUnknownKey) && !errors.Is(refusal, reseal.ErrExpired):
				refusal = reseal.ErrUnknownKey
			}
		}
	}
	return oldCookie[T]{}, refusal
}

// Find implements [reseal.Bridge].
func (b *bridge[T]) Find(r *http.Request) string {
	candidates := b.candidates(r)
	if len(candidates) == 0 {
		return ""
	}
	if len(candidates) > 1 {
		if c, err := b.open(candidates); err == nil {
			return nameOf(c.text)
		}
	}
	return nameOf(candidates[0])
}

// Open implements [reseal.Bridge].
func (b *bridge[T]) Open(r *http.Request) (reseal.Foreign, error) {
	c, err := b.open(b.candidates(r))
	if err != nil {
		return reseal.Foreign{}, err
	}
	id, err := b.Identity(r, c.value)
	if err != nil {
		return reseal.Foreign{}, err
	}
	id.NotOnOrAfter = earliest(earliest(c.saved.Add(b.MaxAge), c.expires), id.NotOnOrAfter)
	if id.AuthnTime.IsZero() {
		id.AuthnTime = time.Unix(1, 0)
	}
	f := reseal.Foreign{Identity: id, Created: c.saved, Key: c.key, Name: nameOf(c.text)}
	if b.SessionID != nil {
		if name := b.SessionID(c.value); name != "" {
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
	c := &http.Cookie{Name: b.Name, Path: b.Path, Domain: b.Domain, Partitioned: b.Partitioned, Secure: secure, MaxAge: -1}
	if b.Partitioned { // it lives in another site's frame, where browsers take no other
		c.SameSite = http.SameSiteNoneMode
	}
	return c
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
