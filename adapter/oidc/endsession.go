package oidc

import (
	"errors"
	"hash/maphash"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"sync"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// logout ends the session, and then has the provider end its own.
func (rp *RelyingParty) logout(w http.ResponseWriter, r *http.Request) {
	if !rp.flow.AdmitLogout(w, r) {
		return
	}
	var c *client
	var hint []string
	if s, ok := rp.m.Peek(r.Context()); ok {
		c, hint = rp.clientOf(s), s.Note(idTokenNote)
	} else if len(rp.clients) == 1 {
		c = rp.clients[0] // Its session may outlast ours.
	}
	if !rp.flow.Logout(w, r) {
		return
	}
	target := rp.config.AfterLogout
	if c != nil {
		d, err := c.discover(r.Context())
		if err != nil {
			rp.flow.FailLogout(w, r, err) // The user must know that single sign-on lives on.
			return
		}
		if u, err := url.Parse(d.EndSession); err == nil && d.EndSession != "" {
			query := u.Query()
			query.Set("client_id", c.ClientID)
			query.Set("post_logout_redirect_uri", target)
			if len(hint) > 0 {
				query.Set("id_token_hint", unpack(hint[0]))
			}
			u.RawQuery = query.Encode()
			target = u.String()
		}
	}
	signon.Redirect(w, target)
}

func (c *client) backChannelLogout(w http.ResponseWriter, r *http.Request) {
	d, err := c.discover(r.Context())
	if err != nil {
		w.Header().Set("Cache-Control", "no-store")
		refuseLogout(w, c.rp.flow.Log, errUndiscovered)
		return
	}
	d.backChannel.ServeHTTP(w, r)
}

// maxSID bounds the sid of a front-channel logout.
const maxSID = 1024

// frontChannelLogout is loaded in a frame of the provider's page, so it mostly has no
// cookies, and goes by the sid.
func (c *client) frontChannelLogout(w http.ResponseWriter, r *http.Request) {
	m, query := c.rp.m, r.URL.Query()
	sid := query.Get("sid")
	s, own := m.Peek(r.Context())
	own = own && s.Issuer() == c.Issuer && (sid == "" || sid == s.SessionIndex())
	var err error
	w.Header().Set("Cache-Control", "no-store")
	switch {
	case r.Method != http.MethodGet || len(sid) > maxSID || query.Has("iss") && query.Get("iss") != c.Issuer:
		http.Error(w, "the request is not a front-channel logout of this provider", http.StatusBadRequest)
		return
	case sid == "" && own && r.Header.Get("Sec-Fetch-Dest") != "document": // A mere link must not log anyone out.
		err = m.Logout(r.Context())
	case sid == "":
	case !own && !c.rp.frontChannel.admits(m, m.ClientAddress(r.Context())):
		c.rp.flow.Log.Log(slog.LevelWarn, "reseal: refused a front-channel logout, because there are too many")
		http.Error(w, http.StatusText(http.StatusTooManyRequests), http.StatusTooManyRequests)
		return
	default:
		// Not LogoutByProvider, which would delete the cookies of any browser that is sent here.
		err = m.LogoutSubject(r.Context(), c.Issuer, "", sid)
	}
	if err != nil {
		c.rp.flow.Log.Log(slog.LevelError, "reseal: a front-channel logout failed", slog.String("error", err.Error()))
		status := http.StatusInternalServerError
		if errors.Is(err, reseal.ErrNotShared) {
			status = http.StatusServiceUnavailable
		}
		http.Error(w, http.StatusText(status), status)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
}

// A throttle bounds the revocation records that strangers can cause: for each network
// 60 at once and one in 10 seconds, and none once the set is a quarter full.
type throttle struct {
	mu   sync.Mutex
	seed maphash.Seed
	paid [1024]time.Time // until when the networks of a hash have used their share
}

func (t *throttle) admits(m *reseal.Manager, client netip.Addr) bool {
	const cost, burst = 10 * time.Second, 60
	if client.Is6() {
		client = netip.PrefixFrom(client, 56).Masked().Addr()
	}
	now := m.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	paid := &t.paid[maphash.Comparable(t.seed, client)%uint64(len(t.paid))]
	if paid.Before(now) {
		*paid = now
	}
	if paid.Sub(now) >= burst*cost {
		return false
	}
	*paid = paid.Add(cost)
	stats := m.Stats()
	return stats.Revocations < stats.MaxRevocations/4
}
