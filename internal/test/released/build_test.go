package released

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"log"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

const (
	root       = "../../.."
	nodeFolder = "internal/test/released/node"
)

// A build is the tree that a program was compiled from: today's, or a release's commit.
type build string

const (
	today        build = "today"
	firstRelease build = "751b5c9de20158ff117132a464898ae24d36e52f"
)

func (b build) String() string { return string(b[:min(len(b), 7)]) }

func TestMain(m *testing.M) {
	err := os.Setenv("GOWORK", "off") // A workspace would bring today's module into a release.
	if err != nil {
		log.Fatal(err)
	}
	testproc.Main(m)
}

// releases returns all of them, oldest first.
func releases(t *testing.T) (all []build) {
	t.Helper()
	testproc.Slow(t)
	list, err := os.ReadFile(filepath.Join(root, ".ci", "released"))
	require.NoError(t, err)
	require.Regexp(t, "^"+string(firstRelease)+`(\s+[0-9a-f]{40})+\s*$`, string(list), ".ci/released holds full hashes, oldest first")
	for commit := range strings.FieldsSeq(string(list)) {
		all = append(all, build(commit))
	}
	return all
}

// laterReleases have the gateway, devices, tags, versions and leases, which the first lacks.
func laterReleases(t *testing.T) []build {
	t.Helper()
	return releases(t)[1:]
}

// besideEach runs a test for each of some releases, in parallel.
func besideEach(t *testing.T, releases []build, test func(t *testing.T, old build)) {
	t.Parallel()
	for _, old := range releases {
		t.Run(old.String(), func(t *testing.T) {
			t.Parallel()
			test(t, old)
		})
	}
}

// nodeProgram compiles today's source of the node against a build, once.
func nodeProgram(t *testing.T, b build) string {
	t.Helper()
	if b == today {
		return testproc.Build(t, "./node")
	}
	source := nodeSource(t, b)
	folder := path.Join("internal/test/beside", digest(source), b.String(), "node")
	_, err := os.Stat(filepath.Join(releaseTree(t, b), "internal/ontop"))
	isFlat := err != nil
	for _, file := range source {
		file.Data = bytes.ReplaceAll(file.Data, []byte(nodeFolder), []byte(folder)) // the import of package api
		if isFlat {
			file.Data = bytes.ReplaceAll(file.Data, []byte("internal/ontop/"), []byte("internal/"))
		}
	}
	dir := filepath.Join(releaseTree(t, b), folder)
	writeOnce(t, dir, func() fs.FS { return source })
	return testproc.Build(t, dir)
}

// command compiles a build's own cmd/reseal, once.
func command(t *testing.T, b build) string {
	t.Helper()
	if b == today {
		return testproc.Build(t, "github.com/reseal-go/reseal/cmd/reseal")
	}
	// testproc keeps one program for each name, so a copy leaves today's in place.
	tree := releaseTree(t, b)
	dir := filepath.Join(tree, "cmd", b.String(), "reseal")
	writeOnce(t, dir, func() fs.FS { return os.DirFS(filepath.Join(tree, "cmd", "reseal")) })
	return testproc.Build(t, dir)
}

// nodeSource returns the node's files, but for those that need a later API than the release's.
func nodeSource(t *testing.T, release build) fstest.MapFS {
	t.Helper()
	source := fstest.MapFS{}
	require.NoError(t, fs.WalkDir(os.DirFS("node"), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(filepath.Join("node", name))
		source[name] = &fstest.MapFile{Data: data}
		return err
	}))
	delete(source, "unreleased.go")
	all := releases(t)
	for _, r := range all[slices.Index(all, release):] {
		delete(source, "after_"+r.String()+".go")
	}
	return source
}

func digest(files fstest.MapFS) string {
	sum := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		fmt.Fprintf(sum, "%q%q", name, files[name].Data)
	}
	return fmt.Sprintf("%.8x", sum.Sum(nil))
}

// releaseTree unpacks a release into the user's cache. Go's build cache goes by a
// package's folder, so that must be the same in every run.
func releaseTree(t *testing.T, release build) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	require.NoError(t, err)
	tree := filepath.Join(cache, "reseal-tests", "releases", string(release))
	writeOnce(t, tree, func() fs.FS {
		archive, err := exec.Command(testproc.Find(t, "git"), "-C", root, "archive", "--format=zip", "-0", string(release)).Output()
		require.NoError(t, err, "git archive %s, which a shallow clone lacks", release)
		files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
		require.NoError(t, err)
		return files
	})
	return tree
}

var writing sync.Mutex

// writeOnce makes a folder unless it exists. It appears whole, so other test binaries
// may do the same at once: one rename wins, and all have the same files.
func writeOnce(t *testing.T, dir string, files func() fs.FS) {
	t.Helper()
	writing.Lock()
	defer writing.Unlock()
	_, err := os.Stat(dir)
	if err == nil {
		return
	}
	require.NoError(t, os.MkdirAll(filepath.Dir(dir), 0o700))
	draft, err := os.MkdirTemp(filepath.Dir(dir), ".draft-")
	require.NoError(t, err)
	defer func() { _ = os.RemoveAll(draft) }()
	require.NoError(t, os.CopyFS(draft, files()))
	err = os.Rename(draft, dir)
	require.DirExists(t, dir, "rename: %v", err)
}
