package released

import (
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
)

// clockSkew is the default of Config.ClockSkew.
const clockSkew = 30 * time.Second

// A cluster is nodes with one key file, back end and clock.
type cluster struct {
	keyFile  string
	nextURL  func() string
	now      time.Time
	nodes    []*node
	subjects int
}

// A node is a running process.
type node struct {
	build    build
	addr     string
	settings api.Settings
}

func newCluster(t *testing.T, b backEnd) *cluster {
	c := &cluster{
		keyFile: filepath.Join(t.TempDir(), "sealer.keys"), nextURL: b(t),
		now: time.Now().UTC().Truncate(time.Second), // The databases expire rows by the real clock.
	}
	_, err := keys.Init(c.keyFile)
	require.NoError(t, err)
	return c
}

// start adds a node that runs until t ends.
func (c *cluster) start(t *testing.T, b build, settings api.Settings) *node {
	t.Helper()
	n := &node{b, testproc.FreeAddr(t), settings}
	arg, err := json.Marshal(api.Start{Addr: n.addr, KeyFile: c.keyFile, BackEnd: c.nextURL(), Now: c.now, Settings: settings})
	require.NoError(t, err)
	testproc.Start(t, testproc.Command{Path: nodeProgram(t, b), Args: []string{string(arg)}, Addr: n.addr})
	c.nodes = append(c.nodes, n)
	t.Cleanup(func() { c.nodes = slices.DeleteFunc(c.nodes, func(other *node) bool { return other == n }) })
	for _, n := range c.nodes {
		await(t, "the "+n.build.String()+" node is in step", func() bool { return newBrowser(t).try(n, "health", api.Request{}).Failure == "" })
	}
	return n
}

// advance moves the clock of every node.
func (c *cluster) advance(t *testing.T, d time.Duration) {
	t.Helper()
	c.now = c.now.Add(d)
	for _, n := range c.nodes {
		newBrowser(t).do(n, "clock", api.Request{Time: c.now})
	}
}

// newUser returns an identity whose subject the cluster has not seen.
func (c *cluster) newUser() reseal.Identity {
	c.subjects++
	return reseal.Identity{Issuer: "https://idp.example.org", Subject: "user" + strconv.Itoa(c.subjects)}
}

// awaitRecords waits until one node has the records that another has made so far.
// With Storage a refusal does not show that, since an ended row may have caused it.
// So this waits for one more logout, of a kind that touches no row.
func (c *cluster) awaitRecords(t *testing.T, from, to *node) {
	t.Helper()
	id := withIndex(c.newUser(), "marker")
	marker := login(t, to, id)
	newBrowser(t).do(from, "logout-subject", api.Request{Identity: reseal.Identity{Issuer: id.Issuer}, SessionIndexes: []string{id.SessionIndex}})
	marker.awaitRefused("revoked", to)
}

// A scenario is a story of two nodes, of which a acts first.
type scenario func(t *testing.T, c *cluster, a, b *node)

// A suite is scenarios that share a pair of nodes. Each runs with either build as a,
// as far as the first release allows.
type suite struct {
	settings     api.Settings
	needDatabase bool

	anyBuilds   map[string]scenario
	laterOnA    map[string]scenario // a is later than the first release
	laterOnBoth map[string]scenario
	firstOnB    map[string]scenario // how the first release treats what it does not know
}

// scenarios returns those that the builds can play in these parts.
func (s suite) scenarios(a, b build) map[string]scenario {
	all := map[string]scenario{}
	maps.Copy(all, s.anyBuilds)
	if a == firstRelease {
		return all
	}
	maps.Copy(all, s.laterOnA)
	if b == firstRelease {
		maps.Copy(all, s.firstOnB)
	} else {
		maps.Copy(all, s.laterOnBoth)
	}
	return all
}

func (s suite) run(t *testing.T, c *cluster, release build) {
	old, current := c.start(t, release, s.settings), c.start(t, today, s.settings)
	play := func(a, b *node) {
		scenarios := s.scenarios(a.build, b.build)
		for _, name := range slices.Sorted(maps.Keys(scenarios)) {
			t.Run(name+"/"+a.build.String()+" first", func(t *testing.T) {
				c.advance(t, 3*clockSkew) // past the cutoffs of earlier scenarios
				scenarios[name](t, c, a, b)
			})
		}
	}
	play(old, current)
	play(current, old)
}

// await is require.Eventually on the test's own goroutine.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(testproc.Patience); !done(); time.Sleep(10 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}
