package reseal

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"sync"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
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
	login          visit
	extras         *extras
}

// extras is what the companions keep of a request.
type extras struct {
	visitors []*visit // the anonymous session's, and perhaps its stand-in's
	// A Bridge's cookies, which go out with a new ID; and those of a login that may yet fail.
	foreign, drafted []*http.Cookie
	device           deviceRequest
	touchShared      int64 // when the store last heard of a Touch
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
	// draftLogin returns a login as it is to be committed, or fails it.
	draftLogin(q *request, id *Identity, draft *lifecycle.State) (*lifecycle.State, error)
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
	k, ok := key.(requestKey)
	if ok && k.m == q.login.realm.m {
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
	q := m.requestOf(ctx)
	if q != nil {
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
	err := q.Err()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrHeadersSent, err)
	}
	return nil
}
