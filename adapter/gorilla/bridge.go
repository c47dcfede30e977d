package gorilla

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gorilla/securecookie"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/sealer"
)

const (
	maxCookie     = 4096 // the longest value that a browser keeps
	maxCandidates = 8    // tried for one request
)

// Why an old cookie gives no session. The Manager passes on these fixed texts.
var (
	errForged   = refusal.Because(reseal.ErrInvalid, "the gorilla cookie is damaged or forged, or was made with keys that Migration.Codecs lacks")
	errLength   = refusal.Because(reseal.ErrInvalid, "the gorilla cookie is longer than its codec's MaxLength")
	errCodec    = refusal.Because(reseal.ErrInvalid, "one of Migration.Codecs has no hash key, or a block key of the wrong size")
	errContent  = refusal.Because(reseal.ErrInvalid, "the gorilla cookie is authentic, but cannot be decoded; check the block key, the serializer, gob.Register and the Migration's type")
	errTooNew   = refusal.Because(reseal.ErrInvalid, "the gorilla cookie is authentic, but newer than its codec's MinAge allows")
	errIdentity = refusal.Because(reseal.ErrInvalid, "the gorilla cookie is authentic, but Migration.Identity returned an error")
	errNobody   = refusal.Because(reseal.ErrInvalid, "the gorilla cookie is authentic, but Migration.Identity found nobody logged in")
)

// precedence orders the refusals of several cookies and codecs. A later one got further.
var precedence = []error{errForged, errLength, errCodec, reseal.ErrUnknownKey, errContent, errTooNew, reseal.ErrExpired}

type bridge[T any] struct {
	Migration[T]
	openers []opener
}

// An opener decodes a cookie, and fails with an error that refusalFor knows.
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
	furthest := 0
	for _, text := range candidates {
		for _, o := range b.openers {
			c := oldCookie[T]{text: text}
			var err error
			if c.origin, err = o.open(b.Name, text, &c.value); err == nil {
				return c, nil
			}
			furthest = max(furthest, slices.Index(precedence, refusalFor(err)))
		}
	}
	return oldCookie[T]{}, precedence[furthest]
}

// refusalFor returns the member of precedence for an opener's error.
func refusalFor(err error) error {
	switch {
	case slices.Contains(precedence, err):
		return err
	case errors.Is(err, errTooLong):
		return errLength
	case errors.Is(err, sealer.ErrInvalid):
		return errForged
	case errors.Is(err, sealer.ErrUnknownKey):
		return reseal.ErrUnknownKey
	case errors.Is(err, sealer.ErrExpired):
		return reseal.ErrExpired
	default:
		return errContent
	}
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
		return reseal.Foreign{}, fmt.Errorf("%w: %w", errIdentity, err) // err may have a cause of its own, such as ErrUnavailable
	}
	if id.Subject == "" {
		return reseal.Foreign{}, errNobody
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
		return origin{}, decodeRefusal(err)
	}
	stamp, _, _ := strings.Cut(unspell(value), "|")
	seconds, err := strconv.ParseInt(stamp, 10, 64)
	if err != nil {
		return origin{}, errContent
	}
	return origin{saved: time.Unix(seconds, 0)}, nil
}

// decodeRefusal goes by the text, since securecookie exports few of its errors.
func decodeRefusal(err error) error {
	is := func(text string) bool { return strings.HasPrefix(err.Error(), "securecookie: "+text) }
	switch {
	case errors.Is(err, securecookie.ErrMacInvalid), is("base64 decode failed"):
		return errForged
	case is("the value is too long"):
		return errLength
	case is("hash key is not set"), is("error - caused by: crypto/aes"):
		return errCodec
	case is("timestamp is too new"):
		return errTooNew
	case is("expired timestamp"):
		return reseal.ErrExpired
	default: // every other check comes after that of the MAC
		return errContent
	}
}
