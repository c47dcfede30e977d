package main

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/shibboleth"
	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
)

// A shibbolethSet is the cookies of one Shibboleth application.
type shibbolethSet struct {
	suffix, header string
}

func findShibboleth(pairs []pair) (sets []shibbolethSet) {
	for _, suffix := range shibcookie.Suffixes([]string{joinPairs(pairs)}) {
		if len(sets) == maxSets || len(suffix) > 2048 || !cookie.ValidName(strings.ReplaceAll(suffix, ".", "")) {
			continue
		}
		own := slices.DeleteFunc(slices.Clone(pairs), func(p pair) bool {
			name := strings.TrimSuffix(p.name, shibcookie.Fallback)
			return name != shibcookie.IDPrefix+suffix && name != shibcookie.SealedPrefix+suffix
		})
		sets = append(sets, shibbolethSet{suffix, joinPairs(own)})
	}
	return sets
}

func (s shibbolethSet) open(c reseal.Config) (*shibcookie.Session, error) {
	return shibcookie.Open([]string{s.header}, s.suffix, "", c.Keys.Snapshot().Keys())
}

// join bridges to the application that the cookies say they are from.
func (s shibbolethSet) join(c *reseal.Config, lifetime time.Duration) error {
	sp := shibboleth.SP{CookieName: s.suffix, Lifetime: lifetime}
	if session, err := s.open(*c); err == nil {
		sp.ApplicationID = session.ApplicationID
	}
	c.Device = reseal.Device{}
	return shibboleth.Join(c, sp)
}

func (in *inspection) examineShibboleth(ctx context.Context, s shibbolethSet) (finding, error) {
	config := in.settings()
	f := finding{
		Name: shibcookie.IDPrefix + s.suffix, Kind: kindShibboleth, Bytes: len(s.header),
		Application: cmp.Or(config.Application, defaultApplication),
		Notes: []string{"The verdict is that of a Reseal node that gets these cookies alone. They hold no time of last use, " +
			"and the time of login is worked out from Shibboleth's lifetime: 8h, or --lifetime."},
	}
	var trouble string
	if session, err := s.open(config); err != nil {
		trouble = sentence(err.Error())
	} else {
		f.Session = in.describeShibboleth(session)
	}
	if err := s.join(&config, in.config.Lifetime); err != nil {
		return f, err
	}
	v, err := in.judge(ctx, config, s.header, false)
	if err != nil {
		return f, err
	}
	if f.Session != nil && v.session != nil {
		f.Session.Subject, f.Session.Handle = v.session.Subject(), v.session.Handle() // also without a NameID
	}
	return f, in.conclude(&f, v, trouble)
}

func (in *inspection) describeShibboleth(s *shibcookie.Session) *sessionFacts {
	facts := &sessionFacts{
		Issuer: s.Issuer, Subject: s.NameID.Name, SubjectFormat: s.NameID.Format,
		SessionIndex: s.SessionIndex, AuthnContext: s.AuthnContext, Key: nameOf(s.Key),
		Created:   s.Login(cmp.Or(in.config.Lifetime, shibcookie.DefaultLifetime)).UTC(),
		AuthnTime: s.AuthnTime.UTC(), Expires: s.Expires.UTC(), Addresses: s.Addresses,
	}
	for _, a := range s.Attributes {
		facts.Attributes = append(facts.Attributes, in.attribute(a.ID, a.Size, a.Values))
	}
	return facts
}
