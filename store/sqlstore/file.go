package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"sync"
	"time"
)

// copyPause is how long a new file must stay unchanged to count as copied in full.
const copyPause = time.Second

var errMoved = errors.New("the SQLite file was deleted or replaced")

// A file is the one that SQLite's connections have open. They go on using it when
// it has lost its name, and what they write is then gone with them. A nil file is
// always in place.
type file struct {
	path string

	mu   sync.Mutex
	main fs.FileInfo
	logs [len(logSuffixes)]fs.FileInfo // as they were last seen beside main
	// logOf has the write-ahead log of each connection that was used lately.
	logOf map[uintptr]openLog
	// unlogged means that main is in place, and its write-ahead log is not.
	unlogged bool
}

// An openLog cannot have been replaced by SQLite while its connection is open.
type openLog struct {
	conn reflect.Value // keeps its address from being used again
	log  fs.FileInfo
}

const maxOpenLogs = 64

var logSuffixes = [...]string{"-wal", "-shm"}

func (s *Store) findFile(ctx context.Context, c *sql.Conn) (err error) {
	f := &file{logOf: map[uintptr]openLog{}}
	if err := s.queryRow(ctx, c, "SELECT file FROM pragma_database_list, (SELECT count(*) FROM sqlite_master) WHERE name = 'main'").Scan(&f.path); err != nil {
		return err
	}
	if f.main, err = os.Stat(f.path); err == nil {
		s.file = f
	}
	return err
}

func (f *file) checkInPlace() error {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.unlogged || !isAt(f.main, f.path) {
		return errMoved
	}
	return nil
}

// checkWritten is checkInPlace for a connection that is still open, and so has a log.
func (f *file) checkWritten(c *sql.Conn) error {
	if f == nil {
		return nil
	}
	var logs [len(logSuffixes)]fs.FileInfo
	for i, suffix := range logSuffixes {
		logs[i], _ = os.Stat(f.path + suffix)
	}
	if err := f.checkInPlace(); err != nil {
		return err
	}
	var conn reflect.Value
	_ = c.Raw(func(raw any) error { conn = reflect.ValueOf(raw); return nil })
	f.mu.Lock()
	defer f.mu.Unlock()
	// A connection that makes a new log shares the process's old index, and makes none.
	if logs[0] == nil || logs[1] == nil && f.logs[1] != nil || f.hadOtherLog(conn, logs[0]) {
		f.unlogged = true
	}
	if f.unlogged {
		return errMoved
	}
	f.logs = logs
	f.noteLog(conn, logs[0])
	return nil
}

// hadOtherLog reports whether conn has been seen with another log. The caller holds f.mu.
func (f *file) hadOtherLog(conn reflect.Value, log fs.FileInfo) bool {
	if conn.Kind() != reflect.Pointer {
		return false
	}
	open, used := f.logOf[conn.Pointer()]
	return used && !os.SameFile(open.log, log)
}

// noteLog records the log that conn has open. The caller holds f.mu.
func (f *file) noteLog(conn reflect.Value, log fs.FileInfo) {
	if conn.Kind() != reflect.Pointer {
		return
	}
	if len(f.logOf) == maxOpenLogs {
		clear(f.logOf)
	}
	f.logOf[conn.Pointer()] = openLog{conn, log}
}

// explain returns errMoved if the file or its log has gone, and otherwise the
// failure itself. The connection that failed may be closed, and its log with it.
func (f *file) explain(failure error) error {
	if f != nil && isShortRead(failure) {
		f.mu.Lock()
		f.unlogged = true
		f.mu.Unlock()
	}
	return cmp.Or(f.checkInPlace(), failure)
}

func isAt(known fs.FileInfo, path string) bool {
	found, err := os.Stat(path)
	return err == nil && known != nil && os.SameFile(known, found)
}

// reopenIfMoved moves the Store to the file that now has the path, and reports
// whether it had to create that.
func (f *file) reopenIfMoved(ctx context.Context, s *Store) (created bool, err error) {
	if f.checkInPlace() == nil {
		return false, nil
	}
	created = !f.awaitRest(ctx, s.config.RecreateAfter)
	if ctx.Err() != nil || f.checkInPlace() == nil {
		return false, ctx.Err()
	}
	f.setLogsAside()
	// No call of ours opens one meanwhile, so after this all are of the new file.
	for s.db.Stats().OpenConnections > 0 {
		s.siftIdle(ctx, func(ctx context.Context, c *sql.Conn) bool {
			// SQLite does not do this for a file that has moved, which may be wanted yet.
			_ = s.execAll(context.WithoutCancel(ctx), c, "PRAGMA wal_checkpoint(FULL)")
			return false
		})
		if !sleep(ctx, time.Millisecond) {
			return false, ctx.Err()
		}
	}
	c, err := s.db.Conn(ctx)
	if err != nil {
		return false, connectError(err)
	}
	defer func() { _ = c.Close() }()
	if err := useWAL(ctx, c); err != nil {
		return false, err
	}
	main, err := os.Stat(f.path)
	if err != nil {
		return false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.main, f.unlogged = main, false
	s.config.Logger.WarnContext(ctx, "sqlstore: the SQLite file was deleted or replaced, and has been opened again", "path", f.path)
	return created, nil
}

// awaitRest waits until the path has had the same file for copyPause, or none for
// the given time, and reports whether it has one.
func (f *file) awaitRest(ctx context.Context, absence time.Duration) bool {
	var unchanged lasting
	for last, _ := os.Stat(f.path); sleep(ctx, retryPause/5); {
		now, _ := os.Stat(f.path)
		same := now == nil && last == nil || now != nil && last != nil && now.Size() == last.Size() && now.ModTime().Equal(last.ModTime())
		if rest := unchanged.since(same); rest > absence || now != nil && rest > copyPause {
			return now != nil
		}
		if last = now; now != nil {
			f.setLogsAside()
		}
	}
	return false
}

// setLogsAside renames the old file's logs, which SQLite would apply to the new one.
func (f *file) setLogsAside() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if isAt(f.main, f.path) {
		return
	}
	now := time.Now().UnixMilli()
	for i, suffix := range logSuffixes {
		if isAt(f.logs[i], f.path+suffix) {
			_ = os.Rename(f.path+suffix, fmt.Sprintf("%s.replaced-%d%s", f.path, now, suffix)) // Another process may have been first.
		}
	}
	clear(f.logs[:])
}
