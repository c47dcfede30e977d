package released

import (
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/released/node/api"
	"github.com/reseal-go/reseal/internal/test/testdevice"
	"github.com/reseal-go/reseal/internal/test/testproc"
)

// postTo carries a device's messages to a node.
func (b *browser) postTo(n *node) testdevice.Post {
	return func(path string, h http.Header) *httptest.ResponseRecorder {
		r, err := http.NewRequestWithContext(b.t.Context(), http.MethodPost, "http://"+n.addr+path, nil)
		require.NoError(b.t, err)
		maps.Copy(r.Header, h)
		response, err := (&http.Client{Jar: b.jar, Timeout: testproc.Patience}).Do(r)
		require.NoError(b.t, err)
		defer response.Body.Close()
		w := httptest.NewRecorder()
		maps.Copy(w.Header(), response.Header)
		w.WriteHeader(response.StatusCode)
		_, err = io.Copy(w, response.Body)
		require.NoError(b.t, err)
		return w
	}
}

// bind answers the offer in a login's headers, and makes the request that binds the session.
func (b *browser) bind(n *node, offer http.Header) *testdevice.Device {
	b.t.Helper()
	device := testdevice.New()
	require.Equal(b.t, http.StatusOK, device.Register(offer, b.postTo(n)))
	b.requireServed(n)
	require.Len(b.t, b.cookies(proofCookie), 1)
	require.Len(b.t, b.cookies(idCookie)[0].Value, 32, "the ID is masked")
	return device
}

// bindingHolds answers a's offer on b.
func bindingHolds(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	earlier := user.copy()
	user.bind(b, user.header)
	user.requireServed(a)
	c.awaitRecords(t, b, a)
	c.advance(t, time.Minute)
	earlier.requireRefused("device", a, b)

	user.set(a, "team", "blue")
	user.do(a, "renew", api.Request{})
	user.requireServed(b, a)
	user.copyOnly(sessionCookie).requireRefused("device", b, a)
}

// proofIsRefreshed signs b's challenge for a's identifier, and takes that to a.
func proofIsRefreshed(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	device := user.bind(a, user.header)
	c.advance(t, 11*time.Minute) // past ProofLifetime
	user.requireRefused("device", a, b)

	challenge := testdevice.Challenge(device.Ask("", user.postTo(b)).Header())
	require.NotEmpty(t, challenge)
	require.Equal(t, http.StatusOK, device.Ask(device.Sign(challenge, false), user.postTo(a)).Code)
	user.requireServed(b, a)

	user.do(b, "logout", api.Request{})
	device.Refresh(user.postTo(a))
	require.False(t, device.Continue, "the logout has ended the binding")
}

func boundSession(t *testing.T, c *cluster, current, old *node) {
	user := login(t, current, c.newUser())
	plainID := user.cookies(idCookie)
	user.bind(current, user.header)
	user.requireRefused("invalid", old)
	user.copyOnly(idCookie).requireRefused("invalid", old)

	// The device's field suffices, in the cookie and in the row.
	unmasked := user.copy()
	unmasked.take(plainID)
	require.NotEmpty(t, unmasked.read(old).Failure)

	user.requireServed(current) // The refusals have deleted no cookie.
	user.do(current, "renew", api.Request{})
	user.requireRefused("invalid", old)
}

func boundAfterCaching(t *testing.T, c *cluster, current, old *node) {
	user := login(t, current, c.newUser())
	offer := user.header
	user.requireServed(old)
	user.copyOnly(idCookie).requireServed(old) // from its cache
	user.bind(current, offer)
	user.requireRefused("invalid", old)
	user.copyOnly(idCookie).requireRefused("invalid", old)
	user.requireServed(current)
}

func unboundSession(t *testing.T, c *cluster, a, b *node) {
	user := login(t, a, c.newUser())
	_, challenge := testdevice.Offer(user.header)
	require.NotEmpty(t, challenge, "the feature is on")
	c.advance(t, time.Minute)
	user.requireServed(b)
	user.set(b, "team", "a")
	user.requireServed(a)
	user.do(a, "renew", api.Request{})
	user.requireServed(b)
	user.do(b, "logout", api.Request{})

	newcomer := login(t, b, c.newUser())
	c.advance(t, time.Minute)
	newcomer.requireServed(a)
}

// The record has the kind of a renewal's, and a mark above every generation.
func bindingsRecord(t *testing.T, c *cluster, current, old *node) {
	id := c.newUser()
	sibling, user := login(t, old, id), login(t, current, id)
	earlier := user.copy()
	user.bind(current, user.header)
	c.awaitRecords(t, current, old)
	c.advance(t, time.Minute)

	sibling.requireServed(old, current)
	user.requireServed(current)
	earlier.requireRefused("device", current)
	earlier.requireServed(old) // which does not enforce it

	// It does not hide a logout of its session either.
	newBrowser(t).do(old, "logout-session", api.Request{Identity: id, Handle: user.session.Handle})
	earlier.requireRefused("revoked", old)
	user.awaitRefused("revoked", current)
	sibling.requireServed(old, current)
}
