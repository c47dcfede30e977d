package released

import (
	"path/filepath"
	"testing"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/internal/test/testredis"
	"github.com/reseal-go/reseal/internal/test/testsql"
)

// A backEnd starts empty. It returns a function that gives each new node its URL.
type backEnd func(*testing.T) (nextURL func() string)

func always(url string) func() string { return func() string { return url } }

func noBackEnd(*testing.T) func() string { return always("") }

func sqlite(t *testing.T) func() string {
	return always("sqlite:" + filepath.Join(t.TempDir(), "reseal.db"))
}

func redis(t *testing.T) func() string { return always(testredis.Start(t, testredis.Options{}).URL()) }

// postgres starts one server, in which each cluster gets a database.
func postgres(t *testing.T) backEnd {
	server := testsql.Postgres(t)
	return func(t *testing.T) func() string { return always(server.NewDatabase(t)) }
}

func gossipViaFirst(t *testing.T) func() string {
	join := "" // The first node has no peer to wait for.
	return func() string {
		addr := testproc.FreeAddr(t)
		url := "gossip://" + addr + join
		if join == "" {
			join = "?join=" + addr
		}
		return url
	}
}
