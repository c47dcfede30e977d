package sqlstore_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	_ "modernc.org/sqlite"

	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/sqlstore"
)

// A SQLite file keeps an ended session ended across a restart.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	ctx := context.Background()

	start := func() (s *sqlstore.Store, stop func()) {
		db, err := sql.Open("sqlite", filepath.Join(dir, "reseal.db"))
		check(err)
		s, err = sqlstore.New(ctx, db, sqlstore.Config{})
		check(err)
		return s, func() { check(s.Close()); check(db.Close()) }
	}
	id, expires := [16]byte{1}, time.Now().Add(time.Hour).UnixMilli()

	s, stop := start()
	check(s.Save(ctx, []store.Row{{ID: id, Expires: expires, Ended: true}}))
	stop()

	s, stop = start()
	defer stop()
	check(s.Save(ctx, []store.Row{{ID: id, Expires: expires, Revision: 2, Sealed: []byte("a late write")}}))
	row, err := s.Load(ctx, id)
	check(err)
	fmt.Println("ended:", row.Ended)
	// Output: ended: true
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
