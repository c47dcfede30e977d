package shibboleth

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	"github.com/reseal-go/reseal/keys"
)

// maxSetCookie is what every browser keeps. Their format has no chunks.
const maxSetCookie = 4096

func (b *bridge) Export(f reseal.Foreign) (string, []*http.Cookie, error) {
	if !b.sp.Export {
		return "", nil, nil
	}
	list := b.ring.Snapshot().Keys()
	i := slices.IndexFunc(list, func(k *keys.Key) bool { return k.ID() == f.Key })
	if i < 0 {
		return "", nil, keys.ErrNoKey
	}
	if slices.ContainsFunc(list[i+1:], func(k *keys.Key) bool { return k.Label() == list[i].Label() }) {
		// Their node would delete the cookies that it cannot open, and so end our session.
		b.log.Log(slog.LevelWarn, "shibboleth: logins are not exported while a newer key has the label of the one that seals; give each key its own")
		return "", nil, nil
	}

	s := b.session(f, list[i])
	value, err := s.Value()
	maxAge := 0
	if f.Identity.Remember { // ours lasts only as long as these
		maxAge = int(f.Identity.NotOnOrAfter.Sub(f.Created)/time.Second) + 1
	}
	sealed := b.cookie(shibcookie.SealedPrefix+b.suffix, value, maxAge)
	if size := len(sealed.String()); size > maxSetCookie {
		return "", nil, tooLarge(s, fmt.Sprintf("it needs %d bytes of %d", size, maxSetCookie))
	} else if errors.Is(err, shibcookie.ErrTooLarge) {
		return "", nil, tooLarge(s, err.Error())
	} else if err != nil {
		return "", nil, fmt.Errorf("shibboleth: %w", err)
	}
	return s.ID, []*http.Cookie{sealed, b.cookie(shibcookie.IDPrefix+b.suffix, s.ID, maxAge)}, nil
}

func (b *bridge) session(f reseal.Foreign, key *keys.Key) *shibcookie.Session {
	var random [16]byte
	_, _ = rand.Read(random[:]) // it never fails
	var qualifiers [3]string
	id := underNameID(f.Identity)
	copy(qualifiers[:], id.Notes[nameIDNote])
	s := &shibcookie.Session{
		ID: fmt.Sprintf("_%x", random), ApplicationID: b.sp.ApplicationID, Key: key,
		Issuer: id.Issuer, SessionIndex: id.SessionIndex, AuthnContext: id.AuthnContext,
		NameID: shibcookie.NameID{
			Name: id.Subject, Format: id.SubjectFormat,
			NameQualifier: qualifiers[0], SPNameQualifier: qualifiers[1], SPProvidedID: qualifiers[2],
		},
		Addresses: f.Addresses, Created: f.Created, AuthnTime: id.AuthnTime, Expires: id.NotOnOrAfter,
	}
	for _, name := range slices.Sorted(maps.Keys(id.Attributes)) {
		s.Attributes = append(s.Attributes, shibcookie.Attribute{ID: name, Values: id.Attributes[name]})
	}
	return s
}

func tooLarge(s *shibcookie.Session, why string) error {
	largest, most := "the identity", len(s.NameID.Name)+len(s.Issuer)+len(s.SessionIndex)
	for _, a := range s.Attributes {
		if size := len(strings.Join(a.Values, " ")); size > most {
			largest, most = fmt.Sprintf("attribute %q", a.ID), size
		}
	}
	return fmt.Errorf("%w for Shibboleth's cookie: %s; the largest part is %s", reseal.ErrTooLarge, why, largest)
}
