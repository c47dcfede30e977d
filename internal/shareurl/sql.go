package shareurl

import (
	"context"
	"database/sql"
	"errors"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite" // registers "sqlite"

	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/sqlstore"
)

const (
	maxConnections = 16
	// hostTimeout leaves time for the next host within the default Sharing.Timeout.
	hostTimeout = 2 * time.Second
)

func openSQLite(ctx context.Context, _, path string, _ *keys.Ring) (store.Revocations, io.Closer, error) {
	if path == "" || path == ":memory:" || strings.HasPrefix(path, "//") || strings.ContainsRune(path, 0) {
		return nil, nil, errors.New("give a file's path right after the colon, as in sqlite:reseal.db or sqlite:/var/lib/app/reseal.db")
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, nil, err
	}
	if _, err := os.Stat(filepath.Dir(path)); errors.Is(err, os.ErrNotExist) {
		return nil, nil, errors.New("the file's folder does not exist")
	}
	// In a plain path, the driver would take a "?" for the start of parameters.
	file := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/")}
	db, err := sql.Open("sqlite", file.String())
	if err != nil {
		return nil, nil, err
	}
	return openTables(ctx, db)
}

func openPostgres(ctx context.Context, scheme, rest string, _ *keys.Ring) (store.Revocations, io.Closer, error) {
	p, err := parse(rest)
	if err != nil {
		return nil, nil, err
	}
	config, err := pgx.ParseConfig(scheme + ":" + rest)
	if err != nil {
		return nil, nil, errors.New("the driver refuses the port or a parameter, such as sslmode, a file that one names, or a PG* variable")
	}
	if len(p.hosts) > 1 || strings.Contains(p.query.Get("host"), ",") {
		if config.ValidateConnect == nil {
			config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite // The store refuses a standby.
		}
		if config.ConnectTimeout == 0 {
			config.ConnectTimeout = hostTimeout
		}
	}
	return openTables(ctx, stdlib.OpenDB(*config))
}

func openMariaDB(ctx context.Context, _, rest string, _ *keys.Ring) (store.Revocations, io.Closer, error) {
	p, err := parse(rest)
	if err != nil {
		return nil, nil, err
	}
	server, err := p.server("3306")
	if err != nil {
		return nil, nil, err
	}
	if p.path == "" {
		return nil, nil, errors.New("the URL must name a database, as in mysql://USER:PASSWORD@HOST/NAME")
	}
	// The driver runs an unknown parameter as SET NAME=VALUE, also one named "password".
	if err := p.allow("tls", "timeout", "readTimeout", "writeTimeout"); err != nil {
		return nil, nil, err
	}
	errValue := errors.New("tls takes true, false, skip-verify or preferred, and a timeout takes a duration such as 5s")
	config, err := mysql.ParseDSN("tcp(" + server + ")/?" + p.query.Encode())
	if err != nil {
		return nil, nil, errValue
	}
	config.User, config.Passwd, config.DBName, config.Logger = p.user, p.password, p.path, &mysql.NopLogger{}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, nil, errValue
	}
	return openTables(ctx, sql.OpenDB(connector))
}

// openTables takes over db. Package sqlstore puts a failure to connect in its own words.
func openTables(ctx context.Context, db *sql.DB) (store.Revocations, io.Closer, error) {
	db.SetMaxOpenConns(maxConnections)
	db.SetMaxIdleConns(maxConnections)
	s, err := sqlstore.New(ctx, db, sqlstore.Config{})
	if err != nil {
		_ = db.Close()
		return nil, nil, err
	}
	return s, tables{s, db}, nil
}

type tables struct {
	store *sqlstore.Store
	db    *sql.DB
}

func (t tables) Close() error { return errors.Join(t.store.Close(), t.db.Close()) }
