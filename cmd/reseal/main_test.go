package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
)

const module = "github.com/reseal-go/reseal"

func TestMain(m *testing.M) { testproc.Main(m) }

// A shell runs the built program in a directory of its own.
type shell struct {
	t            *testing.T
	program, dir string
	env          []string
	secrets      []string // that no output may hold
}

func newShell(t *testing.T) *shell {
	return &shell{t: t, program: testproc.Build(t, module+"/cmd/reseal"), dir: t.TempDir()}
}

func (s *shell) in(t *testing.T) *shell {
	sub := *s
	sub.t = t
	return &sub
}

func (s *shell) path(name string) string { return filepath.Join(s.dir, name) }

func (s *shell) write(name, text string) {
	require.NoError(s.t, os.WriteFile(s.path(name), []byte(text), 0o600))
}

func (s *shell) read(name string) string {
	data, _ := os.ReadFile(s.path(name))
	return string(data)
}

type result struct {
	code        exitCode
	stdout, all string
}

// run also checks what holds for every output: no secret, and nothing unprintable.
func (s *shell) run(stdin string, args ...string) result {
	s.t.Helper()
	var stdout, stderr strings.Builder
	cmd := exec.Command(s.program, args...)
	cmd.Dir, cmd.Env = s.dir, append(append(os.Environ(), shareVariable+"="), s.env...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	_ = cmd.Run()
	r := result{exitCode(cmd.ProcessState.ExitCode()), stdout.String(), stdout.String() + stderr.String()}

	secrets := append([]string{}, s.secrets...)
	for _, p := range append(parsePaste(stdin), parsePaste(strings.ReplaceAll(s.read("keys"), ":", "="))...) {
		if len(p.value) >= 20 {
			secrets = append(secrets, p.value[:20])
		}
	}
	for _, secret := range secrets {
		assert.NotContains(s.t, r.all, secret)
	}
	assert.False(s.t, strings.ContainsFunc(r.all, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }), "%q", r.all)
	return r
}

// expect runs a line that is split at spaces, in which two single quotes are the empty word.
func (s *shell) expect(code exitCode, stdin, line string, texts ...string) result {
	s.t.Helper()
	args := strings.Fields(line)
	for i := range args {
		args[i] = strings.ReplaceAll(args[i], "''", "")
	}
	r := s.run(stdin, args...)
	assert.Equal(s.t, int(code), int(r.code), "%s\n%s", line, r.all)
	for _, text := range texts {
		assert.Contains(s.t, r.all, text, line)
	}
	return r
}

func decode[T any](t *testing.T, r result) (v T) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(r.stdout), &v), r.all)
	return v
}

func TestEveryLevelHasHelpWithExamples(t *testing.T) {
	s := newShell(t)
	for _, name := range []string{"", "keys", "keys init", "keys rotate", "keys list", "keys check", "keys revoke", "inspect", "logout"} {
		for _, line := range []string{"help " + name, name + " -h", name + " --help"} {
			r := s.expect(exitOK, "", line, "Usage: reseal "+name)
			assert.Contains(t, r.stdout, "Examples:\n  reseal "+name)
		}
	}
	assert.Empty(t, s.expect(exitUsage, "", "", "Examples:").stdout)
}

func TestWrongCommandLineGivesTheFixAndNoSecret(t *testing.T) {
	const url = "redis://:hunter2@127.0.0.1:1"
	s := newShell(t)
	s.secrets = []string{"hunter2"}
	s.expect(exitOK, "", "keys init keys")
	for line, fix := range map[string]string{
		url:                                   "one of: serve, keys, inspect, logout",
		"keys rotat keys":                     "one of: init, generate, rotate",
		"keys revoke keys":                    "reseal keys revoke FILE LABEL",
		"keys init ''":                        "reseal keys init FILE",
		"keys list keys --jsn":                "no flag --jsn",
		"keys list keys --json=hunter2":       "takes no value",
		"keys list keys -hunter2":             "put -- before",
		"keys rotate keys --lifetime 8":       "such as 90m",
		"keys rotate keys --lifetime 401d":    "to 400d",
		"keys rotate keys --lifetime -1h":     "from 1ms",
		"keys rotate keys --lifetime":         "needs a value",
		"inspect":                             "--keys FILE",
		"inspect --keys keys reseal=hunter2":  "the form is",
		"inspect --keys keys --from hunter2":  "such as 192.0.2.1",
		"inspect --keys keys --at 2030-01-02": "with its zone",
		"inspect --keys keys --lifetime 2d --remember-lifetime 1d": "--remember-lifetime is shorter than --lifetime",
		"inspect --keys keys --unreliable-network hunter2":         "such as 198.51.100.0/24",
		"logout --everyone":                              "--share URL",
		"logout --everyone " + url:                       "the form is",
		"logout --share " + url:                          "say whose sessions",
		"logout --subject user1":                         "--issuer ''",
		"logout --subject '' --issuer a":                 "--subject is empty",
		"logout --subject --everyone":                    "--subject needs a value",
		"logout --issuer a --subject -h":                 "--subject=VALUE",
		"logout --subject --help=a --issuer a":           "--subject=VALUE",
		"logout --issuer a --subject=-h":                 "--share URL",
		"logout --subject a --subject b":                 "given twice",
		"logout --subject a --issuer " + url:             "goes with --share",
		"logout --subject a --everyone":                  "cannot be narrowed",
		"logout --session-index '' --subject a":          "is empty",
		"logout --from-cookie":                           "needs --keys",
		"logout --everyone --share hunter2":              "names no back end",
		"logout --everyone --share gossip://127.0.0.1:0": "gossip needs --keys",
	} {
		assert.Empty(t, s.expect(exitUsage, "", line, fix, "--help").stdout)
	}
}

// install runs `go install` in source, and the program elsewhere.
func install(t *testing.T, source string) {
	bin := t.TempDir()
	cmd := exec.Command("go", "install", "-buildvcs=false", "-ldflags=-s -w", "./cmd/reseal")
	cmd.Dir = source
	cmd.Env = append(cmd.Environ(), "GOBIN="+bin)
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", output)

	s := &shell{t: t, program: filepath.Join(bin, "reseal"), dir: t.TempDir()}
	s.expect(exitOK, "", "keys init keys")
	s.expect(exitOK, "", "keys list keys", "sealing")
}

func TestInstallsAndRunsElsewhere(t *testing.T) {
	testproc.Slow(t)
	install(t, "../..")
}

// The build cache goes by directory, so a clone compiles the whole module again.
// With -trimpath it would compile every dependency again too.
func TestInstallsFromAClone(t *testing.T) {
	testproc.Slow(t)
	if _, err := os.Stat("../../.git"); err != nil {
		t.Skip("the source is not a Git checkout")
	}
	clone := t.TempDir()
	output, err := exec.Command(testproc.Find(t, "git"), "clone", "--quiet", "../..", clone).CombinedOutput()
	require.NoError(t, err, "%s", output)
	install(t, clone)
}
