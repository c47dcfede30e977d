package saml_test

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/crewjam/saml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/store"
)

func TestALogoutRequestEndsTheSessionsThatItNames(t *testing.T) {
	type id = saml.NameID
	for name, tt := range map[string]struct {
		held, asked    id
		has, names     []string
		spared, failed bool
	}{
		"the same index":     {held: user1, asked: user1, has: []string{"i1"}, names: []string{"i0", "i1"}},
		"all indexes":        {held: user1, asked: user1, has: []string{"i1"}},
		"a second index":     {held: user1, asked: user1, has: []string{"i1", "i2"}, names: []string{"i2"}},
		"no index held":      {held: user1, asked: user1, names: []string{"i1"}},
		"another index":      {held: user1, asked: user1, has: []string{"i1"}, names: []string{"i2"}, spared: true},
		"another value":      {held: user1, asked: id{Value: "User1", Format: persistent}, spared: true},
		"equal qualifiers":   {held: qualified, asked: qualified},
		"omitted qualifiers": {held: qualified, asked: id{Value: "user1"}},
		"unspecified format": {held: user1, asked: id{Value: "user1", Format: string(saml.UnspecifiedNameIDFormat)}},
		"default qualifiers": {held: user1, asked: id{Value: "user1", NameQualifier: idpID, SPNameQualifier: spID}},

		"another format":          {held: user1, asked: id{Value: "user1", Format: string(saml.TransientNameIDFormat)}, spared: true, failed: true},
		"another NameQualifier":   {held: user1, asked: id{Value: "user1", NameQualifier: "urn:q"}, spared: true, failed: true},
		"another SPNameQualifier": {held: qualified, asked: id{Value: "user1", SPNameQualifier: spID}, spared: true, failed: true},
		"another SPProvidedID":    {held: qualified, asked: id{Value: "user1", SPProvidedID: "p2"}, spared: true, failed: true},
	} {
		for channel, failure := range map[string]string{"SOAP": "Responder", "browser": "Success PartialLogout"} {
			t.Run(name+" by "+channel, func(t *testing.T) {
				s := newSite(t, reseal.Config{})
				b, stranger := s.login(assertion(tt.held, tt.has...)), s.NewBrowser()
				require.NoError(t, stranger.Login(0, reseal.Identity{Issuer: "urn:other", Subject: "user1", SessionIndex: "i1"}))
				want := "Success"
				if tt.failed {
					want = failure
				}
				if channel == "SOAP" {
					assert.Equal(t, want, s.soapLogout(0, tt.asked, tt.names...))
				} else {
					assert.Equal(t, want, s.browserLogout(b.Copy(), tt.asked, tt.names...))
				}
				s.requireEnded(!tt.spared, b)
				s.requireEnded(false, stranger)
			})
		}
	}
}

func TestANodeEndsASessionThatItHasNeverSeen(t *testing.T) {
	for name, config := range map[string]func(*testing.T) reseal.Config{
		"by default":       func(*testing.T) reseal.Config { return reseal.Config{} },
		"without an index": func(*testing.T) reseal.Config { return reseal.Config{Index: reseal.Index{Disabled: true}} },
		"listed without its qualifiers": func(t *testing.T) reseal.Config {
			db, closer, err := shareurl.Open(t.Context(), "sqlite:"+filepath.Join(t.TempDir(), "reseal.db"), nil)
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, closer.Close()) })
			return reseal.Config{Sharing: reseal.Sharing{Stores: []store.Revocations{db}, Timeout: time.Minute}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			config := config(t)
			s := newSite(t, config)
			b := s.login(assertion(qualified, "i1"))
			require.Eventually(t, func() bool {
				listed, _ := s.Node(1).Sessions(t.Context(), idpID, "user1")
				return len(listed) == len(config.Sharing.Stores)
			}, time.Minute, 10*time.Millisecond)
			assert.Equal(t, "Success", s.soapLogout(1, qualified, "i1"))
			s.requireEnded(true, b)
			_, err := s.tryLogin(assertion(qualified, "i1"))
			assert.ErrorIs(t, err, reseal.ErrRevoked, "an assertion that the logout overtook")
			s.login(assertion(qualified, "i2"))
		})
	}
}

func TestTheIdPHearsThatALogoutIsNotShared(t *testing.T) {
	s := newSite(t, reseal.Config{Sharing: reseal.Sharing{Timeout: 100 * time.Millisecond}})
	first, second := s.login(assertion(user1, "i1")), s.login(assertion(user1, "i2"))
	s.bus.down.Store(true)
	assert.Equal(t, "Responder", s.soapLogout(0, user1, "i1"))
	assert.Equal(t, "Success PartialLogout", s.browserLogout(second.Copy(), user1, "i2"))
	assert.ErrorIs(t, errors.Join(s.errs...), reseal.ErrNotShared)
	_, err := first.Session(0)
	assert.ErrorIs(t, err, reseal.ErrRevoked)
	_, err = second.Session(0)
	assert.ErrorIs(t, err, reseal.ErrRevoked)
}

func TestAnUnusableLogoutRequestEndsNothing(t *testing.T) {
	s := newSite(t, reseal.Config{})
	b := s.login(assertion(user1, "i1"))
	index := &saml.SessionIndex{Value: "i1"}
	for _, req := range []*saml.LogoutRequest{
		nil,
		{SessionIndex: index},
		{SessionIndex: index, NameID: &saml.NameID{}},
		{NameID: &user1, Issuer: &saml.Issuer{Value: "urn:other"}},
	} {
		assert.Error(t, s.providers[0].TerminateSessions(context.Background(), req))
	}
	s.requireEnded(false, b)
}

func TestABrowsersOwnSessionEndsByItsIndexWhateverTheNameID(t *testing.T) {
	for name, asked := range map[string]saml.NameID{
		"another value":  {Value: "opaque", Format: persistent},
		"another format": {Value: "user1", Format: string(saml.TransientNameIDFormat)},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, reseal.Config{})
			b, neighbour := s.login(assertion(user1, "i1", "i2")), s.login(assertion(saml.NameID{Value: "user2"}, "i2"))
			s.browserLogout(b, asked, "i3")
			s.requireEnded(false, b)
			copied := b.Copy()
			assert.Equal(t, "Success", s.browserLogout(b, asked, "i2"))
			s.requireEnded(true, copied)
			s.requireEnded(false, neighbour)
			assert.Empty(t, b.NewRequest("GET", "/", nil).Cookies())
		})
	}
}

func TestASessionWithoutAnIndexEndsOnANodeThatHasNeverSeenIt(t *testing.T) {
	s := newSite(t, reseal.Config{})
	b, other := s.login(assertion(user1)), s.login(assertion(user1, "i2"))
	assert.Equal(t, "Success", s.soapLogout(1, user1, "i1"))
	s.requireEnded(true, b)
	s.requireEnded(false, other)
	s.requireEnded(false, s.login(assertion(user1)))
}

func TestAnAssertionGetsInOnlyIfItIsDatedAfterTheLogout(t *testing.T) {
	for name, indexes := range map[string][]string{"by index": {"i1"}, "by NameID": nil} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, reseal.Config{})
			dated := func(d time.Duration) *saml.Assertion {
				a := assertion(user1, "i1")
				a.IssueInstant, a.AuthnStatements[0].AuthnInstant = time.Now().Add(d), time.Now().Add(d)
				return a
			}
			old := s.login(dated(-time.Hour))
			assert.Equal(t, "Success", s.soapLogout(1, user1, indexes...))
			s.Advance(time.Second)
			_, err := s.tryLogin(dated(-time.Minute))
			assert.ErrorIs(t, err, reseal.ErrRevoked)
			s.requireEnded(false, s.login(dated(time.Second)))
			s.requireEnded(true, old)
		})
	}
}

func TestALogoutRequestByCrossSitePOSTDeletesTheCookiesThatItLacks(t *testing.T) {
	s := newSite(t, reseal.Config{})
	s.peer.IDPMetadata = metadata(spID, spSLO, saml.HTTPPostBinding)
	b := s.login(assertion(user1, "i1"))
	require.NoError(t, b.With(0, (*reseal.Session).Renew))
	s.Advance(time.Minute)
	s.requireEnded(false, b)
	copied := b.Copy()

	page, err := s.peer.MakePostLogoutRequest("user1", "", saml.WithSessionIndexes("i1"), func(req *saml.LogoutRequest) { req.NameID = &user1 })
	require.NoError(t, err)
	post := func(form url.Values) {
		r := s.NewBrowser().NewRequest(http.MethodPost, spSLO, strings.NewReader(form.Encode()))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		r.Header.Set("Sec-Fetch-Site", "cross-site")
		b.Receive(s.Serve(1, r, s.sps[1]))
	}
	post(url.Values{"SAMLRequest": {"forged"}})
	s.requireEnded(false, b)
	post(formIn(string(page)))
	assert.Empty(t, b.NewRequest("GET", "/", nil).Cookies())
	s.requireEnded(true, copied)
}

func TestAPageBehindRequireAccountIsPrivate(t *testing.T) {
	s := newSite(t, reseal.Config{})
	_, w := s.account(s.login(assertion(user1, "i1")))
	assert.Equal(t, http.Header{"Vary": {"Cookie"}, "Cache-Control": {"private"}}, w.Header())
}
