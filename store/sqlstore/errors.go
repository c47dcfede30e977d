package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strings"
	"syscall"
)

// The drivers' errors, known by their methods so that no driver is imported.
type (
	sqliteError interface {
		error
		Code() int
	}
	postgresError interface {
		error
		SQLState() string
	}
)

// isBusy reports whether another connection holds a SQLite lock, or has made
// MariaDB give up a transaction, as it may at REPEATABLE READ.
func isBusy(err error) bool {
	const busy, locked = 5, 6
	if e, ok := errors.AsType[sqliteError](err); ok {
		return e.Code()&0xff == busy || e.Code()&0xff == locked
	}
	return err != nil && mariadbConflict.MatchString(err.Error())
}

// isShortRead reports whether SQLite's write-ahead log lacks a page that its index
// lists. A connection that opens after the log was deleted makes an empty one, and
// shares the index with the others. SQLite reports no short read of the main file.
func isShortRead(err error) bool {
	const shortRead = 522 // SQLITE_IOERR_SHORT_READ
	e, ok := errors.AsType[sqliteError](err)
	return ok && e.Code() == shortRead
}

// withCause adds the context's error, which a driver may have put in its own words.
func withCause(ctx context.Context, err error) error {
	if cause := ctx.Err(); cause != nil && !errors.Is(err, cause) {
		return fmt.Errorf("%w: %w", cause, err)
	}
	return err
}

var (
	mariadbCode     = regexp.MustCompile(`(?m)^Error (\d{4})\b`)
	mariadbConflict = regexp.MustCompile(`^Error (1213|1020)\b`) // a deadlock, or a row that has changed
)

// refusals explains PostgreSQL's and MariaDB's codes.
var refusals = map[string]string{
	"28P01": "wrong user or password", "1045": "wrong user or password",
	"28000": "the user may not connect", "1044": "the user may not use the database", "1130": "this host may not connect",
	"3D000": "no such database", "1049": "no such database",
	"53300": "too many connections", "1040": "too many connections",
	"42704": "the connection string has a parameter that it does not know",
	"57P03": "it is starting or stopping",
}

// symptoms explains errors that only their text tells apart.
var symptoms = []struct{ text, reason string }{
	{"cannot parse", "the connection string is malformed"},
	{"database is closed", "the sql.DB is closed"},
	{"ValidateConnect", "no host is of the kind that target_session_attrs asks for"},
	{"x509:", "the server's certificate is not trusted"},
	{"tls", "TLS failed"},
	{"TLS", "TLS failed"},
}

// connectError says why there is no connection, in words of our own. A driver
// quotes the connection string or its parts, and if the string is mistyped, any
// of them may hold some of the password.
func connectError(err error) error {
	return fmt.Errorf("connect to the database: %w", connectReason(err))
}

func connectReason(err error) error {
	if e, ok := errors.AsType[sqliteError](err); ok {
		return e // A file has no password.
	}
	for _, known := range []error{context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, known) {
			return known
		}
	}
	if errors.Is(err, errReadOnly) && !mariadbCode.MatchString(err.Error()) {
		return errors.New("every host that answers is read-only")
	}
	if e, ok := errors.AsType[postgresError](err); ok {
		return refusal(e.SQLState())
	}
	if match := mariadbCode.FindStringSubmatch(err.Error()); match != nil {
		return refusal(match[1])
	}
	for _, symptom := range symptoms {
		if strings.Contains(err.Error(), symptom.text) {
			return errors.New(symptom.reason)
		}
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return errors.New("the host name was not found")
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return fmt.Errorf("the driver failed with a %T, whose text is left out in case it holds the password", err)
}

func refusal(code string) error {
	if reason, ok := refusals[code]; ok {
		return fmt.Errorf("the server refused with code %s: %s", code, reason)
	}
	return fmt.Errorf("the server refused with code %s", code)
}
