package ratelog

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestOneLinePerTopicAndInterval(t *testing.T) {
	var out strings.Builder
	now := time.Unix(1000, 0)
	l := New(slog.New(slog.NewTextHandler(&out, nil)), func() time.Time { return now })
	for i, step := range []struct {
		wait        time.Duration
		level       slog.Level
		topic, want string
	}{
		{0, slog.LevelDebug, "a", ""},
		{0, slog.LevelWarn, "a", "msg=a"},
		{0, slog.LevelWarn, "a", ""},
		{0, slog.LevelWarn, "b", "msg=b"},
		{Interval - 1, slog.LevelWarn, "a", ""},
		{1, slog.LevelWarn, "a", "msg=a suppressed=2"},
		{-time.Hour, slog.LevelWarn, "a", "msg=a"},
	} {
		out.Reset()
		now = now.Add(step.wait)
		called := false
		l.Lazy(step.level, step.topic, step.topic, func() []slog.Attr { called = true; return nil })
		_, line, _ := strings.Cut(strings.TrimSpace(out.String()), "level=WARN ")
		require.Equal(t, step.want, line, "step %d", i)
		require.Equal(t, step.want != "", called, "step %d", i)
	}
	l.Log(slog.LevelWarn, "c", slog.Int("n", 1))
	require.Contains(t, out.String(), "msg=c n=1")
}
