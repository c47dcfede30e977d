package shareurl

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"regexp"

	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/sqlstore"
)

const maxConnections = 16

// The prefix becomes part of a statement, and sqlstore would quote a bad one.
var tablePrefix = regexp.MustCompile(`^[a-z][a-z0-9_]{0,31}$`)

// openTables takes over db. Package sqlstore puts a failure to connect in its own words.
func openTables(ctx context.Context, db *sql.DB, options storeOptions) (_ store.Revocations, _ io.Closer, err error) {
	defer func() {
		if err != nil {
			_ = db.Close()
		}
	}()
	db.SetMaxOpenConns(maxConnections)
	db.SetMaxIdleConns(maxConnections)
	config := sqlstore.Config{Prefix: cmp.Or(options.prefix, "reseal_"), DisableCleanup: options.disableCleanup}
	if !tablePrefix.MatchString(config.Prefix) {
		return nil, nil, errors.New("prefix takes a lower-case letter, then up to 31 more, digits or underscores")
	}
	if options.mustExist {
		if err := requireTables(ctx, db, config.Prefix); err != nil {
			return nil, nil, err
		}
	}
	s, err := sqlstore.New(ctx, db, config)
	if err != nil {
		return nil, nil, err
	}
	return s, tables{s, db}, nil
}

func requireTables(ctx context.Context, db *sql.DB, prefix string) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return explainSQL(ctx, db.Driver(), err)
	}
	defer func() { _ = conn.Close() }()
	// Exec prepares no statement, which a pooler might not keep.
	if _, err := conn.ExecContext(ctx, "SELECT version FROM "+prefix+"state"); err != nil {
		return cmp.Or(ctx.Err(), errors.New("cannot read Reseal's tables: no node has used this database with this prefix, "+
			"or the user may not read them; give the nodes' URL, with ?prefix= if they set one"))
	}
	return nil
}

// explainSQL has sqlstore word a failure to connect, with no second attempt that
// could succeed and create tables.
func explainSQL(ctx context.Context, d driver.Driver, cause error) error {
	db := sql.OpenDB(failedConnector{d, cause})
	defer func() { _ = db.Close() }()
	_, err := sqlstore.New(ctx, db, sqlstore.Config{})
	return err
}

type failedConnector struct {
	driver driver.Driver
	err    error
}

func (f failedConnector) Connect(context.Context) (driver.Conn, error) { return nil, f.err }
func (f failedConnector) Driver() driver.Driver                        { return f.driver }

type tables struct {
	store *sqlstore.Store
	db    *sql.DB
}

func (t tables) Close() error { return errors.Join(t.store.Close(), t.db.Close()) }
