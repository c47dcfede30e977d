package saml_test

import (
	"encoding/base64"
	"errors"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/crewjam/saml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	resealsaml "github.com/reseal-go/reseal/adapter/saml"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/store"
)

const welcome = "user1@example.org at /private, level 1"

func withDatabase(t *testing.T, config reseal.Config) reseal.Config {
	db, closer, err := shareurl.Open(t.Context(), "sqlite:"+filepath.Join(t.TempDir(), "reseal.db"), nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, closer.Close()) })
	config.Sharing = reseal.Sharing{Stores: []store.Revocations{db}, Timeout: time.Minute}
	return config
}

func defaultPages(_ *app, c *resealsaml.Config) { c.OnError = nil }

func allowIDPInitiated(_ *app, c *resealsaml.Config) { c.Providers[0].AllowIDPInitiated = true }

func TestEachTabReturnsToItsURL(t *testing.T) {
	a := newApp(t, reseal.Config{})
	v := a.newVisitor()
	var answers []step
	for tab := range 3 {
		answers = append(answers, v.answerTo(fmt.Sprintf("/private?tab=%d&q=a%%2Fb", tab)))
		assert.LessOrEqual(t, len(answers[tab].form.Get("RelayState")), 80)
	}
	for tab, answer := range slices.Backward(answers) {
		assert.Equal(t, fmt.Sprintf("user1@example.org at /private?tab=%d&q=a%%2Fb, level 1", tab), v.follow(answer), "%v", a.err)
	}
	request := a.idp.requests[0]
	assert.Nil(t, request.ForceAuthn)
	assert.Nil(t, request.RequestedAuthnContext)
	assert.Nil(t, request.NameIDPolicy, "the provider chooses")
}

func TestARequestIsPostedToAProviderThatTakesNoRedirect(t *testing.T) {
	a := newApp(t, reseal.Config{}, func(_ *app, c *resealsaml.Config) {
		role := &c.Providers[0].Metadata.IDPSSODescriptors[0]
		role.SingleSignOnServices = slices.DeleteFunc(role.SingleSignOnServices, func(e saml.Endpoint) bool { return e.Binding != saml.HTTPPostBinding })
	})
	assert.Equal(t, welcome, a.newVisitor().open("/private"))
}

func TestTheLoginRouteReturnsOnlyToThisSite(t *testing.T) {
	a := newApp(t, reseal.Config{})
	assert.Equal(t, "public /a?b=c", a.newVisitor().open("/saml/login?login_hint=a%26b&return=/a%3Fb=c"))
	assert.Equal(t, "public /", a.newVisitor().open("/saml/login?return=//other.example"))
}

func TestAFetchGets401AndNoCookie(t *testing.T) {
	r := httptest.NewRequest(http.MethodGet, appURL+"/private", nil)
	r.Header.Set("Sec-Fetch-Mode", "cors")
	w := newApp(t, reseal.Config{}).serve(r)
	assert.Equal(t, http.StatusUnauthorized, w.Code)
	assert.Empty(t, w.Header()["Set-Cookie"])
}

func TestABadAssertionIsRefusedAndNotQuoted(t *testing.T) {
	values := func(values ...string) func(*saml.Assertion) {
		return func(a *saml.Assertion) {
			a.AttributeStatements[0].Attributes = []saml.Attribute{attribute(subjectID, "", values...), attribute("urn:hobby", subjectID, "root")}
		}
	}
	for want, edit := range map[string]func(*saml.Assertion){
		"audience":     func(a *saml.Assertion) { a.Conditions.AudienceRestrictions[0].Audience.Value = "urn:other" },
		"expired":      func(a *saml.Assertion) { a.Conditions.NotOnOrAfter = time.Now().Add(-time.Hour) },
		"issuer":       func(a *saml.Assertion) { a.Issuer.Value = "urn:other" },
		"InResponseTo": func(a *saml.Assertion) { a.Subject.SubjectConfirmations[0].SubjectConfirmationData.InResponseTo = "" },
		"has 0 values": values(" "),
		"has 2 values": values("a", "b"),
	} {
		t.Run(want, func(t *testing.T) {
			a := newApp(t, reseal.Config{})
			a.idp.editAssertion = func(assertion *saml.Assertion) error { edit(assertion); return nil }
			v := a.newVisitor()
			assert.Equal(t, "failed", v.open("/private"))
			require.ErrorIs(t, a.err, resealsaml.ErrBadAnswer)
			assert.ErrorContains(t, a.err, want)
			assert.NotErrorAs(t, a.err, new(*saml.InvalidResponseError))
			assert.NotContains(t, a.log.String(), a.idp.requests[0].ID)
			v.requireRefused(reseal.ErrNoSession)
		})
	}
}

func TestADamagedResponseIsRefused(t *testing.T) {
	a := newApp(t, reseal.Config{})
	encode := base64.StdEncoding.EncodeToString
	for name, damage := range map[string]func(document []byte) string{
		"empty": func([]byte) string { return "" }, "not base64": func([]byte) string { return "%" },
		"cut short": func(d []byte) string { return encode(d[:len(d)/2]) },
		"too large": func(d []byte) string { return encode(append(d, strings.Repeat(" ", 1<<20)...)) },
		"edited":    func(d []byte) string { return encode([]byte(strings.Replace(string(d), ` ID="`, ` ID="x`, 1))) },
	} {
		v := a.newVisitor()
		answer := v.answerTo("/private")
		document, err := base64.StdEncoding.DecodeString(answer.form.Get("SAMLResponse"))
		require.NoError(t, err)
		answer.form.Set("SAMLResponse", damage(document))
		a.err = nil
		assert.Equal(t, "failed", v.follow(answer), name)
		assert.ErrorIs(t, a.err, resealsaml.ErrBadAnswer, name)
	}
}

func TestSHA1NeedsAdjust(t *testing.T) {
	for want, adjust := range map[string]func(*saml.ServiceProvider){
		"failed": nil, welcome: func(sp *saml.ServiceProvider) { sp.RejectSHA1Signatures = false },
	} {
		a := newApp(t, reseal.Config{}, func(_ *app, c *resealsaml.Config) { c.Providers[0].Adjust = adjust })
		a.idp.SignatureMethod = "http://www.w3.org/2000/09/xmldsig#rsa-sha1"
		assert.Equal(t, want, a.newVisitor().open("/private"))
	}
}

func TestAResponseServesOnlyTheLoginThatAskedForIt(t *testing.T) {
	a := newApp(t, reseal.Config{}, allowIDPInitiated)
	theirs, v := a.newVisitor().answerTo("/private"), a.newVisitor()

	own := v.answerTo("/private")
	own.form["SAMLResponse"] = theirs.form["SAMLResponse"]
	assert.Equal(t, "failed", v.follow(own))
	assert.ErrorIs(t, a.err, saml.ErrRequestIDMismatch)

	_, bounced := v.take(theirs)
	_, restart := v.take(*bounced)
	assert.Contains(t, restart.url, a.idp.SSOURL.String())
	v.requireRefused(reseal.ErrNoSession)
}

func TestAnAssertionWorksOnce(t *testing.T) {
	for name, tt := range map[string]struct {
		config reseal.Config
		nodes  int // that accept it
	}{"with a database": {withDatabase(t, reseal.Config{}), 1}, "without": {reseal.Config{}, 3}} {
		a := newApp(t, tt.config, allowIDPInitiated)
		v := a.newVisitor()
		_, unsolicited := v.take(step{url: a.idp.URL + "/portal"})
		for _, answer := range []step{v.answerTo("/private"), *unsolicited} {
			_, bounced := v.take(answer)
			accepted := 0
			for range 6 {
				if _, next := v.copy().take(*bounced); next != nil {
					accepted++
				}
			}
			assert.Equal(t, tt.nodes, accepted, name)
			assert.ErrorIs(t, a.err, saml.ErrAssertionReplayed, name)
		}
	}
}

func TestALoginByTheProviderIsAnOption(t *testing.T) {
	a := newApp(t, reseal.Config{})
	assert.Equal(t, "failed", a.newVisitor().follow(step{url: a.idp.URL + "/portal?to=/private"}))
	assert.ErrorContains(t, a.err, "AllowIDPInitiated")

	a = newApp(t, reseal.Config{}, allowIDPInitiated)
	v := a.newVisitor()
	assert.Equal(t, welcome, v.follow(step{url: a.idp.URL + "/portal?to=/private"}))
	first := v.copy()
	assert.Equal(t, "public /", v.follow(step{url: a.idp.URL + "/portal?to=https://other.example/"}))
	assert.Eventually(t, func() bool {
		_, err := first.session(0)
		return errors.Is(err, reseal.ErrRevoked)
	}, time.Minute, 10*time.Millisecond, "the login ends the browser's earlier session")

	a.idp.editAssertion = func(assertion *saml.Assertion) error {
		assertion.Subject.SubjectConfirmations[0].SubjectConfirmationData.InResponseTo = "id-1"
		return nil
	}
	assert.Equal(t, "failed", v.follow(step{url: a.idp.URL + "/portal"}), "an assertion that another login asked for")
}

func TestAProvidersRefusalReachesTheApplicationAsText(t *testing.T) {
	refuse := func(*saml.Assertion) error {
		return &saml.StatusError{TopLevel: saml.StatusResponder, SecondLevel: saml.StatusRequestDenied, Message: "<b>no</b>"}
	}
	a := newApp(t, reseal.Config{})
	a.idp.editAssertion = refuse
	a.newVisitor().open("/private")
	assert.Equal(t, &resealsaml.ProviderError{Code: saml.StatusRequestDenied, Description: "<b>no</b>"}, a.err)

	a = newApp(t, reseal.Config{}, defaultPages)
	a.idp.editAssertion = refuse
	assert.Contains(t, a.newVisitor().open("/private"), "&lt;b&gt;no")
}

func TestBlockedCookiesEndOnAnError(t *testing.T) {
	a := newApp(t, reseal.Config{})
	assert.Equal(t, "failed", visitor{app: a}.open("/private"))
	assert.ErrorIs(t, a.err, resealsaml.ErrNoPendingLogin)
	assert.Len(t, a.idp.requests, 2)
}

func TestOnLoginChangesOrRefusesAnIdentity(t *testing.T) {
	var hook func(*reseal.Identity) error
	a := newApp(t, reseal.Config{}, func(a *app, c *resealsaml.Config) {
		c.Attributes = map[string]string{"uid": "name"}
		c.OnLogin = func(_ *http.Request, login resealsaml.Login, id *reseal.Identity) error {
			assert.Equal(t, a.idp.session.NameID, login.Assertion.Subject.NameID.Value)
			assert.Equal(t, map[string][]string{"name": {"user1"}}, id.Attributes)
			return hook(id)
		}
	})
	hook = func(id *reseal.Identity) error { id.Subject, id.Level = "account7", 5; return nil }
	assert.Equal(t, "account7 at /private, level 5", a.newVisitor().open("/private"))

	errBanned := errors.New("banned")
	hook = func(*reseal.Identity) error { return errBanned }
	a.newVisitor().open("/private")
	assert.ErrorIs(t, a.err, errBanned)

	hook = func(id *reseal.Identity) error { id.SessionIndex = "other"; return nil }
	a.newVisitor().open("/private")
	assert.ErrorContains(t, a.err, "has changed the Issuer or SessionIndex")
}

func TestStepUp(t *testing.T) {
	for name, sameNameID := range map[string]bool{"the same NameID": true, "a new NameID": false} {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, reseal.Config{})
			v := a.newVisitor()
			v.open("/private")
			first := a.idp.session
			before, err := v.session(0)
			require.NoError(t, err)

			assert.Equal(t, "failed", v.open("/strong"), "the provider ignores the demand")
			assert.ErrorIs(t, a.err, reseal.ErrStepUp)

			weak := v.copy()
			a.idp.edit = func(s *saml.Session, request *saml.AuthnRequest) {
				assert.Equal(t, []string{twoFactor}, request.RequestedAuthnContext.ClassRefs())
				if s.AuthnContextClassRef, s.Index = twoFactor, first.Index; sameNameID {
					s.NameID = first.NameID
				}
			}
			assert.Equal(t, "user1@example.org at /strong, level 2", v.open("/strong"))
			after, err := v.session(0)
			require.NoError(t, err)
			assert.Equal(t, sameNameID, before.Handle() == after.Handle())
			if s, err := weak.session(1); err == nil {
				assert.Equal(t, 1, s.Level())
			}
			assert.Equal(t, "Success", a.soapLogout(0, a.idp.session.NameID, first.Index))
			v.requireRefused(reseal.ErrRevoked)
		})
	}
}

func TestAnAgeIsAskedForByForceAuthn(t *testing.T) {
	a := newApp(t, reseal.Config{})
	a.idp.edit = func(s *saml.Session, request *saml.AuthnRequest) {
		if request.ForceAuthn == nil || !*request.ForceAuthn {
			s.CreateTime = time.Now().Add(-time.Hour)
		}
	}
	v := a.newVisitor()
	assert.Equal(t, welcome, v.open("/private"))
	assert.Equal(t, "user1@example.org at /recent, level 1", v.open("/recent"))
	assert.Len(t, a.idp.requests, 2)
}

func TestAFormIsSentAgainAfterTheLogin(t *testing.T) {
	a := newApp(t, reseal.Config{}, func(_ *app, c *resealsaml.Config) { c.ReplayForms = true })
	assert.Equal(t, welcome+` <"draft">`, a.newVisitor().follow(step{url: appURL + "/private", form: url.Values{"text": {` <"draft">`}}}))
}

func TestSeveralProviders(t *testing.T) {
	second := newIDP(t)
	var chosen string
	a := newApp(t, reseal.Config{}, func(a *app, c *resealsaml.Config) {
		second.app, c.Providers[0].Name = a, "staff"
		c.Providers = append(c.Providers, resealsaml.Provider{Name: "guests", Title: "Our <guests>", Metadata: second.Metadata()})
		c.OnLogin = func(_ *http.Request, login resealsaml.Login, _ *reseal.Identity) error {
			chosen = login.Provider
			return nil
		}
	})
	v := a.newVisitor()
	link := regexp.MustCompile(`href="([^"]*)">Our &lt;guests`).FindStringSubmatch(v.open("/private?x=1"))
	require.NotNil(t, link)
	page := v.open(html.UnescapeString(link[1]))
	assert.Equal(t, second.session.NameID+" at /private?x=1, level 0", page)
	assert.Equal(t, "guests", chosen)
	assert.Equal(t, 1, strings.Count(a.log.String(), "set Provider.SubjectAttribute"))

	for _, acs := range []string{"/saml/acs/staff", "/saml/acs/guests"} {
		v = a.newVisitor()
		staff, guests := v.answerTo("/saml/login?provider=staff"), v.answerTo("/saml/login?provider=guests")
		guests.url, guests.form["RelayState"] = appURL+acs, staff.form["RelayState"]
		assert.Equal(t, "failed", v.follow(guests), acs)
		v.requireRefused(reseal.ErrNoSession)
	}
}

func (v visitor) lock() {
	v.app.handlers[0].(*http.ServeMux).HandleFunc("/lock", func(_ http.ResponseWriter, r *http.Request) {
		s, _ := v.app.Node(0).Session(r.Context())
		require.NoError(v.app.t, s.Lock())
	})
	v.app.turn = len(v.app.sps) - 1
	v.open("/lock")
}

func TestOnlyAForcedLoginUndoesALock(t *testing.T) {
	a := newApp(t, reseal.Config{}, allowIDPInitiated)
	v := a.newVisitor()
	v.open("/private")
	v.lock()
	assert.Equal(t, "failed", v.follow(step{url: a.idp.URL + "/portal"}))
	v.requireRefused(reseal.ErrLocked)
	assert.Equal(t, welcome, v.open("/saml/login?return=/private"))
	assert.True(t, *a.idp.requests[len(a.idp.requests)-1].ForceAuthn)
}

func TestALoginWhoseCookieIsGoneReturnsToAShortPath(t *testing.T) {
	a := newApp(t, reseal.Config{})
	answer := a.newVisitor().answerTo("/private")
	assert.Equal(t, a.newVisitor().open("/private"), a.newVisitor().follow(answer))
}
