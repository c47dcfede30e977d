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

	_ "modernc.org/sqlite" // registers "sqlite"

	"github.com/reseal-go/reseal/store"
)

// openSQLite takes the path literally, with any "?" in it.
func openSQLite(ctx context.Context, r request) (store.Revocations, io.Closer, error) {
	return r.openFile(ctx, r.rest, nil)
}

// openSQLiteURI reads SQLite's own form, which can have parameters.
func openSQLiteURI(ctx context.Context, r request) (store.Revocations, io.Closer, error) {
	path, rawQuery, _ := strings.Cut(r.rest, "?")
	if strings.HasPrefix(path, "///") {
		path = path[2:]
	}
	path, pathErr := url.PathUnescape(path)
	query, queryErr := url.ParseQuery(rawQuery)
	if pathErr != nil || queryErr != nil || strings.Contains(r.rest, "#") {
		return nil, nil, errors.New(`the URL must be file:PATH?NAME=VALUE, with any "%", "?" or "#" of the path percent-encoded`)
	}
	if err := allow(query, "prefix", "cleanup"); err != nil {
		return nil, nil, err
	}
	return r.openFile(ctx, path, query)
}

func (r request) openFile(ctx context.Context, path string, query url.Values) (store.Revocations, io.Closer, error) {
	options, err := r.takeStoreOptions(query)
	if err != nil {
		return nil, nil, err
	}
	if path == "" || path == ":memory:" || strings.HasPrefix(path, "//") || strings.ContainsRune(path, 0) {
		return nil, nil, errors.New("give a file's path right after the colon, as in sqlite:reseal.db or file:/var/lib/app/reseal.db?prefix=shop_")
	}
	if path, err = filepath.Abs(path); err != nil {
		return nil, nil, err
	}
	// In a plain path, the driver would take a "?" for the start of parameters.
	file := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/")}
	if options.mustExist {
		if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
			return nil, nil, errors.New("there is no such file; give the path that the nodes use, as in sqlite:/var/lib/app/reseal.db, or file:PATH?prefix=NAME with a prefix")
		}
		file.RawQuery = "mode=rw&_pragma=busy_timeout(10000)"
	}
	if _, err := os.Stat(filepath.Dir(path)); errors.Is(err, os.ErrNotExist) {
		return nil, nil, errors.New("the file's folder does not exist")
	}
	db, err := sql.Open("sqlite", file.String())
	if err != nil {
		return nil, nil, err
	}
	return openTables(ctx, db, options)
}
