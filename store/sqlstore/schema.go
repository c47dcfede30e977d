package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

const schemaVersion = 1

func standardSchema(integer, bytes string) []string {
	return []string{
		fmt.Sprintf(`CREATE TABLE IF NOT EXISTS #records (
			seq %[1]s PRIMARY KEY, token %[1]s NOT NULL, written %[1]s NOT NULL, expires %[1]s NOT NULL,
			record %[2]s NOT NULL UNIQUE)`, integer, bytes),
		`CREATE INDEX IF NOT EXISTS #records_expires ON #records (expires)`,
		fmt.Sprintf(`CREATE TABLE IF NOT EXISTS #sessions (
			id %[2]s NOT NULL PRIMARY KEY, subject %[2]s, revision %[1]s NOT NULL, last_use %[1]s NOT NULL,
			expires %[1]s NOT NULL, ended SMALLINT NOT NULL, sealed %[2]s)`, integer, bytes),
		`CREATE INDEX IF NOT EXISTS #sessions_subject ON #sessions (subject, expires)`,
		`CREATE INDEX IF NOT EXISTS #sessions_expires ON #sessions (expires)`,
		`CREATE TABLE IF NOT EXISTS #state (id INTEGER PRIMARY KEY, version INTEGER NOT NULL, writes BIGINT NOT NULL)`,
	}
}

// MariaDB commits each of these by itself, so each makes a whole table.
var mariadbSchema = []string{
	`CREATE TABLE IF NOT EXISTS #records (
		seq BIGINT PRIMARY KEY, token BIGINT NOT NULL, written BIGINT NOT NULL, expires BIGINT NOT NULL,
		record VARBINARY(255) NOT NULL UNIQUE, INDEX (expires)) ENGINE = InnoDB`,
	`CREATE TABLE IF NOT EXISTS #sessions (
		id BINARY(16) PRIMARY KEY, subject BINARY(16), revision BIGINT NOT NULL, last_use BIGINT NOT NULL,
		expires BIGINT NOT NULL, ended SMALLINT NOT NULL, sealed MEDIUMBLOB,
		INDEX (subject, expires), INDEX (expires)) ENGINE = InnoDB`,
	`CREATE TABLE IF NOT EXISTS #state (id INTEGER PRIMARY KEY, version INTEGER NOT NULL, writes BIGINT NOT NULL) ENGINE = InnoDB`,
}

// ensureSchema only reads if the schema exists.
func (s *Store) ensureSchema(ctx context.Context) error {
	var exists bool
	err := s.withConn(ctx, writeTimeout, func(ctx context.Context, c *sql.Conn) (err error) {
		exists, err = s.schemaExists(ctx, c)
		return err
	})
	if exists || err != nil {
		return err
	}
	return s.transact(ctx, nil, s.createSchema, nil)
}

// schemaExists returns an error for a schema that this release cannot use.
func (s *Store) schemaExists(ctx context.Context, c *sql.Conn) (bool, error) {
	var tables, version int
	if err := c.QueryRowContext(ctx, s.sql(s.dialect.tableCount), s.sql("#state")).Scan(&tables); err != nil || tables == 0 {
		return false, err
	}
	switch err := c.QueryRowContext(ctx, s.sql("SELECT version FROM #state")).Scan(&version); {
	case errors.Is(err, sql.ErrNoRows):
		return false, nil
	case err != nil:
		return false, err
	}
	return true, checkVersion(version)
}

func checkVersion(version int) error {
	if version != schemaVersion {
		return fmt.Errorf("the schema has version %d, and this release knows only version %d", version, schemaVersion)
	}
	return nil
}

// createSchema writes the version last, so the next node completes what a
// crashed one left half done.
func (s *Store) createSchema(ctx context.Context, c *sql.Conn) error {
	if s.dialect.schemaLock != "" {
		if err := s.execAll(ctx, c, s.dialect.schemaLock); err != nil {
			return err
		}
	}
	if exists, err := s.schemaExists(ctx, c); exists || err != nil {
		return err
	}
	if err := s.execAll(ctx, c, s.dialect.schema...); err != nil {
		return err
	}
	return s.execAll(ctx, c, fmt.Sprintf(s.dialect.insertNew, fmt.Sprintf("#state (id, version, writes) VALUES (1, %d, 0)", schemaVersion)))
}
