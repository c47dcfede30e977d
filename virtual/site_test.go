package virtual_test

import (
	"cmp"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/virtual"
)

type ids = []virtual.Identifier

var (
	byTab = ids{virtual.Header("X-Tab")}
	user1 = reseal.Identity{Subject: "user1", Attributes: map[string][]string{"mail": {"user1@example.org"}, "role": {"a", "b"}}}
)

// A site is two nodes, each with a virtual Manager.
type site struct {
	*resealtest.Cluster
	t      *testing.T
	config virtual.Config
	v      [2]*virtual.Manager
}

func newSite(t *testing.T, c virtual.Config, changes ...func(*reseal.Config)) *site {
	root := reseal.Config{PersistedAttributes: []string{"*"}}
	for _, change := range changes {
		change(&root)
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Required == nil {
		c.Required = byTab
	}
	s := &site{Cluster: resealtest.NewCluster(2, root), t: t, config: c}
	t.Cleanup(s.Close)
	s.v = [2]*virtual.Manager{s.manager(0, c), s.manager(1, c)}
	return s
}

// eachKind runs a test for bound and for stand-alone sessions.
func eachKind(t *testing.T, c virtual.Config, test func(*testing.T, *site)) {
	for name, standalone := range map[string]bool{"bound": false, "standalone": true} {
		t.Run(name, func(t *testing.T) {
			c.Standalone = standalone
			test(t, newSite(t, c))
		})
	}
}

func (s *site) manager(node int, c virtual.Config) *virtual.Manager {
	v, err := virtual.New(s.Node(node), c)
	require.NoError(s.t, err)
	return v
}

func (s *site) restart(node int) {
	s.Restart(node)
	s.v[node] = s.manager(node, s.config)
}

func (s *site) loggedIn() *resealtest.Browser {
	b := s.NewBrowser()
	require.NoError(s.t, b.Login(0, user1))
	return b
}

// A visit is what came of one request.
type visit struct {
	*httptest.ResponseRecorder
	served  bool
	session *virtual.Session
	err     error
}

type handler = func(*virtual.Session, http.ResponseWriter, *http.Request)

// send calls the handlers if the request has a session.
func (s *site) send(b *resealtest.Browser, node int, r *http.Request, handlers ...handler) (got visit) {
	v := s.v[node]
	got.ResponseRecorder = s.Serve(node, r, v.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		got.served = true
		if got.session, got.err = v.Session(r.Context()); got.err == nil {
			for _, h := range handlers {
				h(got.session, w, r)
			}
		}
	})))
	b.Receive(got.ResponseRecorder)
	return got
}

// request takes headers as names and values in turn.
func request(b *resealtest.Browser, target string, headers ...string) *http.Request {
	r := b.NewRequest(http.MethodGet, target, nil)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	return r
}

func (s *site) tab(b *resealtest.Browser, node int, tab string, handlers ...handler) visit {
	return s.send(b, node, request(b, "/", "X-Tab", tab), handlers...)
}

func (s *site) handle(got visit) string {
	s.t.Helper()
	require.NotNil(s.t, got.session, "status %d, error %v", got.Code, got.err)
	return got.session.Handle()
}

func (s *site) set(name string, values ...string) handler {
	return func(vs *virtual.Session, _ http.ResponseWriter, _ *http.Request) {
		require.NoError(s.t, vs.Set(name, values...))
	}
}

func reply(name, value string) handler {
	return func(_ *virtual.Session, w http.ResponseWriter, _ *http.Request) { w.Header().Add(name, value) }
}

func (got visit) cookies() []string { return got.Header()["Set-Cookie"] }
