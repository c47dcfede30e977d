package testproc

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// A recipe is all that decides what a build makes.
type recipe struct {
	pkg  string
	race bool
}

var builds struct {
	sync.Mutex
	dir   string
	paths map[recipe]string
}

// Main runs a package's tests, and then removes what [Build] built. It fails the
// package if the race detector has reported in any program that a test started.
//
//	func TestMain(m *testing.M) { testproc.Main(m) }
func Main(m *testing.M) {
	dir, err := os.MkdirTemp("", "reseal-build-")
	if err != nil {
		log.Fatal(err)
	}
	builds.dir, builds.paths = dir, map[recipe]string{}
	// By default the detector would hold up each exit for a second.
	if err := os.Setenv("GORACE", "atexit_sleep_ms=0 log_path="+filepath.Join(dir, "race")); err != nil {
		log.Fatal(err)
	}
	m.Run()
	reports := raceReports(dir)
	_ = os.RemoveAll(dir)
	if reports != "" {
		log.Fatalf("a program that the tests started has a data race:\n%s", reports)
	}
}

func raceReports(dir string) (all string) {
	files, _ := filepath.Glob(filepath.Join(dir, "race.*")) // The pattern is well formed.
	for _, file := range files {
		report, err := os.ReadFile(file)
		if err != nil {
			report = []byte(err.Error())
		}
		all += string(report)
	}
	return all
}

// Race reports whether the test runs under the race detector.
func Race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Build compiles a Go main package, with the race detector if the test has it, and
// returns the program's path. pkg is an import path, a Go file, or a folder, which is
// built in its own module. The calling package's TestMain must call [Main].
func Build(t testing.TB, pkg string) string {
	t.Helper()
	return build(t, recipe{pkg, Race()})
}

// BuildWithoutRace is [Build] for a program that runs under a memory cap, which the
// detector's shadow memory would not fit.
func BuildWithoutRace(t testing.TB, pkg string) string {
	t.Helper()
	return build(t, recipe{pkg, false})
}

func build(t testing.TB, r recipe) string {
	t.Helper()
	builds.Lock()
	defer builds.Unlock()
	if builds.dir == "" {
		t.Fatal("testproc.Build needs a TestMain that calls testproc.Main")
	}
	if program, ok := builds.paths[r]; ok {
		return program
	}
	dir, target := ".", r.pkg
	if info, err := os.Stat(r.pkg); err == nil && info.IsDir() {
		dir, target = r.pkg, "."
	}
	// Windows needs the suffix, and the others ignore it.
	program := filepath.Join(builds.dir, fmt.Sprintf("program%d.exe", len(builds.paths)))

	// Go caches packages but not programs. It does leave alone one that is up to date,
	// so the tests of all packages hand on the last one that they built.
	kept := keptPath(noteSources(t, dir, target), r.race)
	copyProgram(kept, program)
	runGo(t, "build", "-C", dir, "-buildvcs=false", "-ldflags=-w", "-race="+strconv.FormatBool(r.race), "-o", program, target)
	copyProgram(program, kept)

	builds.paths[r] = program
	return program
}

// noteSources reads the folders of a program's own packages, since go test keeps a
// cached result until something changes that the test itself has read. It returns the
// program's import path.
func noteSources(t testing.TB, dir, target string) (importPath string) {
	t.Helper()
	list := runGo(t, "list", "-C", dir, "-deps", "-f", "{{if and .Module .Module.Main}}{{.ImportPath}} {{.Dir}}{{end}}", target)
	for line := range strings.Lines(list) { // The program comes last.
		var folder string
		importPath, folder, _ = strings.Cut(strings.TrimSpace(line), " ")
		_, _ = os.ReadDir(folder)
	}
	return importPath
}

// keptPath is where the last build of a program lies, or "" if this user has no cache.
func keptPath(importPath string, race bool) string {
	cache, err := os.UserCacheDir()
	if err != nil {
		return ""
	}
	name := fmt.Sprintf("%s-%s-race-%t", path.Base(path.Dir(importPath)), path.Base(importPath), race)
	return filepath.Join(cache, "reseal-tests", name)
}

// copyProgram copies all of a file or nothing. A failure only costs a build.
func copyProgram(from, to string) {
	source, err := os.Open(from)
	if err != nil {
		return
	}
	defer func() { _ = source.Close() }()
	_ = os.MkdirAll(filepath.Dir(to), 0o700)
	draft, err := os.CreateTemp(filepath.Dir(to), "draft-")
	if err != nil {
		return
	}
	defer func() { _ = os.Remove(draft.Name()) }()
	_, err = io.Copy(draft, source)
	if errors.Join(err, draft.Chmod(0o700), draft.Close()) == nil {
		_ = os.Rename(draft.Name(), to)
	}
}

// runGo returns the go command's output. go test puts that command on PATH.
func runGo(t testing.TB, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go %s: %v\n%s", strings.Join(args, " "), err, &stderr)
	}
	return string(out)
}
