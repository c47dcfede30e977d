// Package ratelog keeps clients from flooding a log.
package ratelog

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Interval is the least time between two lines on one topic.
const Interval = 10 * time.Second

// A Logger writes at most one line per topic and Interval, and counts the
// rest. Topics must come from a fixed set, never from a request.
type Logger struct {
	log *slog.Logger
	now func() time.Time

	mu     sync.Mutex
	topics map[string]*topic
}

type topic struct {
	last       time.Time
	suppressed int
}

// New returns a Logger that writes to log.
func New(log *slog.Logger, now func() time.Time) *Logger {
	return &Logger{log: log, now: now, topics: map[string]*topic{}}
}

// Log writes a line whose message is its topic.
func (l *Logger) Log(level slog.Level, msg string, attrs ...slog.Attr) {
	l.Lazy(level, msg, msg, func() []slog.Attr { return attrs })
}

// Lazy writes a line on a topic, and calls attrs only if it does.
func (l *Logger) Lazy(level slog.Level, name, msg string, attrs func() []slog.Attr) {
	if !l.log.Enabled(context.Background(), level) {
		return
	}
	suppressed, ok := l.admit(name)
	if !ok {
		return
	}
	line := attrs()
	if suppressed > 0 {
		line = append(line, slog.Int("suppressed", suppressed))
	}
	l.log.LogAttrs(context.Background(), level, msg, line...)
}

// Debug writes every line, if that level is on.
func (l *Logger) Debug(msg string, attrs func() []slog.Attr) {
	if l.log.Enabled(context.Background(), slog.LevelDebug) {
		l.log.LogAttrs(context.Background(), slog.LevelDebug, msg, attrs()...)
	}
}

func (l *Logger) admit(name string) (suppressed int, ok bool) {
	now := l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	t := l.topics[name]
	if t == nil {
		l.topics[name] = &topic{last: now}
		return 0, true
	}
	if now.Sub(t.last).Abs() < Interval {
		t.suppressed++
		return 0, false
	}
	suppressed = t.suppressed
	*t = topic{last: now}
	return suppressed, true
}
