// Package probe starts the program in ../node for a test, sends it requests and
// reads its figures.
package probe

import (
	"encoding/json"
	"fmt"
	"net/http"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/limits/wire"
	"github.com/reseal-go/reseal/internal/test/testproc"
)

// A Cap is what the kernel lets a node use.
type Cap struct {
	Memory    int64 // bytes of private, writable mappings
	Processor time.Duration
}

// A Node is a running program. Call its methods from the test's goroutine.
type Node struct {
	*testproc.Process
	Addr string
	t    testing.TB
}

// Start runs a node until the test ends. TestMain must call [testproc.Main].
func Start(t testing.TB, s wire.Settings, c Cap) *Node {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the cap on memory and its figures need Linux")
	}
	s.Addr = testproc.FreeAddr(t)
	settings, err := json.Marshal(s)
	require.NoError(t, err)
	// Threads' stacks count as data, so they are kept small and few.
	script := fmt.Sprintf(`ulimit -c 0 && ulimit -s 512 && ulimit -d %d && ulimit -t %.0f && exec "$@"`, c.Memory>>10, c.Processor.Seconds())
	program := testproc.BuildWithoutRace(t, "github.com/reseal-go/reseal/internal/test/limits/node")
	return &Node{t: t, Addr: s.Addr, Process: testproc.Start(t, testproc.Command{
		Path: testproc.Find(t, "sh"), Args: []string{"-c", script, "sh", program, string(settings)},
		Env: []string{"GOMAXPROCS=2", "GOGC=100", "GOMEMLIMIT=off"}, Addr: s.Addr,
	})}
}

// Get sends one request, on a connection of its own.
func (n *Node) Get(target, cookies string) Answer {
	n.t.Helper()
	c := Conn{Addr: n.Addr}
	defer c.Close()
	a, err := c.Get(target, cookies)
	require.NoError(n.t, err)
	return a
}

// Must is Get for a request that must succeed.
func (n *Node) Must(target, cookies string) Answer {
	n.t.Helper()
	a := n.Get(target, cookies)
	require.Equal(n.t, http.StatusOK, a.Status, a.Body)
	return a
}

// Report returns the node's figures.
func (n *Node) Report() (r wire.Report) {
	n.t.Helper()
	require.NoError(n.t, json.Unmarshal([]byte(n.Must("/report", "").Body), &r))
	return r
}

// Await returns the first report that is as wanted.
func (n *Node) Await(what string, wanted func(wire.Report) bool) wire.Report {
	n.t.Helper()
	for deadline := time.Now().Add(testproc.Patience); ; time.Sleep(50 * time.Millisecond) {
		r := n.Report()
		if wanted(r) {
			return r
		}
		require.True(n.t, time.Now().Before(deadline), "waited in vain for %s: %+v", what, r)
	}
}
