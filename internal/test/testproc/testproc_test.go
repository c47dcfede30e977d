package testproc

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// TestMain doubles as a server, for the tests to start.
func TestMain(m *testing.M) {
	if addr := os.Getenv("TESTPROC_LISTEN"); addr != "" {
		fmt.Println("starting")
		l, err := net.Listen("tcp", addr)
		for err == nil {
			_, err = l.Accept()
		}
		os.Exit(3)
	}
	Main(m)
}

func listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	return err == nil && conn.Close() == nil
}

func server(t *testing.T) Command {
	self, err := os.Executable()
	require.NoError(t, err)
	addr := FreeAddr(t)
	return Command{Path: self, Env: []string{"TESTPROC_LISTEN=" + addr}, Addr: addr}
}

// verdict records how a function ended a test.
type verdict struct {
	testing.TB
	text string
}

func (v *verdict) Fatalf(f string, args ...any) { v.end("fail: " + fmt.Sprintf(f, args...)) }
func (v *verdict) Skipf(f string, args ...any)  { v.end("skip: " + fmt.Sprintf(f, args...)) }
func (v *verdict) end(text string)              { v.text = text; runtime.Goexit() }

func verdictOf(t *testing.T, f func(testing.TB)) string {
	v, done := &verdict{TB: t}, make(chan struct{})
	go func() { defer close(done); f(v) }()
	<-done
	return v.text
}

func TestTheSwitchDecidesWhatRuns(t *testing.T) {
	find := func(name string) string { return verdictOf(t, func(tb testing.TB) { Find(tb, name) }) }
	t.Setenv(switchName, "")
	assert.Contains(t, verdictOf(t, Slow), "skip: a slow test")
	assert.Contains(t, find("go"), "skip: it needs go")
	assert.Contains(t, find("reseal-absent"), "skip: it needs reseal-absent")

	t.Setenv(switchName, "1")
	assert.Empty(t, verdictOf(t, Slow))
	assert.Empty(t, find("go"))
	assert.Contains(t, find("reseal-absent"), "fail: reseal-absent is not installed")
}

func TestADataRaceInAProgramIsReported(t *testing.T) {
	if !Race() {
		t.Skip("it needs the race detector")
	}
	require.Equal(t, 66, Start(t, Command{Path: Build(t, "./testdata/racy")}).Wait())
	assert.Contains(t, raceReports(builds.dir), "DATA RACE")

	// Otherwise Main would fail this package.
	reports, err := filepath.Glob(filepath.Join(builds.dir, "race.*"))
	require.NoError(t, err)
	require.Len(t, reports, 1)
	require.NoError(t, os.Remove(reports[0]))
}

func TestProcessIsKilledRestartedAndEndedWithItsTest(t *testing.T) {
	c := server(t)
	t.Run("owner", func(t *testing.T) {
		p := Start(t, c)
		assert.True(t, listening(c.Addr))
		p.Kill()
		assert.False(t, listening(c.Addr))
		p.Restart()
		assert.True(t, listening(c.Addr))
		assert.Equal(t, 2, strings.Count(p.Output(), "starting"))
	})
	assert.False(t, listening(c.Addr))
}

func TestKillReachesChildren(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("process groups are used on Linux only")
	}
	c := server(t)
	c.Path, c.Args = Find(t, "sh"), []string{"-c", `"$0" & wait`, c.Path}
	Start(t, c).Kill()
	assert.Eventually(t, func() bool { return !listening(c.Addr) }, Patience, 10*time.Millisecond)
}

func TestEarlyExitFailsTheTest(t *testing.T) {
	c := server(t)
	c.Env = []string{"TESTPROC_LISTEN=no-port"}
	assert.Regexp(t, "^fail: .* ended before it listened .* exit status 3", verdictOf(t, func(tb testing.TB) { Start(tb, c) }))
}

func TestKillReachesChildrenThatLeftTheGroup(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("children are found on Linux only")
	}
	c := server(t)
	c.Path, c.Args = Find(t, "sh"), []string{"-c", `"$0" "$1" & wait`, Find(t, "setsid"), c.Path}
	Start(t, c).Kill()
	assert.Eventually(t, func() bool { return !listening(c.Addr) }, Patience, 10*time.Millisecond)
}

func TestUnprivilegedProgramIsNotRootAndCanWrite(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the user is changed on Linux only")
	}
	p := Start(t, Command{Path: Find(t, "sh"), Args: []string{"-c", "id -u >id && cat id"}, Dir: UnprivilegedDir(t), Unprivileged: true})
	require.Zero(t, p.Wait())
	assert.Regexp(t, `^[1-9]\d*\n$`, p.Output())
}
