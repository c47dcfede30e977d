package reseal

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"sync"

	"github.com/reseal-go/reseal/internal/core/cookie"
	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/respond"
)

// A request is one manager's part in one HTTP request. It is also that
// request's context, and holds its copy of the request, its response writer and
// its first Session, so that a cache hit allocates once. Keep it within 512
// bytes, above which the allocator takes a slower path.
type request struct {
	context.Context
	http    http.Request // belongs to the handler, which may change it
	writer  respond.Writer
	address netip.Addr // the client's, or zero

	mu             sync.Mutex // guards the rest, the visits included
	asked, guarded bool       // the handler, or Require, has asked for the session
	sent           bool       // the response's headers
	passive        bool       // see Config.Passive
	lacksProof     bool       // of its device; set before the handler runs
	login          visit
	extras         *extras
}

// extras is what the companions keep of a request.
type extras struct {
	visitors []*visit // the anonymous session's, and perhaps its stand-in's
	// A Bridge's cookies, which go out with a new ID; and those of a login that may yet fail.
	foreign, drafted []*http.Cookie
	offersBinding    bool  // the request has logged in
	touchStored      int64 // when the store last heard of a Touch
	began            int64 // of a passive request that owes an activity cookie
}

func (q *request) extend() *extras {
	if q.extras == nil {
		q.extras = new(extras)
	}
	return q.extras
}

// A companion is an optional feature with cookies of its own beside the login's.
// Its methods run with the request to themselves.
type companion interface {
	// admitted may change which session the request has.
	admitted(q *request)
	// draftLogin may change a login before it is committed, or fail it.
	draftLogin(q *request, id *Identity, draft *lifecycle.State) error
	loggedIn(q *request)
	// loggedOut reports whether it revoked a session.
	loggedOut(q *request) bool
	// writeCookies reports whether it wrote any. It follows the login's own.
	writeCookies(q *request, h http.Header, wroteLogin bool) bool
}

func newRequest(m *Manager, r *http.Request) *request {
	q := &request{Context: r.Context()}
	respond.Lend(q, r, &q.http)
	q.address, _ = m.resolver.Client(r)
	q.passive = m.passive != nil && m.passive(r)
	q.login.init(q, m.logins, r.Header["Cookie"])
	return q
}

// requestKey has the manager in it, so that two managers can serve one request.
type requestKey struct{ m *Manager }

// Value implements [context.Context].
func (q *request) Value(key any) any {
	if k, ok := key.(requestKey); ok && k.m == q.login.realm.m {
		return q
	}
	return q.Context.Value(key)
}

// Format keeps the cookies out of a printed context.
func (q *request) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "%v.WithSession", q.Context) }

// String does the same for the contexts that are derived from this one.
func (q *request) String() string { return fmt.Sprint(q) }

func (m *Manager) requestOf(ctx context.Context) *request {
	q, _ := ctx.Value(requestKey{m}).(*request)
	return q
}

// enter returns the request of ctx with its mutex held, or nil. From then on the
// response depends on the session.
func (m *Manager) enter(ctx context.Context) *request {
	q := m.requestOf(ctx)
	if q != nil {
		q.mu.Lock()
		q.asked = true
	}
	return q
}

// isServing reports whether r has passed through the middleware already. A new
// request that only borrows another's context has its own cookies, and must
// not get the other's session.
func (m *Manager) isServing(r *http.Request) bool {
	q := m.requestOf(r.Context())
	return q != nil && slices.Equal(q.login.cookies.Header, r.Header["Cookie"])
}

// ClientAddress returns the address of the client of the request that ctx
// belongs to, as [Config.TrustedProxies] lets it be known. It is the zero
// address if it cannot be determined.
func (m *Manager) ClientAddress(ctx context.Context) netip.Addr {
	if q := m.requestOf(ctx); q != nil {
		return q.address
	}
	return netip.Addr{}
}

// Passive reports what [Config.Passive] has said of the request that ctx belongs to.
func (m *Manager) Passive(ctx context.Context) bool {
	q := m.requestOf(ctx)
	return q != nil && q.passive
}

// TrustsPeer reports whether r came straight from one of [Config.TrustedProxies], so
// that a header such as X-Forwarded-Proto can be believed.
func (m *Manager) TrustsPeer(r *http.Request) bool { return m.resolver.Trusts(r) }

// tooLate returns why the response can no longer carry cookies, or nil.
// Cancellation is the only sign that an outer http.TimeoutHandler has answered.
func (q *request) tooLate() error {
	if q.sent {
		return q.login.realm.m.mistakes.checkWrite(ErrHeadersSent)
	}
	if err := q.Err(); err != nil {
		return fmt.Errorf("%w: %w", ErrHeadersSent, err)
	}
	return nil
}

// A visit is a request's dealings with one realm. It is the [node.Carrier] of the
// changes that the request makes.
type visit struct {
	request *request // nil for a realm's detached sessions
	realm   *realm
	session *Session // set also for a session that is authentic but refused
	err     error    // why there is no session
	first   Session
	cookies cookie.Exchange
}

func (v *visit) init(q *request, r *realm, header []string) {
	v.request, v.realm, v.err, v.cookies.Header = q, r, ErrNoSession, header
}

func (v *visit) result() (*Session, error) {
	if v.err != nil {
		return nil, v.err
	}
	return v.session, nil
}

func (v *visit) entry() *node.Entry { return v.session.entry.Load() }

// refused reports whether the request brought a session that was not accepted.
func (v *visit) refused() bool {
	return v.err != nil && v.err != ErrNoSession //nolint:errorlint // every refusal matches it
}

// adopt makes e the visit's session, accepted or not.
func (v *visit) adopt(e *node.Entry) {
	if v.session = &v.first; v.first.visit != nil {
		v.session = new(Session)
	}
	v.session.visit = v
	v.session.entry.Store(e)
}

// caller describes the request to the node, as of now.
func (v *visit) caller() node.Caller {
	q, m := v.request, v.realm.m
	c := node.Caller{Context: q.Context, Now: m.now(), Client: lifecycle.Client{Address: q.address, Device: v.cookies.Standing, Passive: q.passive}, Carrier: v}
	if m.channel != nil {
		if value := m.channel(&q.http); len(value) > 0 {
			sum := sha256.Sum256(value)
			c.Client.Channel, c.Client.HasChannel = [16]byte(sum[:]), true
		}
	}
	return c
}

// commit applies an operation to the visit's session.
func (v *visit) commit(op lifecycle.Operation) error {
	caller := v.caller()
	e, err := v.realm.committer.Commit(&caller, v.entry(), op)
	v.session.entry.Store(e)
	return err
}

// Seal implements [node.Carrier].
func (v *visit) Seal(kind lifecycle.Kind, next, old *lifecycle.State) ([]string, error) {
	if old == nil && v.session != nil {
		old = v.session.state()
	}
	return v.realm.cookies.Seal(&v.cookies, kind, next, old)
}

// Owe implements [node.Carrier].
func (v *visit) Owe(kind lifecycle.Kind, next *lifecycle.State, patch lifecycle.Patch, sealed []string) {
	if v.cookies.Owe(kind, next, patch, sealed); kind.IssuesID() {
		v.err = nil
	} else if kind == lifecycle.Locked {
		v.err = ErrLocked
	}
}

// presented returns the sessions that the client holds, the visit's own last.
// There are several if cookies of one name were set in several scopes.
func (v *visit) presented(now int64) (all []node.Candidate) {
	var own node.Candidate
	if v.session != nil {
		own.Entry, own.State, own.Standing = v.entry(), v.session.state(), v.cookies.Standing
	}
	if v.err != nil && v.cookies.HasID() || v.cookies.HasOthers() {
		parts := v.realm.cookies.ScanAll(&v.cookies)
		defer v.cookies.EndReading()
		for _, part := range parts {
			if part.Kind != cookie.ID {
				continue
			}
			c := new(node.Candidate)
			switch v.find(c, part, parts, now); {
			case own.State == nil || c.ID != own.State.ID:
				all = append(all, *c)
			case c.State != nil && c.State.Revision > own.State.Revision:
				own.State = c.State // the node learns nothing from a refused cookie, which may be newer
			}
		}
	}
	if own.Entry != nil {
		all = append(all, own)
	}
	return all
}
