package restrictions

import (
	"context"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/memstore"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	nodes      = 3
	ownersIPv6 = "2001:db8:a::1"
	thiefsIPv6 = "2001:db8:b::1"
	thiefsIPv4 = "203.0.113.9"
)

type (
	browser = resealtest.Browser
	action  = func(context.Context, *reseal.Manager) error
)

// A slowStore hands records to the nodes only in deliver, so a test decides
// which node knows what.
type slowStore struct {
	store.Sessions

	mu      sync.Mutex
	pending []func()
}

func (s *slowStore) Follow(ctx context.Context, r store.Replica) error {
	return s.Sessions.Follow(ctx, &slowReplica{Replica: r, store: s})
}

func (s *slowStore) deliver() {
	synctest.Wait()
	s.mu.Lock()
	pending := s.pending
	s.pending = nil
	s.mu.Unlock()
	for _, add := range pending {
		add()
	}
	synctest.Wait()
}

type slowReplica struct {
	store.Replica

	store  *slowStore
	loaded bool
}

func (r *slowReplica) Loaded() {
	r.store.mu.Lock()
	r.loaded = true
	r.store.mu.Unlock()
	r.Replica.Loaded()
}

func (r *slowReplica) Add(records []revocation.Record) {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	if !r.loaded {
		r.Replica.Add(records)
		return
	}
	kept := append([]revocation.Record(nil), records...)
	r.store.pending = append(r.store.pending, func() { r.Replica.Add(kept) })
}

// recordsOnly is a back end that lists no sessions, as gossip is.
type recordsOnly struct{ store.Revocations }

var setUps = map[string]func(*reseal.Config, *slowStore){
	"cookies":  func(*reseal.Config, *slowStore) {},
	"records":  func(c *reseal.Config, s *slowStore) { c.Sharing.Stores = []store.Revocations{recordsOnly{s}} },
	"database": func(c *reseal.Config, s *slowStore) { c.Sharing.Stores = []store.Revocations{s} },
	"storage":  func(c *reseal.Config, s *slowStore) { c.Storage.Store = s },
	"write-behind": func(c *reseal.Config, s *slowStore) {
		c.Storage = reseal.Storage{Store: s, WriteBehind: true}
	},
	"no recovery": func(c *reseal.Config, s *slowStore) {
		c.Storage.Store, c.DisableRecovery, c.PersistedAttributes = s, true, nil
	},
}

type cluster struct {
	*resealtest.Cluster

	t      *testing.T
	store  *slowStore
	shared bool
}

// inEachSetUp runs test in a bubble, on nodes that cache one session each,
// persist every attribute and index "tenant".
func inEachSetUp(t *testing.T, config reseal.Config, test func(*testing.T, cluster)) {
	t.Helper()
	config.CacheSize = 1
	config.PersistedAttributes = []string{"*"}
	config.Index.Attributes = []string{"tenant"}
	for name, setUp := range setUps {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				config, s := config, &slowStore{Sessions: memstore.New()}
				setUp(&config, s)
				c := resealtest.NewCluster(nodes, config)
				defer c.Close()
				test(t, cluster{Cluster: c, t: t, store: s, shared: name != "cookies"})
			})
		})
	}
}

// informed delivers the records, and returns the nodes that must then know what
// node 0 knows. Node 0 comes last, so that the others cannot learn from its answer.
func (c cluster) informed() []int {
	c.store.deliver()
	if c.shared {
		return []int{2, 1, 0}
	}
	return []int{0}
}

// evict empties the caches of all that a test has put there.
func (c cluster) evict() {
	c.t.Helper()
	for node := range nodes {
		for range 2 {
			require.NoError(c.t, c.NewBrowser().Login(node, reseal.Identity{Subject: "bystander"}))
		}
	}
	c.store.deliver()
}

// forget makes the nodes lose all that they are allowed to: their caches, or
// with a back end their whole memory.
func (c cluster) forget() {
	c.t.Helper()
	c.store.deliver()
	if !c.shared {
		c.evict()
		return
	}
	for node := range nodes {
		c.Restart(node)
	}
}

// pass moves the clock, and lets the nodes sweep their caches and records.
func (c cluster) pass(d time.Duration) {
	c.Advance(d)
	time.Sleep(time.Minute + time.Second) // by the bubble's clock
	c.store.deliver()
}

func admin() reseal.Identity {
	return reseal.Identity{Subject: "user1", Attributes: map[string][]string{"role": {"admin"}, "mail": {"m1"}}}
}

func (c cluster) login(id reseal.Identity) *browser {
	c.t.Helper()
	b := c.NewBrowser()
	require.NoError(c.t, b.Login(0, id))
	c.store.deliver()
	c.Advance(time.Second)
	return b
}

func (c cluster) do(b *browser, node int, actions ...action) {
	c.t.Helper()
	b.Receive(c.withheld(b, node, actions...))
}

// withheld runs actions in one request, whose response the browser does not get.
func (c cluster) withheld(b *browser, node int, actions ...action) *httptest.ResponseRecorder {
	c.t.Helper()
	w := c.Serve(node, b.NewRequest(http.MethodGet, "/", nil), http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		for i, do := range actions {
			assert.NoError(c.t, do(r.Context(), c.Node(node)), "action %d on node %d", i, node)
		}
	}))
	synctest.Wait()
	return w
}

func (c cluster) accepted(b *browser, node int) *reseal.Session {
	c.t.Helper()
	s, err := b.Copy().Session(node)
	require.NoError(c.t, err, "node %d", node)
	return s
}

func (c cluster) refused(b *browser, node int, cause error) {
	c.t.Helper()
	_, err := b.Copy().Session(node)
	assert.ErrorIs(c.t, err, cause, "node %d", node)
}

// guard sets up a route with a policy on every node, and returns a visit to it.
func (c cluster) guard(p reseal.Policy) (admits func(*browser, int) bool) {
	var routes [nodes]http.Handler
	for node := range routes {
		routes[node] = c.Node(node).RequirePolicy(p, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	}
	return func(b *browser, node int) bool { return b.Get(node, "/", routes[node]).Code == http.StatusOK }
}

// from returns a copy of b at another address.
func from(b *browser, address string) *browser {
	b = b.Copy()
	b.Address = address
	return b
}

func inSession(f func(*reseal.Session) error) action {
	return func(ctx context.Context, m *reseal.Manager) error {
		s, err := m.Session(ctx)
		if err != nil {
			return err
		}
		return f(s)
	}
}

var (
	read   = inSession(func(*reseal.Session) error { return nil })
	renew  = inSession((*reseal.Session).Renew)
	lock   = inSession((*reseal.Session).Lock)
	stepUp = inSession(func(s *reseal.Session) error { return s.StepUp(reseal.Authentication{Level: 2}) })
)

func set(name, value string) action {
	return inSession(func(s *reseal.Session) error { return s.Set(name, value) })
}

func remove(name string) action {
	return inSession(func(s *reseal.Session) error { return s.Delete(name) })
}

func unlock(ctx context.Context, m *reseal.Manager) error {
	_, err := m.Unlock(ctx)
	return err
}

func logoutOthers(ctx context.Context, m *reseal.Manager) error { return m.LogoutOthers(ctx) }
