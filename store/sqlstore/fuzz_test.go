package sqlstore

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

// selected returns what scan makes of a row that SQLite gives back.
func selected[T any](t *testing.T, db *sql.DB, scan func(*sql.Rows) (T, error), columns ...any) ([]T, error) {
	c, err := db.Conn(t.Context())
	require.NoError(t, err)
	defer func() { _ = c.Close() }()
	return query(t.Context(), c, scan, "SELECT "+list("?", len(columns)), columns...)
}

func FuzzSessionRow(f *testing.F) {
	db, key := newDatabase(f, onSQLite.name, nil).DB, []byte("0123456789abcdef")
	f.Add(key, key, int64(-1), int64(0), []byte("sealed"))
	f.Add(key, []byte{}, int64(0), int64(1), []byte{})
	f.Add(key[1:], key, int64(0), int64(0), key)
	f.Add(key, key[1:], int64(0), int64(2), key)
	f.Fuzz(func(t *testing.T, id, subject []byte, revision, ended int64, sealed []byte) {
		rows, err := selected(t, db, scanSession, id, subject, revision, 1, 2, ended, sealed)
		if len(id) != 16 || len(subject) != 0 && len(subject) != 16 || ended != 0 && ended != 1 || len(sealed) > store.MaxSealed {
			require.Error(t, err)
			return
		}
		require.NoError(t, err)
		want := store.Row{ID: [16]byte(id), Revision: uint64(revision) + 1<<63, LastUse: 1, Expires: 2, Ended: ended == 1}
		copy(want.Subject[:], subject)
		want.Sealed = append(want.Sealed, sealed...)
		require.Equal(t, []store.Row{want}, rows)
	})
}

// An unreadable record must not keep a follower from the rest of its page.
func FuzzRecordRow(f *testing.F) {
	db, whole := newDatabase(f, onSQLite.name, nil).DB, storetest.Records(1)[0].Append(nil)
	for _, seed := range [][]byte{whole, whole[1:], make([]byte, revocation.RecordSize), {}} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		rows, err := selected(t, db, scanRecord, 1, 2, 3, encoded)
		require.NoError(t, err)
		require.Len(t, rows, 1)
		if rows[0].err == nil {
			require.Equal(t, encoded, rows[0].record.Append(nil))
		}
	})
}
