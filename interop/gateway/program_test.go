package gateway

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

func TestMain(m *testing.M) { testproc.Main(m) }

// program returns the path of the command.
func program(t *testing.T) string { return testproc.Build(t, root+"/cmd/reseal") }

// imageProgram builds the command by the Containerfile's own line.
func imageProgram(t *testing.T, containerfile string) string {
	line := regexp.MustCompile(`(?m)^RUN (.*go build.* )/out(/reseal .*)$`).FindStringSubmatch(containerfile)
	require.NotNil(t, line, "the Containerfile does not build /out/reseal")
	dir := t.TempDir()
	command := exec.Command(testproc.Find(t, "sh"), "-c", line[1]+`"$0"`+line[2], dir)
	command.Dir = root
	out, err := command.CombinedOutput()
	require.NoError(t, err, "%s: %s", line[0], out)
	return filepath.Join(dir, "reseal")
}
