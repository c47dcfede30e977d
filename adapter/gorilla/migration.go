package gorilla

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/gorilla/securecookie"

	"github.com/reseal-go/reseal"
)

// A Migration describes an old session cookie, whose value decodes into a T. That
// is map[any]any for a CookieStore, and string, the session's ID, for a store that
// keeps the values on the server. Name, Codecs, MaxAge and Identity are required.
//
// The new session counts as created when the cookie was last saved. It ends when
// the cookie would have, or after [reseal.Config.Lifetime] if that comes first; so a
// cookie older than Lifetime is refused. Its logout refuses the old cookie too,
// for as long as that lives.
//
// Every save makes a different cookie. Without SessionID, a copy from an earlier
// save is a session of its own, which only [reseal.Manager.LogoutSubject] and its
// like end together with the others. Stop saving the old cookie.
//
// Whoever holds the old keys can log in as anyone. Remove the bridge once the last
// old cookie is too old, and until then raise neither MaxAge nor Lifetime.
type Migration[T any] struct {
	// Name is the old cookie's.
	Name string

	// Path, Domain and Partitioned must be the old cookie's, or the browser will
	// not delete it. The default Path is "/".
	Path, Domain string
	Partitioned  bool

	// Codecs are the store's. Each is a *[securecookie.SecureCookie] or a *[Codec].
	Codecs []securecookie.Codec

	// MaxAge is how long an old cookie is good from when it was saved, from a second
	// to 400 days. Give the store's, which is 30 days unless it was changed.
	MaxAge time.Duration

	// Identity maps an authentic cookie. It must give the same Issuer, Subject and
	// NotOnOrAfter for the same cookie, on every node and at any time. If nobody is
	// logged in, return an error or no Subject: the request then has no session, and
	// keeps its cookie. The request is for its context, or to load from a store.
	//
	// NotOnOrAfter can only shorten the session. A save is no authentication, so
	// AuthnTime is in 1970 unless it is set, and meets no [reseal.Policy.MaxAge].
	Identity func(r *http.Request, value T) (reseal.Identity, error)

	// SessionID returns what all saves of one session have in common, or "" if the
	// cookie has no such thing. A logout then refuses the earlier copies too.
	SessionID func(value T) string
}

// NewBridge checks m, and returns it as a [reseal.Config.Bridge].
func NewBridge[T any](m Migration[T]) (reseal.Bridge, error) {
	b := &bridge[T]{Migration: m}
	if b.Path == "" {
		b.Path = "/"
	}
	if err := b.deletion(true).Valid(); err != nil {
		return nil, fmt.Errorf("gorilla: Migration.Name, Path or Domain cannot be a cookie's: %w", err)
	}
	switch {
	case len(m.Codecs) == 0:
		return nil, errors.New("gorilla: Migration.Codecs is empty; give the store's Codecs")
	case m.MaxAge < time.Second || m.MaxAge > longestAge:
		return nil, errors.New("gorilla: Migration.MaxAge is out of range; give the store's, as a duration from a second to 400 days")
	case m.Identity == nil:
		return nil, errors.New("gorilla: Migration.Identity is nil; give a function that names the cookie's user")
	}
	if err := b.addOpeners(m.Codecs); err != nil {
		return nil, err
	}
	return b, nil
}

// addOpeners takes only the codecs whose values tell when they were saved.
func (b *bridge[T]) addOpeners(codecs []securecookie.Codec) error {
	for _, codec := range codecs {
		if theirs, _ := codec.(*securecookie.SecureCookie); theirs != nil {
			b.openers = append(b.openers, secureCookie{theirs})
			continue
		}
		ours, _ := codec.(*Codec)
		if ours == nil {
			return fmt.Errorf("gorilla: Migration.Codecs holds a %T, whose cookies have no known age; give those of securecookie.New or NewCodec", codec)
		}
		b.openers = append(b.openers, ours)
		if err := b.addOpeners(ours.config.Previous); err != nil {
			return err
		}
	}
	return nil
}
