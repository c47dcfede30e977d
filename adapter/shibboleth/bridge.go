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
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	"github.com/reseal-go/reseal/keys"
)

// These mean the same to adapter/saml.
const (
	nameIDNote = "saml.nameid"
	aliasNote  = "saml.alias" // the NameID's value and format, if the subject's differ
	noNameID   = "none"       // the format of a made-up subject, which no identity provider knows
)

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

// refusals have the fixed text of each cause, which the Manager passes on.
var refusals = func() map[error]error {
	m := map[error]error{shibcookie.ErrUnknownKey: reseal.ErrUnknownKey}
	for _, cause := range [...]error{
		shibcookie.ErrNoSealed, shibcookie.ErrOversize, shibcookie.ErrMalformed, shibcookie.ErrForged,
		shibcookie.ErrContent, shibcookie.ErrOtherSession, shibcookie.ErrApplication,
	} {
		m[cause] = refusal.Because(reseal.ErrInvalid, "Shibboleth: "+cause.Error())
	}
	return m
}()

func refusalFor(err error) error {
	for cause, refused := range refusals {
		if errors.Is(err, cause) {
			return refused
		}
	}
	return err
}

func (b *bridge) Open(r *http.Request) (reseal.Foreign, error) {
	s, err := b.open(r)
	if errors.Is(err, shibcookie.ErrContent) { // the refusal lacks the details
		b.log.Log(slog.LevelWarn, "shibboleth: a session cannot be recovered", slog.String("error", err.Error()))
	}
	if err != nil {
		return reseal.Foreign{}, refusalFor(err)
	}
	return reseal.Foreign{
		Identity: identity(s), Created: s.Login(b.sp.Lifetime), Key: s.Key.ID(), Addresses: s.Addresses, Linked: true,
		Name: s.ID, // Find may have seen another ring, and named a stray cookie
	}, nil
}

func identity(s *shibcookie.Session) reseal.Identity {
	n := s.NameID
	if n.Name == "" { // SAML allows that, and the attributes then say who it is
		sum := sha256.Sum256([]byte("reseal/1/shibboleth subject" + s.ID))
		n = shibcookie.NameID{Name: fmt.Sprintf("_%x", sum[:16]), Format: noNameID}
	}
	id := reseal.Identity{
		Issuer: s.Issuer, Subject: n.Name, SubjectFormat: n.Format, SessionIndex: s.SessionIndex,
		AuthnContext: s.AuthnContext, AuthnTime: s.AuthnTime, NotOnOrAfter: s.Expires,
		Attributes: map[string][]string{},
	}
	if id.AuthnTime.IsZero() { // unknown, so it must meet no Policy.MaxAge
		id.AuthnTime = time.Unix(1, 0)
	}
	if n.NameQualifier+n.SPNameQualifier+n.SPProvidedID != "" {
		id.Notes = map[string][]string{nameIDNote: {n.NameQualifier, n.SPNameQualifier, n.SPProvidedID}}
	}
	for _, a := range s.Attributes {
		for _, name := range slices.Concat([]string{a.ID}, a.Aliases) {
			id.Attributes[name] = append(id.Attributes[name], a.Values...)
		}
	}
	restoreSubject(&id)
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
