package keys

import (
	"encoding/json"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const day = 24 * time.Hour

func labelsIn(t *testing.T, path string) string {
	t.Helper()
	list, err := Parse([]byte(contents(t, path)))
	require.NoError(t, err)
	var labels []string
	for _, k := range list {
		labels = append(labels, k.Label())
	}
	return strings.Join(labels, " ")
}

func TestInitNeverOverwrites(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sealer.keys")
	change, err := Init(path, at(0))
	require.NoError(t, err)
	_, err = Init(path)
	assert.ErrorIs(t, err, fs.ErrExist)
	assert.Equal(t, "# reseal key "+change.Added.ID().String()+" added 21000101T000000Z\n"+fileOf(change.Added), contents(t, path))
	entries, err := os.ReadDir(filepath.Dir(path))
	require.NoError(t, err)
	assert.Len(t, entries, 1)

	_, err = Init(filepath.Join(t.TempDir(), "none", "sealer.keys"))
	assert.ErrorContains(t, err, "create its directory")
}

func TestRotateKeepsKeysAndCommentsOfEveryForm(t *testing.T) {
	for name, text := range savedForms() {
		t.Run(name, func(t *testing.T) {
			path := tempFile(t, text)
			change, err := Rotate(path, time.Hour)
			require.NoError(t, err)
			startNode(t, contents(t, path)).assertHolds(keyA, keyB, keyC, change.Added)
			assert.Equal(t, "4", change.Added.Label())
			assert.Equal(t, strings.Count(text, "#")+1, strings.Count(contents(t, path), "#"))
			assert.NotContains(t, contents(t, path), "\r")
		})
	}
}

func TestRotatePrunesOnlyKeysWithNoLiveSession(t *testing.T) {
	const wait = 8*time.Hour + defaultActivationDelay + pruneMargin
	for name, c := range map[string]struct {
		start     string
		lifetime  time.Duration
		rotations []time.Duration
		want      string
	}{
		"daily":                 {"", 8 * time.Hour, []time.Duration{0, day, 2 * day, 3 * day, 4 * day}, "3 4 5"},
		"old but still sealing": {"", 8 * time.Hour, []time.Duration{0, 400 * day, 400 * day, 400 * day}, "1 2 3 4"},
		"at the limit":          {"", 8 * time.Hour, []time.Duration{0, 0, 0, wait}, "1 2 3 4"},
		"past the limit":        {"", 8 * time.Hour, []time.Duration{0, 0, 0, wait + time.Second}, "2 3 4"},
		"long lifetime":         {"", 30 * day, []time.Duration{0, day, 2 * day, 3 * day}, "1 2 3 4"},
		"no lifetime":           {"", 0, []time.Duration{0, day, 2 * day, 3 * day}, "1 2 3 4"},
		"unknown age":           {fileOf(keyA), 8 * time.Hour, []time.Duration{0, day, 2 * day, 3 * day}, "1 3 4 5"},
		"dates out of order":    {"", 8 * time.Hour, []time.Duration{day, 0, 0, 3 * day}, "1 2 3 4"},
	} {
		t.Run(name, func(t *testing.T) {
			path, removed := tempFile(t, c.start), 0
			for _, when := range c.rotations {
				change, err := Rotate(path, c.lifetime, at(when))
				require.NoError(t, err)
				removed += len(change.Removed)
			}
			assert.Equal(t, c.want, labelsIn(t, path))
			assert.Equal(t, len(c.rotations)-removed, strings.Count(contents(t, path), notePrefix))
		})
	}
}

func TestRevokeRemovesEveryCopyAndNothingElse(t *testing.T) {
	bAsOne, aAsNine := newKey("1", keyB.Material()), newKey("9", keyA.Material())
	for name, c := range map[string]struct{ before, label, after string }{
		"oldest":         {"# keep\n" + fileOf(keyA, keyB), "1", "# keep\n" + fileOf(keyB)},
		"newest":         {fileOf(keyA) + "# keep\n" + fileOf(keyB), "2", "# keep\n" + fileOf(keyA)},
		"copies":         {"#" + fileOf(keyA, keyA, aAsNine, keyB), "1", fileOf(keyB)},
		"by fingerprint": {fileOf(keyA, bAsOne), keyB.ID().String(), fileOf(keyA)},
		"bad copies":     {":" + encoded(keyA) + "\n" + fileOf(keyA, keyB) + "9:" + encoded(keyA)[:8] + " " + encoded(keyA)[8:], "1", fileOf(keyB)},
		"bad line":       {"oops\n" + fileOf(keyA, keyB), "1", "oops\n" + fileOf(keyB)},
	} {
		t.Run(name, func(t *testing.T) {
			path := tempFile(t, c.before)
			change, err := Revoke(path, c.label)
			require.NoError(t, err)
			assert.Nil(t, change.Added)
			assert.Len(t, change.Removed, 1)
			assert.Equal(t, c.after, contents(t, path))
		})
	}
}

func TestRevokingTheOnlyKeyAddsAFreshOne(t *testing.T) {
	n := startNode(t, fileOf(keyA))
	change, err := Revoke(n.path, "1")
	require.NoError(t, err)
	require.NoError(t, n.Reload())
	n.assertHolds(change.Added)
	n.assertSeals(change.Added)
	assert.Equal(t, "2", change.Added.Label())
}

func TestRefusedEditChangesNothing(t *testing.T) {
	rotate := func(path string) (Change, error) { return Rotate(path, day) }
	for want, c := range map[string]struct {
		text string
		edit func(string) (Change, error)
	}{
		"line 2: no colon":    {fileOf(keyA) + encoded(keyB), rotate},
		"more than 1024 keys": {fileOf(manyKeys(maxKeys)...), rotate},
		"negative":            {fileOf(keyA), func(p string) (Change, error) { return Rotate(p, -1) }},
		"no key has":          {fileOf(keyA), func(p string) (Change, error) { return Revoke(p, encoded(keyA)) }},
		"mixes encodings":     {fileOf(keyA) + "2\x00:\x00\n" + fileOf(keyC), func(p string) (Change, error) { return Revoke(p, "1") }},
		"several keys":        {fileOf(keyA, newKey("1", keyB.Material())), func(p string) (Change, error) { return Revoke(p, "1") }},
	} {
		path := tempFile(t, c.text)
		_, err := c.edit(path)
		require.ErrorContains(t, err, want)
		assertNoMaterial(t, err.Error())
		assert.Equal(t, c.text, contents(t, path))
	}
}

func TestEditYieldsToAWriterThatTakesNoLock(t *testing.T) {
	path := tempFile(t, fileOf(keyA))
	err := rewriteFile(path, func(old []byte) ([]byte, error) {
		return old, os.WriteFile(path, []byte(fileOf(keyB)), 0o600)
	})
	assert.ErrorContains(t, err, "another program changed the file")
	assert.Equal(t, fileOf(keyB), contents(t, path))
	left, err := filepath.Glob(filepath.Join(filepath.Dir(path), ".reseal-*"))
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestProcessesRotatingAtOnceLoseNoKey(t *testing.T) {
	const processes, each, variable = 4, 10, "RESEAL_TEST_ROTATE"
	if path := os.Getenv(variable); path != "" {
		for range each {
			_, err := Rotate(path, day)
			require.NoError(t, err)
		}
		return
	}
	path := tempFile(t, "")
	var running []*exec.Cmd
	for range processes {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), variable+"="+path)
		require.NoError(t, cmd.Start())
		running = append(running, cmd)
	}
	for _, cmd := range running {
		assert.NoError(t, cmd.Wait())
	}
	var want []string
	for i := range processes * each {
		want = append(want, strconv.Itoa(i+1))
	}
	assert.Equal(t, strings.Join(want, " "), labelsIn(t, path))
}

func TestCheckListsStates(t *testing.T) {
	path := tempFile(t, noteLine(keyC, epoch).text+"\n"+fileOf(keyA, keyB, keyC))
	report, err := Check(path, at(time.Minute))
	require.NoError(t, err)
	assert.Equal(t, &Report{
		Keys: []Status{
			{Label: "1", ID: keyA.ID(), State: OpensOnly},
			{Label: "2", ID: keyB.ID(), State: Sealing},
			{Label: "3", ID: keyC.ID(), State: Pending, Added: epoch, SealsFrom: epoch.Add(2 * time.Minute)},
		},
		Fingerprint: watchNode(t, path, epoch).Snapshot().Fingerprint(),
		Errors:      []Problem{},
		Warnings:    []Problem{},
	}, report)
}

func TestCheckNamesFaults(t *testing.T) {
	for want, text := range map[string]string{
		`"errors":[{"message":"no key`:                    "",
		`"errors":[{"line":1,"message":"no colon`:         encoded(keyB) + "\n" + fileOf(keyA),
		`2,"message":"the same key as line 1`:             fileOf(keyA, keyA),
		`2,"message":"the same label as line 1`:           fileOf(keyA, newKey("1", keyB.Material())),
		`1,"message":"Shibboleth reads this comment`:      "#" + fileOf(keyA, keyB),
		`2,"message":"Shibboleth reads this comment`:      "# a: b\n# owner: platform security team rota\n" + fileOf(keyA),
		`1,"message":"Shibboleth ignores a last line`:     strings.TrimSpace(fileOf(keyA)),
		`1,"message":"Shibboleth ignores a key with a`:    "1:" + encoded(keyA) + " # first\n",
		`2,"message":"shib-seckeygen needs the last line`: fileOf(keyA) + "\n",
	} {
		report, err := Check(tempFile(t, text))
		require.NoError(t, err)
		out, err := json.Marshal(report)
		require.NoError(t, err)
		assert.Contains(t, string(out), want)
		assert.Equal(t, 1, len(report.Errors)+len(report.Warnings), want)
		assertNoMaterial(t, string(out))
	}
}
