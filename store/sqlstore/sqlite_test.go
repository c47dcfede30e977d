package sqlstore

import (
	"context"
	"database/sql"
	"encoding/binary"
	"flag"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store/storetest"
)

// TestMain doubles as a node, for the tests to start and kill.
func TestMain(m *testing.M) {
	if path := os.Getenv("SQLSTORE_NODE_FILE"); path != "" {
		fmt.Println(runNode(path, os.Args[1]))
		os.Exit(1)
	}
	_ = flag.Set("test.parallel", "8") // these tests mostly wait; the command line still wins
	m.Run()
}

func numbered(node string, n int) revocation.Record {
	r := revocation.Record{Kind: revocation.Logout, Expires: 1 << 46}
	binary.BigEndian.PutUint64(r.Key[:], uint64(n))
	copy(r.Key[8:], node)
	return r
}

// runNode publishes numbered records, and prints each number once it is acknowledged.
func runNode(path, name string) error {
	db, err := sql.Open("sqlite", path)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*testproc.Patience)
	defer cancel()
	s, err := New(ctx, db, Config{})
	for n := 1; err == nil; n++ {
		if err = s.Publish(ctx, []revocation.Record{numbered(name, n)}); err == nil {
			fmt.Println(n)
			time.Sleep(time.Millisecond)
		}
	}
	return err
}

func TestSQLiteIsSharedByProcessesAndSurvivesTheirDeath(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	require.NoError(t, err)
	d := newDatabase(t, onSQLite.name, nil)
	nodes := map[string]*testproc.Process{}
	for _, name := range []string{"a", "b"} {
		nodes[name] = testproc.Start(t, testproc.Command{
			Path: self, Args: []string{name}, Env: []string{"SQLSTORE_NODE_FILE=" + strings.TrimPrefix(d.url, "sqlite:")},
		})
	}
	acknowledged := func(name string) int {
		lines := strings.Fields("0 " + nodes[name].Output())
		n, err := strconv.Atoi(lines[len(lines)-1])
		require.NoError(t, err)
		return n
	}
	eventually(t, "both have published", func() bool { return min(acknowledged("a"), acknowledged("b")) >= 100 })
	for _, p := range nodes {
		p.Kill()
	}

	r := follow(t, d.join(t))
	for name := range nodes {
		for n := range acknowledged(name) {
			require.True(t, r.Has(numbered(name, n+1)), "record %d of node %s is lost", n+1, name)
		}
	}
}

func TestSQLiteWaitsForALockAsLongAsTheContextAllows(t *testing.T) {
	d := newDatabase(t, onSQLite.name, nil)
	s := open(t, d.url+"?_pragma=synchronous(off)", Config{})
	s.db.SetMaxOpenConns(1)
	commit := holdOpen(t, d.join(t), storetest.Records(1))
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	assert.ErrorIs(t, s.Publish(ctx, storetest.Records(1)), context.DeadlineExceeded)

	require.NoError(t, commit())
	publish(t, s, 1)
	var synchronous int
	require.NoError(t, s.db.QueryRow("PRAGMA synchronous").Scan(&synchronous))
	assert.Equal(t, 2, synchronous, "FULL")
}
