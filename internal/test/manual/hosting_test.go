package manual

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/internal/test/testsql"
)

func TestAHostedProgramSurvivesARollingRotation(t *testing.T) {
	testproc.Slow(t)
	t.Parallel()
	program := build(t, "docs/howto/hosting.md", pageAddress)
	t.Run("SQLite", func(t *testing.T) {
		rotateByDeploying(t, program, "file:"+filepath.ToSlash(filepath.Join(t.TempDir(), "reseal.db")))
	})
	t.Run("PostgreSQL", func(t *testing.T) { rotateByDeploying(t, program, testsql.Postgres(t).URL) })
}

func rotateByDeploying(t *testing.T, program, database string) {
	deploy := func(keys string) (string, *testproc.Process) {
		addr := testproc.FreeAddr(t)
		host, port, err := net.SplitHostPort(addr)
		require.NoError(t, err)
		return addr, start(t, testproc.Command{Path: program, Addr: addr, Env: []string{
			"HOST=" + host, "PORT=" + port, "RESEAL_KEYS=" + keys, "TRUSTED_PROXIES=10.0.0.0/8 127.0.0.1/32",
			"DATABASE_URL=" + database,
		}})
	}
	login := func(addr, user string) *browser {
		b := newBrowser(t)
		b.header.Set("X-Forwarded-For", "192.0.2.7")
		b.header.Set("X-Forwarded-Proto", "https")
		b.submit("http://"+addr+"/login", "user="+user)
		return b
	}
	me := func(b *browser, addr string) answer { return b.get("http://" + addr + "/me") }
	oldKey, newKey := runCommand(t, "", "keys", "generate"), runCommand(t, "", "keys", "generate")

	before, replaced := deploy(oldKey)
	during, _ := deploy(oldKey + "," + newKey)
	assert.Equal(t, http.StatusOK, newBrowser(t).get("http://"+during+"/readyz").status)
	ada, bob := login(before, "ada"), login(during, "bob")
	assert.Equal(t, answer{http.StatusOK, "user ada from 192.0.2.7\n"}, me(ada, during))
	assert.Equal(t, answer{http.StatusOK, "user bob from 192.0.2.7\n"}, me(bob, before))

	elsewhere := ada.clone()
	elsewhere.header.Set("X-Forwarded-For", "198.51.100.9")
	assert.Equal(t, http.StatusUnauthorized, me(elsewhere, during).status)

	stolen := bob.clone()
	bob.submit("http://"+before+"/logout", "")
	await(t, "the other node has the logout", func() bool { return me(stolen, during).status == http.StatusUnauthorized })
	stopDuringALogin(t, before, replaced)

	after, _ := deploy(newKey)
	assert.Equal(t, http.StatusOK, me(login(after, "eve"), during).status)
	assert.Equal(t, http.StatusUnauthorized, me(ada, after).status, "her key is gone")
}

// stopDuringALogin sends SIGTERM while a handler waits for its form, and expects the login to finish.
func stopDuringALogin(t *testing.T, addr string, node *testproc.Process) {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	defer func() { _ = conn.Close() }()
	require.NoError(t, conn.SetDeadline(time.Now().Add(testproc.Patience)))
	responses := bufio.NewReader(conn)
	status := func() int {
		response, err := http.ReadResponse(responses, nil)
		require.NoError(t, err)
		defer response.Body.Close()
		return response.StatusCode
	}

	const form = "user=late"
	fmt.Fprintf(conn, "POST /login HTTP/1.1\r\nHost: %s\r\nExpect: 100-continue\r\n"+
		"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\n", addr, len(form))
	require.Equal(t, http.StatusContinue, status())
	node.Signal(syscall.SIGTERM)
	await(t, "the node stops listening", func() bool {
		probe, err := net.Dial("tcp", addr)
		if err == nil {
			_ = probe.Close()
		}
		return err != nil
	})
	fmt.Fprint(conn, form)
	assert.Equal(t, http.StatusOK, status())
	assert.Zero(t, node.Wait())
}
