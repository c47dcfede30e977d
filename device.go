package reseal

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/core/binding"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/revocation"
)

// Device binds sessions to a key that cannot leave the browser's device, so that a
// copy of the cookies soon stops working. A browser that cannot do that works as it
// would without. Upgrade every node first; docs/device.md has the rest.
//
// It rules out Bridge, and a Cookie with PlainHTTP, Domain or Partitioned.
type Device struct {
	// Protocol turns the feature on. Give it device.Credentials().
	Protocol DeviceProtocol

	// ProofLifetime is how long a copy of a bound session's cookies works, from 5
	// minutes to a day. The default is 10 minutes.
	ProofLifetime time.Duration

	// Roaming accepts a request that proves its device from any address.
	Roaming bool

	// Deadline refuses a session that is not bound this long after its login, with
	// [ErrDevice]. It is at least 10 seconds more than [Config.ClockSkew]. By default
	// no session has to be bound.
	Deadline time.Duration

	// Path is where [Manager.Middleware] itself answers the browser's registration and
	// refreshes. The default is [Cookie.Name] and "device" below [Cookie.Path], as in
	// "/reseal/device".
	Path string
}

// A DeviceProtocol is how a browser proves its device. Package device has one.
type DeviceProtocol interface{ binding.Protocol }

func (s *settings) readDevice(c *Config) {
	d, l := c.Device, &s.logins
	if d.Protocol == nil {
		s.when(d != Device{}, "Device.Protocol", "is missing, so the rest of Device has no effect; give device.Credentials()")
		return
	}
	l.BindsDevices, l.Roaming, l.BindBy = true, d.Roaming, s.duration("Device.Deadline", d.Deadline, 0)
	s.when(l.BindBy > 0 && l.BindBy < 10_000+l.Skew, "Device.Deadline", "leaves a browser too little time to make its key; give 10 seconds more than ClockSkew, or longer")
	s.proofLife = s.duration("Device.ProofLifetime", d.ProofLifetime, 10*time.Minute)
	s.when(duration(s.proofLife) < 5*time.Minute || duration(s.proofLife) > 24*time.Hour,
		"Device.ProofLifetime", "takes 5 minutes to a day; a browser that has to sign more often stops doing so")
	name := strings.TrimPrefix(cmp.Or(c.Cookie.Name, defaultCookieName(s.application)), "__Host-") // which tells two Managers apart
	s.devicePath = path.Clean(cmp.Or(d.Path, "/"+c.Cookie.Path+"/"+name+"/device")) + "/"
	s.when(s.devicePath[0] != '/' || len(s.devicePath) < 3 || (&url.URL{Path: s.devicePath}).EscapedPath() != s.devicePath,
		"Device.Path", `takes a plain path of its own, such as "/auth/device"`)

	s.when(c.Cookie.PlainHTTP, "Device", "needs HTTPS, since browsers bind no session without it; serve the site by HTTPS, without Cookie.PlainHTTP")
	s.when(c.Cookie.Domain != "", "Device", "cannot renew its proof for other hosts; remove Cookie.Domain")
	s.when(c.Cookie.Partitioned, "Device", "cannot bind partitioned cookies; remove Cookie.Partitioned")
	s.when(c.Bridge != nil, "Device", "cannot bind another system's cookies; remove it while Bridge is set")
	s.when(d.Roaming && c.Address.Disabled, "Device.Roaming", "has no effect with Address.Disabled; remove one of them")
	if s.jar != nil {
		s.jar.ReserveForDevice()
	}
}

// boundSessions is the companion that offers a binding, and the [binding.Node] of its
// protocol. Every node enforces a binding, whether or not it has one of these.
type boundSessions struct {
	*Manager
	endpoint binding.Endpoint
	path     string
	life     int64
}

func newBoundSessions(m *Manager, p DeviceProtocol, s *settings) *boundSessions {
	b := &boundSessions{Manager: m, path: s.devicePath, life: s.proofLife}
	b.endpoint = p.Start(b, binding.Settings{Path: b.path, Skew: duration(s.logins.Skew), Deadline: duration(s.logins.BindBy), Log: m.node.Log})
	return b
}

// front answers the protocol's routes before any session is admitted, so that a refresh is no use.
func (b *boundSessions) front(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for _, path := range [...]string{r.URL.Path, r.RequestURI} { // the second inside http.StripPrefix
			if route, ok := strings.CutPrefix(path, b.path); ok {
				b.endpoint.ServeRoute(w, r, route)
				return
			}
		}
		next.ServeHTTP(w, r)
	})
}

// retrying keeps one failed refresh from costing a request its session.
func (b *boundSessions) retrying(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !b.requestOf(r.Context()).lacksProof || !b.endpoint.Retry(w, r) {
			next.ServeHTTP(w, r)
		}
	})
}

// demand is [Policy.Device]. It reports whether it has asked the browser to wait.
func (b *boundSessions) demand(w http.ResponseWriter, r *http.Request, s *Session) (waits bool, err error) {
	v := s.visit
	v.request.mu.Lock()
	standing := v.cookies.Standing
	v.request.mu.Unlock()
	if standing == lifecycle.Proven {
		return false, nil
	} else if b.endpoint.Await(w, r, ticketOf(s)) {
		return true, nil
	}
	if err = refusal.ErrUnbound; standing != lifecycle.NoDevice {
		err = refusal.ErrNoProof
	}
	v.realm.Refuse(s.entry.Load(), err, v.request.address)
	return false, err
}

func ticketOf(s *Session) binding.Ticket {
	return binding.Ticket{Key: s.KeyID(), Session: s.entry.Load().Key(), Created: s.Created(), Expires: time.UnixMilli(s.state().Expires)}
}

// Vouch implements [binding.Node]. The browser drops the cookie early enough for a
// node whose clock is ahead, since only that makes it ask for the next.
func (b *boundSessions) Vouch(t binding.Ticket, device [16]byte, asked time.Time) *http.Cookie {
	codec, now := &b.logins.cookies, b.now()
	expires := min(asked.UnixMilli(), now) + b.life
	value, ok := codec.Devices.SignProof(t.Key, t.Session, device, expires)
	if !ok {
		return nil
	}
	c := codec.Jar.Proof(t.Session)
	c.Value, c.MaxAge = value, int(max((expires-now-min(codec.Rules.Skew, b.life/10))/1000-5, 1))
	return c
}

// Check implements [binding.Node]. A ticket cannot tell whether a logout of the subject
// has spared its session, so that counts only if the cookies came along.
func (b *boundSessions) Check(r *http.Request, t binding.Ticket, device [16]byte) (verdict error) {
	revoked, now := b.node.Revoked, b.now()
	own := revoked.Check(&revocation.Session{Keys: revocation.Keys{Session: t.Session}, Generation: math.MaxUint32, Created: math.MaxInt64})
	if own.Kind != 0 && own.Kind <= revocation.Displaced {
		return binding.ErrOver
	} else if lifecycle.HasOtherDevice(revoked, t.Session, device) {
		verdict = binding.ErrContested
	}
	v, superseded := &newRequest(b.Manager, r).login, false
	v.realm.cookies.Scan(&v.cookies, nil)
	for _, c := range v.presented(now) {
		if c.Entry == nil || c.Entry.Key() != t.Session {
			superseded = superseded || c.Entry != nil && c.State.Created > t.Created.UnixMilli()
			continue
		}
		s := v.realm.Session(c.Entry)
		if err := s.CheckRevocation(now); err != nil && !errors.Is(err, refusal.ErrRenewed) {
			return binding.ErrOver
		} else if c.State.Bound() && c.State.Device != device {
			return binding.ErrContested
		}
		return verdict
	}
	if superseded {
		return binding.ErrOver
	}
	return verdict
}

func (*boundSessions) admitted(q *request) { q.lacksProof = q.login.err == refusal.ErrNoProof } //nolint:errorlint // never wrapped here

func (*boundSessions) draftLogin(*request, *Identity, *lifecycle.State) error { return nil }
func (*boundSessions) loggedIn(q *request)                                    { q.extend().offersBinding = true }
func (*boundSessions) loggedOut(*request) bool                                { return false }

// writeCookies deletes the proof at a logout, which makes the browser ask for another
// and learn of the end.
func (b *boundSessions) writeCookies(q *request, h http.Header, wroteLogin bool) bool {
	switch v := &q.login; {
	case v.cookies.Deletes() && v.cookies.Standing != lifecycle.NoDevice:
		own := http.Header{}
		if v.session != nil {
			c := v.realm.cookies.Jar.Proof(v.entry().Key())
			c.MaxAge = -1
			own.Add("Set-Cookie", c.String())
		}
		b.endpoint.End(own)
		h["Set-Cookie"] = append(own["Set-Cookie"], h["Set-Cookie"]...) // The ID's stays the last.
		return true
	case wroteLogin && v.err == nil && q.extras != nil && q.extras.offersBinding:
		b.endpoint.Offer(h, ticketOf(v.session))
	}
	return false
}
