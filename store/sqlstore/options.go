package sqlstore

import (
	"cmp"
	"fmt"
	"log/slog"
	"regexp"
	"time"
)

// Options are a Store's settings. A zero field means its default.
type Options struct {
	// TablePrefix starts the name of every table and index: a lower-case letter,
	// then up to 31 more, digits or underscores. The default is "reseal_".
	TablePrefix string

	// PollInterval is how often a follower asks for new records, from 1 ms to
	// 500 ms. The default is 50 ms.
	PollInterval time.Duration

	// CleanupInterval is how often this Store deletes what has expired. The
	// default is a minute.
	CleanupInterval time.Duration

	// CleanupChunk is the most rows that one transaction deletes, up to 10,000.
	// The default is 500.
	CleanupChunk int

	// CleanupTolerance is how long a record or session stays after it has
	// expired. Keep it above the difference between the nodes' clocks. The
	// default is 5 minutes.
	CleanupTolerance time.Duration

	// Logger is told when a clean-up fails. The default is [slog.Default].
	Logger *slog.Logger
}

const (
	maxPollInterval = 500 * time.Millisecond // A replica must hear from us every second.
	maxCleanupChunk = 10_000
)

// The prefix becomes part of statements, unquoted.
var validPrefix = regexp.MustCompile(`^[a-z][a-z0-9_]{0,31}$`)

// complete fills in the defaults, and checks the result.
func (o *Options) complete() error {
	o.TablePrefix = cmp.Or(o.TablePrefix, "reseal_")
	o.PollInterval = cmp.Or(o.PollInterval, 50*time.Millisecond)
	o.CleanupInterval = cmp.Or(o.CleanupInterval, time.Minute)
	o.CleanupChunk = cmp.Or(o.CleanupChunk, 500)
	o.CleanupTolerance = cmp.Or(o.CleanupTolerance, 5*time.Minute)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	switch {
	case !validPrefix.MatchString(o.TablePrefix):
		return fmt.Errorf("TablePrefix %q must match %s", o.TablePrefix, validPrefix)
	case o.PollInterval < time.Millisecond || o.PollInterval > maxPollInterval:
		return fmt.Errorf("PollInterval %v must be from 1ms to %v", o.PollInterval, maxPollInterval)
	case o.CleanupInterval < time.Millisecond:
		return fmt.Errorf("CleanupInterval %v must be at least 1ms", o.CleanupInterval)
	case o.CleanupChunk < 1 || o.CleanupChunk > maxCleanupChunk:
		return fmt.Errorf("CleanupChunk %d must be from 1 to %d", o.CleanupChunk, maxCleanupChunk)
	case o.CleanupTolerance < 0:
		return fmt.Errorf("CleanupTolerance %v must not be negative", o.CleanupTolerance)
	}
	return nil
}
