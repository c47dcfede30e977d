package upstream

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/headertext"
	"github.com/reseal-go/reseal/resealtest"
)

// Nodes of two releases must agree on these bytes, or a rolling upgrade loses cookies.
func TestFormatIsStable(t *testing.T) {
	p, err := New(Config{Name: "wiki", Backends: []string{"http://App.example:8080/base/"}})
	require.NoError(t, err)
	defer func() { assert.NoError(t, p.Close()) }()
	assert.Equal(t, "upstream/wiki", p.note)

	j := jar{p.pool.open[0].id, []cookie{{"a", "1=2", "/x;v=1", 0}, {"b", "", "/", 71}}}
	note := []string{"UkQoLw-nUhLZ", "0;a=1=2;/x;v=1", "1z;b=;/"}
	assert.Equal(t, note, j.encode())
	assert.Equal(t, j, decodeJar(note))
}

func FuzzJar(f *testing.F) {
	f.Add("0;a=1;/", "b=2; Path=/x; Max-Age=60", "/x/y")
	f.Add("1z;a;", `a={"k": 1}`, "/x;v=1/y")
	f.Add("zzzzzzzzzzzzzz;;", "a=; Max-Age=0", "")
	f.Fuzz(func(t *testing.T, stored, line, path string) {
		now, j := time.Unix(1000, 0), decodeJar([]string{"backend", stored})
		if c, ok := parseSetCookie(line, path, now); ok {
			require.NoError(t, j.take([]cookie{c}, now, now.Add(time.Hour)))
		}
		back := decodeJar(j.encode())
		require.Equal(t, j.encode(), back.encode())
		require.Equal(t, j.pairs(path, now), back.pairs(path, now))
	})
}

func FuzzBrowserCookies(f *testing.F) {
	c := resealtest.NewCluster(1, reseal.Config{})
	f.Cleanup(c.Close)
	for _, line := range []string{"a=1; SID=x", "a=1,SID=x; =SID=x", `a="\""sid=x; b="open`, "%53ID[a]=x; __Host-reseal=x"} {
		f.Add(line)
	}
	names := newCookieNames(Cookies{Keep: []string{"SID"}}, new(mistakes))
	f.Fuzz(func(t *testing.T, line string) {
		passed := names.fromBrowser([]string{line}, c.Node(0))
		for _, separators := range []string{";", ";,"} {
			for pair := range strings.FieldsFuncSeq(passed, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
				name, _, ok := strings.Cut(pair, "=")
				require.False(t, ok && strings.EqualFold(trim(name), "SID") && headertext.IsToken(trim(name)), passed)
			}
		}
	})
}
