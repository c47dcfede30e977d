// Package testproc runs real programs for tests: it finds or builds them,
// starts them on loopback, and ends them with the test. It also has the switch
// between the quick tests and all tests.
package testproc

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
)

const switchName = "RESEAL_ALL_TESTS"

// All reports whether all tests run, and not only the quick ones.
func All() bool { return os.Getenv(switchName) == "1" }

// Slow skips the test unless all tests run.
func Slow(t testing.TB) {
	t.Helper()
	if !All() {
		t.Skipf("a slow test: set %s=1 to run it", switchName)
	}
}

// Find returns the path of a program on PATH, in an sbin directory, or in one
// of dirs, which may be patterns such as "/usr/lib/postgresql/*/bin". If there
// is none it calls [Missing].
//
// A test that needs another program is skipped unless all tests run, so that the
// quick tests are the same on every machine.
func Find(t testing.TB, name string, dirs ...string) string {
	t.Helper()
	if !All() {
		t.Skipf("it needs %s: set %s=1 to run it", name, switchName)
	}
	candidates := []string{name}
	for _, dir := range slices.Concat([]string{"/usr/local/sbin", "/usr/sbin", "/sbin"}, dirs) {
		matches, err := filepath.Glob(filepath.Join(dir, name))
		if err != nil {
			t.Fatalf("directory pattern %q: %v", dir, err)
		}
		candidates = append(candidates, matches...)
	}
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name)
	return ""
}

// Missing skips the test for want of something, or fails it if all tests run.
func Missing(t testing.TB, name string) {
	t.Helper()
	if All() {
		t.Fatalf("%s is not installed, and %s=1 requires it", name, switchName)
	}
	t.Skipf("%s is not installed", name)
}
