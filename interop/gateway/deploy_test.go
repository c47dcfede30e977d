package gateway

import (
	"debug/elf"
	"encoding/json"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
)

const installed = "/usr/local/bin/reseal"

// lineOf returns the rest of the line that starts with a text.
func lineOf(t *testing.T, text, start string) string {
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(start) + `(.*)$`).FindStringSubmatch(text)
	require.NotNil(t, match, "no line starts with %q", start)
	return match[1]
}

// check runs a command line with --check, on the configuration of a manual page.
func check(t *testing.T, program, page string, args ...string) {
	dir := t.TempDir()
	_, err := keys.Init(filepath.Join(dir, "sealer.keys"))
	require.NoError(t, err)
	writeFile(t, dir, "gateway.yaml", codeBlock(t, page, "yaml"))
	for i := range args {
		args[i] = strings.Replace(args[i], "/etc/reseal", dir, 1)
	}
	command := exec.Command(program, append(args, "--check")...)
	command.Env = append(command.Environ(), "RESEAL_OIDC_CLIENT_SECRET=secret", "DATABASE_URL=sqlite:"+filepath.Join(dir, "reseal.db"))
	out, err := command.CombinedOutput()
	require.NoError(t, err, "%s", out)
	assert.NotContains(t, string(out), "WARN")
}

func TestForwardAuthPageHasGoodSettings(t *testing.T) {
	t.Parallel()
	check(t, program(t), recipes, "serve", "--config", "/etc/reseal/gateway.yaml")
}

func TestSystemdUnitIsValidAndHardened(t *testing.T) {
	t.Parallel()
	analyze, unit := testproc.Find(t, "systemd-analyze"), readFile(t, root+"/deploy/reseal.service")
	path := writeFile(t, t.TempDir(), "reseal.service", replace(t, unit, installed, program(t)))
	out, err := exec.Command(analyze, "verify", "--man=no", path).CombinedOutput()
	assert.NoError(t, err, "%s", out)
	assert.NotContains(t, string(out), "reseal.service", "a line that systemd ignores is only a warning")
	out, err = exec.Command(analyze, "security", "--offline=true", "--threshold=20", path).CombinedOutput()
	assert.NoError(t, err, "%s", out)
	check(t, program(t), "deploy.md", strings.Fields(lineOf(t, unit, "ExecStart="+installed))...)
}

func TestContainerfileBuildsAStaticProgram(t *testing.T) {
	if t.Parallel(); runtime.GOOS != "linux" {
		t.Skip("the image is built on Linux")
	}
	file := readFile(t, root+"/deploy/Containerfile")
	path := imageProgram(t, file)
	assert.Regexp(t, `^[1-9]\d*:[1-9]\d*$`, lineOf(t, file, "USER "))
	version := strings.Fields(lineOf(t, file, "FROM docker.io/library/golang:"))[0]
	assert.True(t, strings.HasPrefix(lineOf(t, readFile(t, root+"/go.mod"), "go ")+".", version+"."), "the image has go.mod's Go")

	binary, err := elf.Open(path)
	require.NoError(t, err)
	defer func() { assert.NoError(t, binary.Close()) }()
	assert.Nil(t, binary.Section(".interp"), "the image has no loader")

	var args []string
	require.NoError(t, json.Unmarshal([]byte(lineOf(t, file, "CMD ")), &args))
	check(t, path, "deploy.md", args...)
}
