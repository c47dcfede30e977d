package keys

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// epoch is later than any real mtime, so a file that a test has not dated is old.
var epoch = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)

func at(d time.Duration) Option { return WithClock(func() time.Time { return epoch.Add(d) }) }

// A node is a watching ring whose clock and polls the test drives.
type node struct {
	*Ring
	t    *testing.T
	path string
	now  time.Time
	log  bytes.Buffer
}

func tempFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "sealer.keys")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func contents(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

func startNode(t *testing.T, text string) *node { return watchNode(t, tempFile(t, text), epoch) }

func watchNode(t *testing.T, path string, now time.Time, opts ...Option) *node {
	t.Helper()
	n := &node{t: t, path: path, now: now}
	var err error
	n.Ring, err = Watch(path, append(opts, WithPollInterval(time.Hour),
		WithClock(func() time.Time { return n.now }), WithLogger(slog.New(slog.NewTextHandler(&n.log, nil))))...)
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, n.Close())
		assertNoMaterial(t, n.log.String())
	})
	return n
}

func (n *node) write(text string) {
	n.t.Helper()
	require.NoError(n.t, os.WriteFile(n.path, []byte(text), 0o600))
}

func (n *node) reload(list ...*Key) {
	n.t.Helper()
	n.write(fileOf(list...))
	require.NoError(n.t, n.Reload())
}

// run lets d pass, polling at the default interval.
func (n *node) run(d time.Duration) {
	for end := n.now.Add(d); n.now.Before(end); {
		n.now = n.now.Add(defaultPollInterval)
		n.poll(n.now)
	}
}

func (n *node) assertHolds(want ...*Key) {
	n.t.Helper()
	assert.Equal(n.t, fileOf(want...), fileOf(n.Snapshot().Keys()...))
}

func (n *node) assertSeals(want *Key) {
	n.t.Helper()
	got, err := n.Sealing()
	require.NoError(n.t, err)
	assert.Equal(n.t, fileOf(want), fileOf(got))
}
