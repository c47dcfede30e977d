package reseal

import (
	"cmp"
	"errors"
	"log/slog"
	"math"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/binding"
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

type deviceSettings struct {
	proofLife int64
	path      string
}

func (s *settings) readDevice(c *Config) {
	d, l := c.Device, &s.logins
	if d.Protocol == nil {
		s.when(d != Device{}, "Device.Protocol", "is missing, so the rest of Device has no effect; give device.Credentials()")
		return
	}
	l.BindsDevices, l.Roaming, l.BindBy = true, d.Roaming, s.duration("Device.Deadline", d.Deadline, 0)
	s.when(l.BindBy > 0 && l.BindBy < 10_000+l.Skew, "Device.Deadline", "leaves a browser too little time to make its key; give 10 seconds more than ClockSkew, or longer")
	s.device.proofLife = s.duration("Device.ProofLifetime", d.ProofLifetime, 10*time.Minute)
	s.when(duration(s.device.proofLife) < 5*time.Minute || duration(s.device.proofLife) > 24*time.Hour,
		"Device.ProofLifetime", "takes 5 minutes to a day; a browser that has to sign more often stops doing so")
	name := strings.TrimPrefix(cmp.Or(c.Cookie.Name, defaultCookieName(s.application)), "__Host-") // which tells two Managers apart
	s.device.path = path.Clean(cmp.Or(d.Path, "/"+c.Cookie.Path+"/"+name+"/device")) + "/"
	s.when(s.device.path[0] != '/' || len(s.device.path) < 3 || (&url.URL{Path: s.device.path}).EscapedPath() != s.device.path,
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

// boundSessions is the one seam of device binding. Every node enforces a binding, and takes
// one that a request proves. Only a node with a [DeviceProtocol] offers one, and it is the
// [binding.Node] of that protocol.
type boundSessions struct {
	*Manager
	deviceSettings
	endpoint binding.Endpoint // nil without a protocol
}

// deviceRequest is what it keeps of a request.
type deviceRequest struct {
	evidence      lifecycle.Evidence // for the login's session, accepted or not
	lacksProof    bool
	offersBinding bool // the request has logged in
}

func (v *visit) evidence() lifecycle.Evidence {
	if v.request.extras == nil || v != &v.request.login {
		return lifecycle.Evidence{}
	}
	return v.request.extras.device.evidence
}

func (v *visit) setEvidence(e lifecycle.Evidence) {
	if v == &v.request.login && e != v.evidence() {
		v.request.extend().device.evidence = e
	}
}

func (v *visit) deviceStatus() lifecycle.DeviceStatus {
	s, evidence := v.realm.Session(v.entry()), v.evidence()
	return v.realm.Rules.DeviceStatus(&s, &evidence, v.realm.m.now())
}

func newBoundSessions(m *Manager, p DeviceProtocol, s deviceSettings) *boundSessions {
	b, rules := &boundSessions{Manager: m, deviceSettings: s}, m.logins.Rules
	if p != nil {
		b.endpoint = p.Start(b, binding.Settings{Path: b.path, Skew: duration(rules.Skew), Deadline: duration(rules.BindBy), Log: m.node.Log})
	}
	return b
}

// around returns the middleware with the protocol's routes before it, so that a refresh is
// no use, and with its retries inside, so that one failed refresh costs no request its session.
func (b *boundSessions) around(middleware func(http.Handler) http.Handler, next http.Handler) http.Handler {
	if b.endpoint == nil {
		return middleware(next)
	}
	site := middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := b.requestOf(r.Context()).extras
		if x == nil || !x.device.lacksProof || !b.endpoint.Retry(w, r) {
			next.ServeHTTP(w, r)
		}
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for _, path := range [...]string{r.URL.Path, r.RequestURI} { // the second inside http.StripPrefix
			route, ours := strings.CutPrefix(path, b.path)
			if ours {
				b.endpoint.ServeRoute(w, r, route)
				return
			}
		}
		site.ServeHTTP(w, r)
	})
}

// admitted binds the session of the first request that proves a device.
func (b *boundSessions) admitted(q *request) {
	v, evidence := &q.login, q.login.evidence()
	if v.err == refusal.ErrNoProof { //nolint:errorlint // never wrapped here
		q.extend().device.lacksProof = true
	}
	if errors.Is(v.err, ErrLocked) && evidence.Proof != [16]byte{} {
		v.cookies.Proved(true, b.now()) // A refusal sets no cookie, but the ID that Unlock makes is masked.
	}
	if v.err != nil || evidence.Proof == [16]byte{} || evidence.Masked && v.session.state().Device == evidence.Proof {
		return
	}
	// The proof is good either way, and after any other failure the next request tries again.
	err := v.commit(lifecycle.BindDevice{})
	if errors.Is(err, ErrDevice) {
		v.err = err
		return
	}
	if errors.Is(err, ErrTooManyRevocations) {
		b.node.Log.Log(slog.LevelWarn, "reseal: a binding has no record, so other nodes accept the cookies from before it; raise MaxRevocations, or set Device.Deadline")
	}
	v.cookies.Proved(evidence.Masked, b.now())
}

// demand is [Policy.Device]. It reports whether it has asked the browser to wait.
func (b *boundSessions) demand(w http.ResponseWriter, r *http.Request, s *Session) (waits bool, err error) {
	v := s.visit
	v.request.mu.Lock()
	status := v.deviceStatus()
	v.request.mu.Unlock()
	if status == lifecycle.Proven {
		return false, nil
	}
	if b.endpoint.Await(w, r, ticketOf(s)) {
		return true, nil
	}
	err = refusal.ErrNoProof
	if status == lifecycle.NoDevice {
		err = refusal.ErrUnbound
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
	codec, now := b.logins.cookies, b.now()
	expires := min(asked.UnixMilli(), now) + b.proofLife
	value, ok := codec.Devices.SignProof(t.Key, t.Session, device, expires)
	if !ok {
		return nil
	}
	c := codec.Jar.Proof(t.Session)
	c.Value, c.MaxAge = value, int(max((expires-now-min(codec.Rules.Skew, b.proofLife/10))/1000-5, 1))
	return c
}

// Check implements [binding.Node]. A ticket cannot tell whether a logout of the subject
// has spared its session, so that counts only if the cookies came along.
func (b *boundSessions) Check(r *http.Request, t binding.Ticket, device [16]byte) (verdict error) {
	revoked, now := b.node.Revoked, b.now()
	own := revoked.Check(&revocation.Session{Keys: revocation.Keys{Session: t.Session}, Generation: math.MaxUint32, Created: math.MaxInt64})
	if own.Kind != 0 && own.Kind <= revocation.Displaced {
		return binding.ErrOver
	}
	if lifecycle.HasOtherDevice(revoked, t.Session, device) {
		verdict = binding.ErrContested
	}
	v, superseded := &newRequest(b.Manager, r).login, false
	v.realm.cookies.Scan(&v.cookies, nil)
	for _, c := range v.presented(now) {
		if c.Entry == nil || c.Entry.Key() != t.Session {
			superseded = superseded || c.Entry != nil && !c.KeyRemoved && c.Created > t.Created.UnixMilli()
			continue
		}
		err := c.CheckRevocation(now)
		if err != nil && !errors.Is(err, refusal.ErrRenewed) {
			return binding.ErrOver
		}
		if !c.MayHaveDevice(device) {
			return binding.ErrContested
		}
		return verdict
	}
	if superseded {
		return binding.ErrOver
	}
	return verdict
}

func (*boundSessions) draftLogin(_ *request, _ *Identity, draft *lifecycle.State) (*lifecycle.State, error) {
	return draft, nil
}

func (b *boundSessions) loggedIn(q *request) {
	if b.endpoint != nil {
		q.extend().device.offersBinding = true
	}
}

func (*boundSessions) loggedOut(*request) bool { return false }

// writeCookies deletes the proof at a logout, which makes the browser ask for another
// and learn of the end.
func (b *boundSessions) writeCookies(q *request, h http.Header, wroteLogin bool) bool {
	switch v := &q.login; {
	case b.endpoint == nil:
	case v.cookies.Deletes() && (v.session == nil || v.deviceStatus() != lifecycle.NoDevice):
		own := http.Header{}
		if v.session != nil {
			c := v.realm.cookies.Jar.Proof(v.entry().Key())
			c.MaxAge = -1
			own.Add("Set-Cookie", c.String())
		}
		b.endpoint.End(own)
		h["Set-Cookie"] = append(own["Set-Cookie"], h["Set-Cookie"]...) // The ID's stays the last.
		return true
	case wroteLogin && v.err == nil && q.extras != nil && q.extras.device.offersBinding:
		b.endpoint.Offer(h, ticketOf(v.session))
	}
	return false
}
