package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	// These bound the wait for a server that hangs, whatever the caller's context.
	readTimeout  = 10 * time.Second
	writeTimeout = 30 * time.Second

	// backgroundTimeout bounds the writes that no caller waits for, since logouts
	// wait for their turn behind them.
	backgroundTimeout = 8 * time.Second

	// statementRows is the most rows that one statement names. It stays below
	// the 1,000 values at which MariaDB rewrites an IN list as a join.
	statementRows = 250
)

// work is done on one connection. It must be safe to do again.
type work func(context.Context, *sql.Conn) error

// withConn runs f, and again for as long as another connection is in its way.
// Waiting here rather than in SQLite needs no setting on the caller's connections.
// Any other failure wakes [Store.keepFit].
func (s *Store) withConn(ctx context.Context, timeout time.Duration, f work) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		err := s.attempt(ctx, f)
		if err == nil {
			return nil
		}
		if isBusy(err) && sleep(ctx, time.Millisecond+rand.N(3*time.Millisecond)) {
			continue
		}
		if errors.Is(ctx.Err(), context.DeadlineExceeded) || errors.Is(err, errReadOnly) {
			s.suspect.raise()
		}
		if !errors.Is(ctx.Err(), context.Canceled) {
			s.trouble.raise()
		}
		return withCause(ctx, err)
	}
}

func (s *Store) attempt(ctx context.Context, f work) error {
	if err := s.file.checkInPlace(); err != nil {
		return err // A new connection would make a new file.
	}
	c, err := s.db.Conn(ctx)
	if err != nil {
		return s.file.explain(connectError(err))
	}
	defer func() { _ = c.Close() }()
	err = f(ctx, c)
	if isShortRead(err) {
		discard(c) // Only a connection with the old log can save what is in it.
	}
	if err != nil {
		return s.file.explain(err)
	}
	return s.file.checkWritten(c)
}

// A turn admits one writer at a time, in order of arrival. A nil turn admits all.
type turn chan struct{}

// transact runs f in a transaction and then, still in its turn, committed if
// that is not nil. It does without [sql.Tx], whose Commit takes no context and
// so can hang with the server.
func (s *Store) transact(ctx context.Context, t turn, f work, committed func()) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	if t != nil {
		select {
		case t <- struct{}{}:
			defer func() { <-t }()
		case <-ctx.Done():
			return fmt.Errorf("wait for earlier writes: %w", ctx.Err())
		}
	}
	return s.withConn(ctx, writeTimeout, func(ctx context.Context, c *sql.Conn) error {
		err := s.execAll(ctx, c, s.dialect.begin...)
		if isBusy(err) {
			return err // Nothing has begun.
		}
		if err == nil {
			err = f(ctx, c)
		}
		if err == nil {
			err = s.execAll(ctx, c, s.dialect.commit...)
		}
		if err != nil {
			discard(c)
			return err
		}
		if committed != nil {
			committed()
		}
		return nil
	})
}

// discard closes c for good. That rolls back without waiting for the server,
// and lets the driver choose a host anew.
func discard(c *sql.Conn) { _ = c.Raw(func(any) error { return driver.ErrBadConn }) }

func (s *Store) execAll(ctx context.Context, c *sql.Conn, statements ...string) error {
	for _, statement := range statements {
		if _, err := s.exec(ctx, c, statement); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) exec(ctx context.Context, c *sql.Conn, statement string, args ...any) (sql.Result, error) {
	return c.ExecContext(ctx, s.sql(statement), s.args(args...)...)
}

func (s *Store) queryRow(ctx context.Context, c *sql.Conn, statement string, args ...any) *sql.Row {
	return c.QueryRowContext(ctx, s.sql(statement), s.args(args...)...)
}

// args turns a statement's arguments into the driver's.
func (s *Store) args(args ...any) []any { return slices.Concat(s.options, args) }

// query returns what scan makes of each row of a statement's result.
func query[T any](ctx context.Context, c *sql.Conn, scan func(*sql.Rows) (T, error), statement string, args ...any) ([]T, error) {
	rows, err := c.QueryContext(ctx, statement, args...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	var all []T
	for rows.Next() {
		one, err := scan(rows)
		if err != nil {
			return nil, err
		}
		all = append(all, one)
	}
	return all, rows.Err()
}
