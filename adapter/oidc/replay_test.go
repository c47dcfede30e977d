package oidc_test

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/gossip"
)

const replayed = "received before"

var onlySub = object{"sid": gone}

func TestStep8AReplayIsRefusedForAsLongAsTheTokenIsGood(t *testing.T) {
	s := newSite(t, newProvider(t), oidc.LogoutConfig{}, reseal.Config{})
	token := s.token(object{"sid": gone, "jti": "one"})
	require.Equal(t, http.StatusOK, post(s.handlers[0], token).Code)
	b := s.login(t, 0, "user1", "")

	refusedWith(t, post(s.handlers[0], token), "invalid_request", replayed)
	refusedWith(t, post(s.handlers[0], s.token(object{"sid": gone, "jti": "one", "x": 1})), "invalid_request", replayed)
	s.Advance(150*time.Second - time.Millisecond)
	refusedWith(t, post(s.handlers[0], token), "invalid_request", replayed)
	s.Advance(time.Second)
	refusedWith(t, post(s.handlers[0], token), "invalid_request", "MaxAge")

	require.Equal(t, http.StatusOK, post(s.handlers[0], s.token(object{"sub": "user2"})).Code) // sweeps the table
	s.Skew(0, -time.Minute)
	refusedWith(t, post(s.handlers[0], token), "invalid_request", replayed)
	assert.Empty(t, reason(b, 0))
}

func TestOfParallelCopiesOneIsServed(t *testing.T) {
	s := newSite(t, newProvider(t), oidc.LogoutConfig{}, reseal.Config{})
	token := s.token(onlySub)
	var served atomic.Int32
	var requests sync.WaitGroup
	for range 16 {
		requests.Go(func() {
			if post(s.handlers[0], token).Code == http.StatusOK {
				served.Add(1)
			}
		})
	}
	requests.Wait()
	assert.EqualValues(t, 1, served.Load())
}

func TestAFullTableRefusesAndForgetsNothing(t *testing.T) {
	s := newSite(t, newProvider(t), oidc.LogoutConfig{MaxTokens: 2}, reseal.Config{})
	h := s.handlers[0]
	for _, jti := range []string{"a", "b", "c"} { // invalid tokens take no room
		refusedWith(t, post(h, s.token(object{"jti": jti, "nonce": "n"})), "invalid_request", "nonce")
	}
	first := s.token(object{"sid": "a", "jti": "a"})
	require.Equal(t, http.StatusOK, post(h, first).Code)
	require.Equal(t, http.StatusOK, post(h, s.token(object{"sid": "b", "exp": time.Second})).Code)

	laptop, phone := s.login(t, 0, "user1", "sid1"), s.login(t, 0, "user1", "sid2")
	waiting := s.token(onlySub)
	refusedWith(t, post(h, waiting), "temporarily_unavailable", "MaxTokens")
	refusedWith(t, post(h, s.token(nil)), "temporarily_unavailable", "MaxTokens")
	assert.Equal(t, "revoked", reason(laptop, 0), "a sid is safe to end even if it is a replay")
	assert.Empty(t, reason(phone, 0))

	s.Advance(31 * time.Second)
	refusedWith(t, post(h, first), "invalid_request", replayed)
	require.Equal(t, http.StatusOK, post(h, waiting).Code)
	assert.Equal(t, "revoked", reason(phone, 0))
}

func TestWhatAReplayOnAnotherNodeCanDo(t *testing.T) {
	p := newProvider(t)
	for name, test := range map[string]struct {
		change object
		after  time.Duration
		want   string // of a login since the logout
	}{
		"nothing with a sid":         {nil, 0, ""},
		"nothing with only a sid":    {object{"sub": gone}, 0, ""},
		"nothing once it is old":     {onlySub, 150 * time.Second, ""},
		"one logout with only a sub": {onlySub, 0, "revoked"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, p, oidc.LogoutConfig{}, reseal.Config{})
			token := s.token(test.change)
			require.Equal(t, http.StatusOK, post(s.handlers[0], token).Code)
			b := s.login(t, 1, "user1", "sid2")
			s.Advance(test.after)
			post(s.handlers[1], token)
			assert.Equal(t, test.want, reason(b, 1))

			b = s.login(t, 1, "user1", "sid3")
			assert.Equal(t, http.StatusBadRequest, post(s.handlers[1], token).Code)
			assert.Empty(t, reason(b, 1))
		})
	}
}

// A line is a back end that can be cut.
type line struct {
	store.Revocations
	cut atomic.Bool
}

func (l *line) Publish(ctx context.Context, records []revocation.Record) error {
	if l.cut.Load() {
		return errors.New("the line is cut")
	}
	return l.Revocations.Publish(ctx, records)
}

func TestALogoutThatWasNotSharedCanBeSentAgain(t *testing.T) {
	p := newProvider(t)
	for name, change := range map[string]object{"sub and sid": nil, "only sid": {"sub": gone}, "only sub": onlySub} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ring := must(keys.NewRing([]*keys.Key{keys.Generate("1")}))
			s := newSite(t, p, oidc.LogoutConfig{}, reseal.Config{Keys: ring})
			var lines [2]line
			var peers []string
			for i := range lines {
				peer := must(gossip.New(gossip.Config{Keys: ring, Bind: "127.0.0.1:0", Join: peers, Logger: silent}))
				peers, lines[i].Revocations = append(peers, peer.Addr()), peer
				s.Restart(i, func(c *reseal.Config) { c.Sharing.Stores = []store.Revocations{&lines[i]} })
				t.Cleanup(func() { s.Node(i).Close(); assert.NoError(t, peer.Close()) })
			}
			h := must(oidc.BackChannelLogout(s.Node(0), oidc.LogoutConfig{Provider: p.Provider, ClientID: clientID, Logger: silent}))
			b, token := s.login(t, 0, "user1", "sid1"), s.token(change)

			lines[0].cut.Store(true)
			refusedWith(t, post(h, token), "temporarily_unavailable", "again")
			assert.Equal(t, "revoked", reason(b, 0))
			since := s.login(t, 0, "user1", "sid2")
			refusedWith(t, post(h, token), "temporarily_unavailable", "again")

			lines[0].cut.Store(false)
			require.Eventually(t, func() bool { return post(h, token).Code == http.StatusOK }, patience, 10*poll)
			assert.Zero(t, s.Node(0).Stats().Unsent)
			require.Eventually(t, func() bool { return reason(b, 1) == "revoked" }, patience, poll)
			assert.Empty(t, reason(since, 0), "a retry spares the logins since the first try")
			refusedWith(t, post(h, token), "invalid_request", replayed)
		})
	}
}
