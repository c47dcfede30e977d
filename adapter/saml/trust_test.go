package saml_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/crewjam/saml"
	"github.com/crewjam/saml/samlsp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	resealsaml "github.com/reseal-go/reseal/adapter/saml"
)

func TestOnlyAStatedTimeOfAuthenticationMeetsMaxAge(t *testing.T) {
	s := newSite(t, reseal.Config{})
	fresh := s.Node(1).RequirePolicy(reseal.Policy{MaxAge: time.Hour}, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for name, tt := range map[string]struct {
		statements []saml.AuthnStatement
		want       int
	}{
		"no statement": {nil, http.StatusUnauthorized},
		"no instant":   {[]saml.AuthnStatement{{}}, http.StatusUnauthorized},
		"just now":     {[]saml.AuthnStatement{{AuthnInstant: s.Now()}}, http.StatusOK},
	} {
		a := assertion(user1)
		a.AuthnStatements = tt.statements
		assert.Equal(t, tt.want, s.login(a).Get(1, "/", fresh).Code, name)
	}
}

func TestKeyAttributesByNameIsFoundBehindPointers(t *testing.T) {
	codec := samlsp.JWTSessionCodec{KeyAttributesByName: true}
	for _, previous := range []samlsp.SessionProvider{&samlsp.CookieSessionProvider{Codec: codec}, samlsp.CookieSessionProvider{Codec: &codec}} {
		s, a := newSite(t, reseal.Config{}), assertion(user1)
		s.sps[0].Session = previous
		s.providers[0] = resealsaml.Install(s.sps[0], s.Node(0))
		a.AttributeStatements[0].Attributes = []saml.Attribute{attribute("urn:hobby", "role", "admin")}
		own, err := s.login(a).Session(0)
		require.NoError(t, err)
		assert.Equal(t, map[string][]string{"urn:hobby": {"admin"}}, own.Attributes())
	}
}
