// Package shibboleth lets a Go node join a cluster of Shibboleth SP 3 nodes that
// use session recovery, on the same keys and with nobody logged out.
//
// [Load] builds a [reseal.Config] from a shibboleth2.xml. [Join] adds the same
// bridge to a Config of your own.
//
// # Their sessions
//
// A request with their cookies gets a session of ours, which passes every check
// that any other does. Its subject is the NameID, whose NameQualifier,
// SPNameQualifier and SPProvidedID are the note "saml.nameid" unless all are
// empty. It ends when the browser comes without their cookies, or with those of
// another login. A logout here deletes their cookies and refuses them from then on.
//
// # Limits
//
// Their nodes know nothing of ours: they accept a copy of their cookies after a
// logout here, and neither side sees use on the other. docs/shibboleth.md has the rest.
package shibboleth

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ratelog"
	"github.com/reseal-go/reseal/internal/shibcookie"
	"github.com/reseal-go/reseal/keys"
)

const (
	nameIDNote = "saml.nameid"
	transient  = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"

	// sharedBudget leaves room for their largest cookies within the 8,190 bytes
	// past which Apache answers all of a browser's requests with 400.
	sharedBudget = 3700
)

// SP describes the application on the Shibboleth nodes.
type SP struct {
	// EntityID is the service provider's. It or CookieName is required.
	EntityID string

	// ApplicationID is the id of an ApplicationOverride. The default is "default".
	ApplicationID string

	// CookieName is their setting cookieName, if they have it.
	CookieName string

	// Lifetime is their setting lifetime, by default 8 hours. Their cookie's
	// expiry less this is the time of login, so it must not be shorter than theirs.
	Lifetime time.Duration

	// Export makes [reseal.Manager.Login] write cookies that their nodes recover.
	// Login then fails for what those cannot hold: with [reseal.ErrTooLarge] past
	// 4,096 bytes, and for an attribute value that is empty or has a NUL.
	Export bool
}

// Join sets c.Bridge, and lowers the default of c.Cookie.Budget to 3,700 bytes
// to leave room for their cookies. Set c.Keys, c.Cookie and c.Logger first. The
// Domain, Path and PlainHTTP of c.Cookie must agree with their cookieProps.
func Join(c *reseal.Config, sp SP) error {
	sp.ApplicationID = cmp.Or(sp.ApplicationID, "default")
	sp.Lifetime = cmp.Or(sp.Lifetime, shibcookie.DefaultLifetime)
	b := &bridge{
		sp: sp, ring: c.Keys, scope: c.Cookie,
		suffix: cmp.Or(sp.CookieName, shibcookie.Suffix(sp.ApplicationID, sp.EntityID)),
		log:    ratelog.New(cmp.Or(c.Logger, slog.Default()), time.Now),
	}
	switch {
	case c.Keys == nil:
		return errors.New("shibboleth: Config.Keys is missing; give the ring of their DataSealer before Join")
	case c.Bridge != nil:
		return errors.New("shibboleth: Config.Bridge is set already; a Manager has only one")
	case sp.EntityID == "" && sp.CookieName == "":
		return errors.New("shibboleth: SP.EntityID is missing; give the entityID of ApplicationDefaults")
	case sp.Lifetime < time.Second:
		return errors.New("shibboleth: SP.Lifetime is under a second; give their lifetime with its unit, such as 8*time.Hour")
	case len(b.suffix) > 2048 || (&http.Cookie{Name: b.suffix}).Valid() != nil:
		return errors.New("shibboleth: SP.CookieName or SP.EntityID makes no cookie name; set cookieName to a short word on both sides")
	}
	c.Bridge, c.Cookie.Budget = b, cmp.Or(c.Cookie.Budget, sharedBudget)
	return nil
}

// bridge implements [reseal.Bridge].
type bridge struct {
	sp     SP
	suffix string
	scope  reseal.Cookie
	ring   *keys.Ring
	log    *ratelog.Logger
}

func (b *bridge) Find(r *http.Request) string {
	id, several := shibcookie.ID(r.Header["Cookie"], b.suffix)
	if several { // a stray cookie of their name must not hide the session
		if s, err := b.open(r); err == nil {
			return s.ID
		}
	}
	return id
}

func (b *bridge) open(r *http.Request) (*shibcookie.Session, error) {
	return shibcookie.Open(r.Header["Cookie"], b.suffix, b.sp.ApplicationID, b.ring.Snapshot().Keys())
}

func (b *bridge) Open(r *http.Request) (reseal.Foreign, error) {
	s, err := b.open(r)
	if errors.Is(err, shibcookie.ErrUnknownKey) {
		return reseal.Foreign{}, reseal.ErrUnknownKey
	}
	if err != nil {
		if errors.Is(err, shibcookie.ErrContent) || errors.Is(err, shibcookie.ErrNoSealed) {
			b.log.Log(slog.LevelWarn, "shibboleth: a session cannot be recovered", slog.String("error", err.Error()))
		}
		return reseal.Foreign{}, err
	}
	return reseal.Foreign{
		Identity: identity(s), Created: s.Login(b.sp.Lifetime), Key: s.Key.ID(), Addresses: s.Addresses, Linked: true,
	}, nil
}

func identity(s *shibcookie.Session) reseal.Identity {
	n := s.NameID
	if n.Name == "" { // SAML allows that, and the attributes then say who it is
		sum := sha256.Sum256([]byte("reseal/1/shibboleth subject" + s.ID))
		n = shibcookie.NameID{Name: fmt.Sprintf("_%x", sum[:16]), Format: transient}
	}
	id := reseal.Identity{
		Issuer: s.Issuer, Subject: n.Name, SubjectFormat: n.Format, SessionIndex: s.SessionIndex,
		AuthnContext: s.AuthnContext, Authenticated: s.Authenticated, NotOnOrAfter: s.Expires,
		Attributes: map[string][]string{},
	}
	if n.NameQualifier+n.SPNameQualifier+n.SPProvidedID != "" {
		id.Notes = map[string][]string{nameIDNote: {n.NameQualifier, n.SPNameQualifier, n.SPProvidedID}}
	}
	for _, a := range s.Attributes {
		for _, name := range slices.Concat([]string{a.ID}, a.Aliases) {
			id.Attributes[name] = append(id.Attributes[name], a.Values...)
		}
	}
	return id
}

// Clear deletes their cookies even if r lacks them, since SameSite may have kept
// them back. The ID goes last, as some versions of curl honour only one deletion.
func (b *bridge) Clear(r *http.Request) []*http.Cookie {
	suffixes := []string{b.suffix}
	if len(r.CookiesNamed(shibcookie.IDPrefix+b.suffix+shibcookie.Fallback)) > 0 {
		suffixes = []string{b.suffix + shibcookie.Fallback, b.suffix}
	}
	var cookies []*http.Cookie
	for _, suffix := range suffixes {
		cookies = append(cookies, b.cookie(shibcookie.SealedPrefix+suffix, "", -1), b.cookie(shibcookie.IDPrefix+suffix, "", -1))
	}
	return cookies
}

func (b *bridge) cookie(name, value string, maxAge int) *http.Cookie {
	return &http.Cookie{
		Name: name, Value: value, MaxAge: maxAge, Domain: b.scope.Domain, Path: cmp.Or(b.scope.Path, "/"),
		Secure: !b.scope.PlainHTTP, HttpOnly: true, SameSite: b.scope.SameSite, Partitioned: b.scope.Partitioned,
	}
}
