//go:build unix

package sqlstore

import (
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testsql"
	"github.com/reseal-go/reseal/store/storetest"
)

// openConns takes n connections from db, each with the write-ahead log open.
func openConns(t *testing.T, db *sql.DB, n int) []*sql.Conn {
	t.Helper()
	conns := make([]*sql.Conn, n)
	for i := range conns {
		c, err := db.Conn(t.Context())
		require.NoError(t, err)
		t.Cleanup(func() { _ = c.Close() })
		require.NoError(t, c.QueryRowContext(t.Context(), "SELECT count(*) FROM sqlite_master").Scan(new(int)))
		conns[i] = c
	}
	return conns
}

func TestSQLiteFileLosesItsName(t *testing.T) {
	t.Parallel()
	remove := func(suffixes ...string) func(*testing.T, string) {
		return func(t *testing.T, path string) {
			for _, suffix := range suffixes {
				require.NoError(t, os.Remove(path+suffix))
			}
		}
	}
	for name, c := range map[string]struct {
		mishap   func(t *testing.T, path string)
		keepsZoo bool
	}{
		"deleted":               {mishap: remove("")},
		"deleted with its logs": {mishap: remove("", "-wal", "-shm")},
		"only its logs deleted": {mishap: remove("-wal", "-shm"), keepsZoo: true},
		"its logs deleted and made again": {keepsZoo: true, mishap: func(t *testing.T, path string) {
			remove("-wal", "-shm")(t, path)
			require.NoError(t, os.WriteFile(path+"-wal", nil, 0o600))
		}},
		"replaced by a backup": {keepsZoo: true, mishap: func(t *testing.T, path string) {
			require.NoError(t, os.Rename(filepath.Join(filepath.Dir(path), "backup"), path))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDatabase(t, onSQLite.name, nil)
			path := strings.TrimPrefix(d.url, "sqlite:")
			s := newSite(t, d, 300*time.Millisecond, func() { d.exec(t, "VACUUM INTO '"+filepath.Join(filepath.Dir(path), "backup")+"'") })
			require.NoError(t, d.Close())

			// The node cannot move to a new file while a connection is in use. The other
			// two serve its follower and Publish.
			conns := openConns(t, s.node.db, 3)
			require.NoError(t, conns[1].Close())
			require.NoError(t, conns[2].Close())
			c.mishap(t, path)
			assert.ErrorIs(t, s.node.Publish(t.Context(), s.records), errMoved)
			require.NoError(t, conns[0].Close())
			eventually(t, "the node has opened the new file", func() bool { return s.node.file.checkInPlace() == nil })
			s.caughtUp(t)

			d.DB = testsql.Open(t, d.url)
			var verdict string
			require.NoError(t, d.QueryRow("PRAGMA integrity_check").Scan(&verdict))
			assert.Equal(t, "ok", verdict)
			if c.keepsZoo {
				assert.Equal(t, 1, d.number(t, "SELECT count(*) FROM zoo"))
			}
		})
	}
}

func TestSQLiteLogIsMissedByAConnectionThatTheStoreHasNotUsed(t *testing.T) {
	t.Parallel()
	write := func(t *testing.T, s *Store) error { return s.Publish(t.Context(), storetest.Records(1)) }
	read := func(t *testing.T, s *Store) error {
		_, err := s.Load(t.Context(), sessions(1, 1)[0].ID)
		return err
	}
	for name, tt := range map[string]struct {
		options string
		removed []string
		spare   bool // the application has left a connection in the pool, with the old log open
		call    func(*testing.T, *Store) error
	}{
		"a new one writes":            {removed: logSuffixes[:], call: write},
		"a new one reads":             {removed: logSuffixes[:], call: read},
		"a new one finds the index":   {removed: []string{"-wal"}, call: write},
		"a new one reads as it opens": {removed: logSuffixes[:], call: write, options: "?_pragma=journal_mode(wal)"},
		"the application's writes":    {removed: logSuffixes[:], call: write, spare: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDatabase(t, onSQLite.name, nil)
			path := strings.TrimPrefix(d.url, "sqlite:")
			// A Store that finds the tables in place opens no connection in the background.
			maker := d.join(t)
			require.NoError(t, maker.Close())
			require.NoError(t, maker.db.Close())
			s := open(t, d.url+tt.options, Config{DisableCleanup: true})
			records := publish(t, s, 3)
			require.NoError(t, s.Save(t.Context(), sessions(1, 1)))
			used := openConns(t, s.db, 1)[0]
			require.Equal(t, 1, s.db.Stats().OpenConnections)
			if tt.spare {
				require.NoError(t, openConns(t, s.db, 1)[0].Close())
			}
			for _, suffix := range tt.removed {
				require.NoError(t, os.Remove(path+suffix))
			}
			if tt.spare {
				require.NoError(t, os.WriteFile(path+"-wal", nil, 0o600)) // as any new connection would
			}

			require.ErrorIs(t, tt.call(t, s), errMoved)
			require.NoError(t, used.Close())
			eventually(t, "the node has opened the file again", func() bool { return s.file.checkInPlace() == nil })

			records = append(records, publish(t, s, 1)...)
			fresh := follow(t, d.join(t))
			for _, r := range records {
				assert.True(t, fresh.Has(r))
			}
			var verdict string
			require.NoError(t, d.QueryRow("PRAGMA integrity_check").Scan(&verdict))
			assert.Equal(t, "ok", verdict)
		})
	}
}

func TestSQLiteFileThatIsPutBackIsUsedAsItIs(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, onSQLite.name, nil)
	path := strings.TrimPrefix(d.url, "sqlite:")
	s := newSite(t, d, time.Hour, func() {})
	require.NoError(t, os.Rename(path, path+".away"))
	assert.ErrorIs(t, s.replica.WaitFailed(t), errMoved)
	assert.NoFileExists(t, path)
	require.NoError(t, os.Rename(path+".away", path))
	s.caughtUp(t)
	assert.Equal(t, 1, d.number(t, "SELECT count(*) FROM zoo"))
}

func TestSQLiteFileThatIsMovedAwayKeepsAllOfItsRows(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, onSQLite.name, nil)
	path := strings.TrimPrefix(d.url, "sqlite:")
	s := newSite(t, d, 100*time.Millisecond, func() {})
	require.NoError(t, d.Close())
	require.NoError(t, os.Rename(path, path+".away"))
	assert.ErrorIs(t, s.replica.WaitFailed(t), errMoved)
	eventually(t, "the node has made a new file", func() bool { return s.node.file.checkInPlace() == nil })
	assert.Equal(t, 1, (&database{DB: testsql.Open(t, d.url+".away")}).number(t, "SELECT count(*) FROM zoo"))
}
