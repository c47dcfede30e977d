package released

import (
	"crypto/sha256"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

// serve runs a build's reseal serve in a folder until it exits, and returns its output.
func serve(t *testing.T, b build, dir string, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), command(t, b), append([]string{"serve"}, args...)...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(),
		"BACK_END=sqlite:reseal.db", "CLIENT_SECRET=secret", "ADMIN_TOKEN="+adminToken, "RESEAL_KEYS=1:MDEyMzQ1Njc4OWFiY2RlZg==")
	out, err := cmd.Output()
	require.NoError(t, err, "the %s build:\n%s", b, &stderr)
	return out
}

// An address is one that a user has registered with a provider.
type address struct{ Provider, Use, URL string }

func check(t *testing.T, b build, dir string, args []string) []address {
	t.Helper()
	var report struct{ Addresses []address }
	require.NoError(t, json.Unmarshal(serve(t, b, dir, slices.Concat(args, []string{"--check", "--json"})...), &report))
	require.NotEmpty(t, report.Addresses)
	return report.Addresses
}

func TestTheGatewayTakesAReleasesSettings(t *testing.T) {
	besideEach(t, laterReleases(t), func(t *testing.T, old build) {
		dir := newSettingsFolder(t, old.String())
		metadata, err := xml.Marshal(newSAMLProvider(t, dir).Metadata())
		require.NoError(t, err)
		writeFile(t, dir, "idp.xml", metadata)
		files, err := fs.Glob(os.DirFS(dir), "*.args")
		require.NoError(t, err)
		require.NotEmpty(t, files)
		for _, file := range files {
			t.Run(file, func(t *testing.T) {
				args := strings.Fields(readFile(t, dir, file))
				assert.Subset(t, check(t, today, dir, args), check(t, old, dir, args))
			})
		}
	})
}

var flagInHelp = regexp.MustCompile(`(?m)^ +(--[a-z-]+)`)

func TestTheGatewayHasAReleasesFlags(t *testing.T) {
	besideEach(t, laterReleases(t), func(t *testing.T, old build) {
		flags := func(b build) (names []string) {
			for _, match := range flagInHelp.FindAllSubmatch(serve(t, b, t.TempDir(), "--help"), -1) {
				names = append(names, string(match[1]))
			}
			require.Contains(t, names, "--demo")
			return names
		}
		assert.Subset(t, flags(today), flags(old))
	})
}

// Users have files like these. If one is no longer accepted, fix the code.
func TestAReleasesSettingsAreNeverEdited(t *testing.T) {
	testproc.Slow(t)
	for folder, want := range map[string]string{"4367f23": "bba88bc3aa57f499dd269edd142576f3277ab35a33220d8e521c07fb9b85f3f1"} {
		dir, sum := filepath.Join("testdata", folder), sha256.New()
		files, err := os.ReadDir(dir)
		require.NoError(t, err)
		for _, file := range files {
			fmt.Fprintf(sum, "%q%q", file.Name(), readFile(t, dir, file.Name()))
		}
		assert.Equal(t, want, fmt.Sprintf("%x", sum.Sum(nil)), folder)
	}
}
