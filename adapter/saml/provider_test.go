package saml_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/crewjam/saml/samlsp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
)

func TestALoginStartsOnlyWhereItCanHelp(t *testing.T) {
	type browser = *resealtest.Browser
	var channel string
	bound := reseal.Config{Channel: func(*http.Request) []byte { return []byte(channel) }}
	strict := reseal.Config{Sharing: reseal.Sharing{MaxStaleness: time.Minute}}
	for name, tt := range map[string]struct {
		config reseal.Config
		then   func(*site, browser) error
		want   error // what OnError hears; nil for a login
	}{
		"no session": {then: func(_ *site, b browser) error { return b.Logout(0) }},
		"idle":       {then: func(s *site, _ browser) error { s.Advance(2 * time.Hour); return nil }},
		"expired":    {then: func(s *site, _ browser) error { s.Advance(9 * time.Hour); return nil }},
		"revoked":    {then: func(s *site, _ browser) error { return s.Node(0).LogoutAll(context.Background()) }},
		"key removed": {then: func(s *site, _ browser) error {
			return s.Ring.Replace([]*keys.Key{keys.Generate("2")})
		}},
		"another issuer":  {then: func(_ *site, b browser) error { return b.Login(0, reseal.Identity{Subject: "user1"}) }},
		"another address": {then: func(_ *site, b browser) error { b.Address = "192.0.2.2"; return nil }},
		"another channel": {config: bound, then: func(*site, browser) error { channel = "c2"; return nil }},
		"no channel":      {bound, func(*site, browser) error { channel = ""; return nil }, reseal.ErrChannel},
		"no address":      {then: func(_ *site, b browser) error { b.Address = "unknown"; return nil }, want: reseal.ErrAddress},
		"locked":          {then: func(_ *site, b browser) error { return b.With(0, (*reseal.Session).Lock) }, want: reseal.ErrLocked},
		"no key":          {then: func(s *site, _ browser) error { return s.Ring.Replace(nil) }, want: keys.ErrNoKey},
		"stale":           {strict, func(s *site, _ browser) error { s.Advance(2 * time.Minute); return nil }, reseal.ErrUnavailable},
		"stale and idle":  {strict, func(s *site, _ browser) error { s.Advance(2 * time.Hour); return nil }, reseal.ErrUnavailable},
	} {
		t.Run(name, func(t *testing.T) {
			channel = "c1"
			s := newSite(t, tt.config)
			b := s.login(assertion(user1, "i1"))
			require.NoError(t, tt.then(s, b))
			session, w := s.account(b)
			assert.Nil(t, session)
			assert.ErrorIs(t, errors.Join(s.errs...), tt.want)
			if tt.want == nil {
				assert.Contains(t, w.Header().Get("Location"), "https://idp.example.org/sso?")
			} else {
				assert.Equal(t, http.StatusForbidden, w.Code)
			}
		})
	}
}

func TestAMissingMiddlewareIsNamed(t *testing.T) {
	s := newSite(t, reseal.Config{})
	p, w, r := s.providers[0], httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
	_, err := p.GetSession(r)
	p.StartLogout(w, r)
	for _, err := range []error{err, p.CreateSession(w, r, assertion(user1)), p.DeleteSession(w, r), errors.Join(s.errs...)} {
		assert.ErrorContains(t, err, "did not pass through this manager's Middleware")
		assert.NotErrorIs(t, err, samlsp.ErrNoSession)
	}
}
