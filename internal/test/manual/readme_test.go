package manual

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheREADMEsProgramRecoversASessionAfterARestart(t *testing.T) {
	t.Parallel()
	site, node := serve(t, "README.md")
	b := newBrowser(t)
	assert.Equal(t, http.StatusUnauthorized, b.get(site+"/me").status)
	b.submit(site+"/login", "")
	node.Restart()
	assert.Contains(t, strings.Join(blocks(t, "README.md", "sh"), ""), "/me   # "+b.get(site+"/me").body)
}

func TestCIRunsTheREADMEsTestCommand(t *testing.T) {
	_, second, _ := strings.Cut(blocks(t, "README.md", "sh")[0], "\n")
	testCommand, _, _ := strings.Cut(second, "#")
	script, err := os.ReadFile(filepath.Join(moduleRoot, ".ci/run"))
	require.NoError(t, err)
	assert.Contains(t, string(script), "\nstep "+strings.TrimSpace(testCommand)+" #")
}
