package keys

import (
	"errors"
	"log/slog"
	"time"
)

const (
	defaultActivationDelay = 2 * time.Minute
	defaultPollInterval    = 250 * time.Millisecond
)

// An Option changes a default. A function ignores the options that it has no use for.
type Option func(*settings)

type settings struct {
	delay time.Duration
	poll  time.Duration
	now   func() time.Time
	log   *slog.Logger
}

// WithActivationDelay sets how long a new key only opens before it also seals.
// Give the file time to reach every node. The default is 2 minutes; 0 means none.
func WithActivationDelay(d time.Duration) Option { return func(s *settings) { s.delay = d } }

// WithClock sets the clock that dates keys and times their activation. The
// default is [time.Now]. Polling, and the wait before a removal, use real time.
func WithClock(now func() time.Time) Option { return func(s *settings) { s.now = now } }

// WithLogger sets where a ring reports changes and trouble. The default is [slog.Default].
func WithLogger(l *slog.Logger) Option { return func(s *settings) { s.log = l } }

// WithPollInterval sets how often [Watch] reads the file. The default is 250 ms.
// A removal takes effect within 2 s plus one interval.
func WithPollInterval(d time.Duration) Option { return func(s *settings) { s.poll = d } }

func newSettings(opts []Option) (settings, error) {
	s := settings{delay: defaultActivationDelay, poll: defaultPollInterval}
	for _, opt := range opts {
		opt(&s)
	}
	if s.now == nil {
		s.now = time.Now
	}
	if s.log == nil {
		s.log = slog.Default()
	}
	switch {
	case s.delay < 0:
		return s, errors.New("keys: WithActivationDelay is negative; use 0 for no delay")
	case s.poll <= 0:
		return s, errors.New("keys: WithPollInterval is not positive; leave it out for the default of 250 ms")
	}
	return s, nil
}
