package servers

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/lease"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/internal/test/testredis"
	"github.com/reseal-go/reseal/internal/test/testsql"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

// With holderArg, a key file and a URL, the test binary is a node that begins
// heldTask and never finishes.
const holderArg, heldTask, holding = "hold-a-lease", "held", "at work"

func TestMain(m *testing.M) {
	if len(os.Args) != 4 || os.Args[1] != holderArg {
		os.Exit(m.Run())
	}
	manager, _, err := openNode(os.Args[2], os.Args[3], func(s store.Revocations) store.Revocations { return s })
	if err == nil {
		_, err = manager.Once(context.Background(), task(heldTask, 1), func(context.Context) ([]byte, error) {
			fmt.Println(holding)
			time.Sleep(2 * testproc.Patience)
			return nil, nil
		})
	}
	log.Fatal("the holder was not killed: ", err)
}

// A backEnd starts empty. It returns a function that gives each new node its URL.
type backEnd func(testing.TB) (nextURL func() string)

func always(url string) func() string { return func() string { return url } }

var backEnds = map[string]backEnd{
	"Redis":      func(t testing.TB) func() string { return always(testredis.Start(t, testredis.Options{}).URL()) },
	"PostgreSQL": func(t testing.TB) func() string { return always(testsql.Postgres(t).URL) },
	"MariaDB":    func(t testing.TB) func() string { return always(testsql.MariaDB(t).URL) },
	"SQLite":     func(t testing.TB) func() string { return always("sqlite:" + filepath.Join(t.TempDir(), "reseal.db")) },
	"gossip": func(t testing.TB) func() string {
		join := ""
		return func() string {
			addr := testproc.FreeAddr(t)
			url := "gossip://" + addr + join
			if join == "" {
				join = "?join=" + addr
			}
			return url
		}
	},
}

func openNode(keyFile, url string, wrap func(store.Revocations) store.Revocations) (_ *reseal.Manager, stop func(), _ error) {
	ring, err := keys.Watch(keyFile)
	if err != nil {
		return nil, nil, err
	}
	shared, closer, err := shareurl.Open(context.Background(), url, ring)
	if err != nil {
		return nil, nil, err
	}
	m, err := reseal.New(reseal.Config{
		Keys: ring, Logger: slog.New(slog.DiscardHandler),
		Sharing: reseal.Sharing{Stores: []store.Revocations{wrap(shared)}, Timeout: testproc.Patience},
	})
	return m, func() { _, _, _ = m.Close(), closer.Close(), ring.Close() }, err
}

// A onceCluster is three Managers, and the rows that they have read back.
type onceCluster struct {
	keyFile string
	nextURL func() string
	nodes   []*reseal.Manager

	mu     sync.Mutex
	sealed [][]byte
}

type recorded struct {
	store.Revocations
	c *onceCluster
}

func (r recorded) Exchange(ctx context.Context, row store.Row) (store.Row, error) {
	stored, err := lease.Among([]store.Revocations{r.Revocations}).Exchange(ctx, row)
	r.c.mu.Lock()
	defer r.c.mu.Unlock()
	r.c.sealed = append(r.c.sealed, stored.Sealed)
	return stored, err
}

// newOnceCluster records the rows of node 0 alone, so that the others use the back end as it is.
func newOnceCluster(t testing.TB, b backEnd) *onceCluster {
	c := &onceCluster{keyFile: filepath.Join(t.TempDir(), "sealer.keys"), nextURL: b(t)}
	_, err := keys.Init(c.keyFile)
	require.NoError(t, err)
	for i := range 3 {
		m, stop, err := openNode(c.keyFile, c.nextURL(), func(s store.Revocations) store.Revocations {
			if i == 0 {
				return recorded{s, c}
			}
			return s
		})
		require.NoError(t, err)
		t.Cleanup(stop)
		c.nodes = append(c.nodes, m)
	}
	return c
}

func task(name string, step uint32) reseal.Task {
	return reseal.Task{Name: name, Step: step, Keep: time.Now().Add(time.Hour)}
}

// requireOneRun makes 50 parallel calls over nodes, and returns their one result.
func requireOneRun(t *testing.T, nodes []*reseal.Manager, task reseal.Task) string {
	t.Helper()
	var runs atomic.Int32
	var calls sync.WaitGroup
	results := make([]string, 50)
	for i := range results {
		calls.Go(func() {
			result, err := nodes[i%len(nodes)].Once(t.Context(), task, func(context.Context) ([]byte, error) {
				runs.Add(1)
				time.Sleep(10 * time.Millisecond) // so that some calls find it running
				return []byte(rand.Text()), nil
			})
			assert.NoError(t, err)
			results[i] = string(result)
		})
	}
	calls.Wait()
	require.EqualValues(t, 1, runs.Load())
	for _, result := range results {
		require.Equal(t, results[0], result)
	}
	return results[0]
}

func TestOnceOnEachBackEnd(t *testing.T) {
	testproc.Slow(t)
	tests := map[string]func(*testing.T){}
	for name, b := range backEnds {
		tests[name] = func(t *testing.T) {
			c := newOnceCluster(t, b)
			t.Run("parallel calls share one run", c.parallelCallsShareOneRun)
			t.Run("a late call gets the newest result", c.lateCallGetsNewestResult)
			t.Run("rows hold no plaintext", c.rowsHoldNoPlaintext)
			t.Run("a node takes over from a dead one", c.nodeTakesOverFromDeadOne)
		}
	}
	testredis.RunTogether(t, tests)
}

func (c *onceCluster) parallelCallsShareOneRun(t *testing.T) {
	for step := range uint32(10) {
		requireOneRun(t, c.nodes, task(t.Name(), step+1))
	}
}

func (c *onceCluster) lateCallGetsNewestResult(t *testing.T) {
	requireOneRun(t, c.nodes[:2], task(t.Name(), 1))
	newest := requireOneRun(t, c.nodes[:2], task(t.Name(), 2))
	for _, m := range c.nodes {
		result, err := m.Once(t.Context(), task(t.Name(), 1), func(context.Context) ([]byte, error) { return []byte("again"), nil })
		require.NoError(t, err)
		assert.Equal(t, newest, string(result))
	}
}

func (c *onceCluster) rowsHoldNoPlaintext(t *testing.T) {
	result := requireOneRun(t, c.nodes, task(t.Name(), 1))
	requireOneRun(t, c.nodes, task(t.Name(), 2)) // whose claim carries the last result
	c.mu.Lock()
	defer c.mu.Unlock()
	rows := bytes.Join(c.sealed, nil)
	require.NotEmpty(t, rows)
	assert.False(t, bytes.Contains(rows, []byte(result)))
}

func (c *onceCluster) nodeTakesOverFromDeadOne(t *testing.T) {
	self, err := os.Executable()
	require.NoError(t, err)
	holder := testproc.Start(t, testproc.Command{Path: self, Args: []string{holderArg, c.keyFile, c.nextURL()}})
	require.Eventually(t, func() bool { return strings.Contains(holder.Output(), holding) }, testproc.Patience, 10*time.Millisecond)

	optional := task(heldTask, 1)
	optional.Optional = true
	_, err = c.nodes[1].Once(t.Context(), optional, func(context.Context) ([]byte, error) { return nil, nil })
	require.ErrorIs(t, err, reseal.ErrNotDone, "the other process holds the lease")
	holder.Kill()
	requireOneRun(t, c.nodes, task(heldTask, 1))
}

// BenchmarkOnce is the latency of a call that has no rival, with a result of 2 KiB.
func BenchmarkOnce(b *testing.B) {
	result := make([]byte, 2<<10)
	for name, backEnd := range backEnds {
		b.Run(name, func(b *testing.B) {
			m := newOnceCluster(b, backEnd).nodes[1]
			for b.Loop() {
				_, err := m.Once(b.Context(), task(rand.Text(), 1), func(context.Context) ([]byte, error) { return result, nil })
				require.NoError(b, err)
			}
		})
	}
}
