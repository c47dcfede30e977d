package vectors

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/test/testproc"
	"github.com/reseal-go/reseal/keys"
)

type question struct {
	KeyFile     string `json:"key_file"`
	Application string `json:"application"`
	Now         int64  `json:"now"`
	Cookies     string `json:"cookies,omitempty"`
	Anonymous   bool   `json:"anonymous,omitempty"`
	Record      string `json:"record,omitempty"`
	Foreign     string `json:"foreign,omitempty"`
	Store       string `json:"store,omitempty"`
	Device      bool   `json:"device,omitempty"`
	Offer       string `json:"offer,omitempty"`
	Identifier  string `json:"identifier,omitempty"`
	Challenge   string `json:"challenge,omitempty"`

	Address string   `json:"address,omitempty"`
	Records []string `json:"records,omitempty"`
	Logout  string   `json:"logout,omitempty"`
}

type answer struct {
	Refused, ID, Handle string
	Keys, Records       []string
	Session             session
	Inner               inner
	Versions            []version
	Covered             bool
	Rows                []row
	Verdict, Digest     string
	Ticket              ticket
	History             *history
	Tags                map[string]tagNote
}

func about(t *testing.T, v cookieVector, now int64) question {
	return question{
		KeyFile: hex.EncodeToString(read(t, "sealer.keys")), Application: v.Application, Now: now,
		Cookies: v.Cookies, Anonymous: v.Session.Anonymous,
	}
}

func ask(t *testing.T, questions ...question) (answers []answer) {
	t.Helper()
	sources, err := filepath.Glob("*.py")
	require.NoError(t, err)
	for _, path := range append(sources, "../../../docs/format.md") {
		_, err := os.Stat(path) // so that go test does not cache a result across an edit
		require.NoError(t, err)
	}
	in, err := json.Marshal(questions)
	require.NoError(t, err)
	var complaints bytes.Buffer
	python := exec.CommandContext(t.Context(), testproc.Find(t, "python3"), "-B", "answer.py")
	python.Stdin, python.Stderr = bytes.NewReader(in), &complaints
	out, err := python.Output()
	require.NoError(t, err, complaints.String())
	require.NoError(t, json.Unmarshal(out, &answers))
	require.Len(t, answers, len(questions))
	return answers
}

func askAboutEach(t *testing.T, f frozen, now int64, record string) map[string]answer {
	t.Helper()
	names := slices.Sorted(maps.Keys(f.Sessions))
	var questions []question
	for _, name := range names {
		q := about(t, f.Sessions[name], now)
		q.Record = record
		questions = append(questions, q)
	}
	answers := map[string]answer{}
	for i, a := range ask(t, questions...) {
		answers[names[i]] = a
	}
	return answers
}

func TestPythonReadsTheKeyFileHoweverItIsSaved(t *testing.T) {
	text := string(read(t, "sealer.keys"))
	wide := strings.Join(strings.Split(text, ""), "\x00")
	var questions []question
	want := load[frozen](t, "vectors.json").Keys
	for _, file := range []string{
		text, "\ufeff" + text, "\xff\xfe" + wide + "\x00", wide + "\x00", "\xfe\xff\x00" + wide, "\x00" + wide,
		strings.ReplaceAll(text, "\n", "\r"), strings.ReplaceAll(text, "\n", "\u200b # remark\r\n\t") + "\x1a",
	} {
		list, err := keys.Parse([]byte(file))
		require.NoError(t, err)
		assert.Equal(t, want, keyIDs(list))
		questions = append(questions, question{KeyFile: hex.EncodeToString([]byte(file))})
	}
	for i, a := range ask(t, questions...) {
		assert.Equal(t, answer{Keys: want}, a, i)
	}
}

func TestPythonReadsTheCookies(t *testing.T) {
	f := load[frozen](t, "vectors.json")
	for name, a := range askAboutEach(t, f, f.Now, "") {
		assert.Equal(t, answer{Session: f.Sessions[name].Session, Inner: f.Sessions[name].Inner}, a, name)
	}
}

func TestPythonDerivesAForeignIDAndHandle(t *testing.T) {
	f := load[frozen](t, "vectors.json")
	v := f.Sessions["foreign"]
	q := about(t, v, f.Now)
	q.Foreign = v.Foreign
	assert.Equal(t, answer{ID: idCookie.FindStringSubmatch(v.Cookies)[1], Handle: v.Session.Handle}, ask(t, q)[0])
}

func TestPythonAppliesTheRecords(t *testing.T) {
	f := load[frozen](t, "vectors.json")
	for name, r := range f.Records {
		t.Run(name, func(t *testing.T) {
			for name, a := range askAboutEach(t, f, r.Now, r.Record) {
				assert.Equal(t, answer{Covered: r.Refuses[name] != ""}, a, name)
			}
		})
	}
}

func TestPythonReadsTheStores(t *testing.T) {
	f := load[frozen](t, "vectors.json")
	for file, want := range f.Stores {
		t.Run(file, func(t *testing.T) {
			partial := about(t, want.Sessions["too-large-for-cookies"], f.Now)
			whole, tampered := partial, partial
			whole.Store, tampered.Store = filepath.Join("testdata", file), filepath.Join(t.TempDir(), file)

			part := []byte(want.Rows[0].Sealed[80:100])
			if file == "sqlite.db" {
				part = unhex(t, string(part))
			}
			other := slices.Clone(part)
			slices.Reverse(other)
			require.NoError(t, os.WriteFile(tampered.Store, bytes.ReplaceAll(read(t, file), part, other), 0o600))

			a := ask(t, whole, tampered, partial)
			assert.Empty(t, a[0].Refused)
			assert.ElementsMatch(t, want.Rows, a[0].Rows)
			assert.ElementsMatch(t, want.Records, a[0].Records)
			assert.Equal(t, "not authentic", a[1].Refused)
			assert.Equal(t, 8, a[2].Inner.Flags)
			assert.Empty(t, a[2].Session.Attributes)
		})
	}
}

func TestBothReadersRefuseEveryChangedCharacter(t *testing.T) {
	f := load[frozen](t, "vectors.json")
	v := f.Sessions["in-use"] // idle without its activity cookie
	original, m := v.Cookies, start(t, config(t, v.visit, f.Now))
	var questions []question
	for i := range original {
		if before := original[:i]; strings.LastIndex(before, "=") <= strings.LastIndex(before, ";") || original[i] == ';' {
			continue // not in a value
		}
		other := "A"
		if original[i] == 'A' {
			other = "B"
		}
		v.Cookies = original[:i] + other + original[i+1:]
		_, refusal := open(t, m, v)
		assert.NotEmpty(t, refusal, "character %d", i)
		questions = append(questions, about(t, v, f.Now))
	}
	require.Greater(t, len(questions), 150)
	_, activity, _ := strings.Cut(original, ".at=")
	for i, a := range ask(t, questions...) {
		if strings.Contains(questions[i].Cookies, activity) {
			assert.NotEmpty(t, a.Refused, i)
		} else {
			assert.Equal(t, v.Session.Created, a.Inner.LastUse, "a changed activity cookie counts for nothing")
		}
	}
}
