package cookie

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// changes lists the names that h sets, with a minus before those it deletes.
func changes(t *testing.T, h http.Header) string {
	t.Helper()
	var names []string
	for _, line := range h["Set-Cookie"] {
		c, err := http.ParseSetCookie(line)
		require.NoError(t, err)
		if c.MaxAge < 0 {
			c.Name = "-" + c.Name
		}
		names = append(names, c.Name)
	}
	return strings.Join(names, " ")
}

func TestCookiesAreDeletedOnlyBesideTheirReplacement(t *testing.T) {
	j := plainJar(t)
	_, had := j.Scan(nil, []string{"n=; n.a0=; n.a1=; n.at=; n.b0=; n.bt="})
	for want, u := range map[string]Update{
		"n.at":                           {Activity: "x", Alone: true},
		"n.a0 -n.a1":                     {Recovery: Chunks{"x"}},
		"n.a0 n.a1 -n.b0 -n.bt":          {Recovery: Chunks{"x", "y"}, Alone: true},
		"n n.b0 -n.a0 -n.a1 -n.at -n.bt": {Slot: 1, ID: someID, NewID: true, Recovery: Chunks{"x"}},
		"":                               {Recovery: make(Chunks, maxChunks+2)},
	} {
		h := http.Header{}
		u.Had = had
		j.Write(h, u)
		require.Equal(t, want, changes(t, h))
	}
	h := http.Header{}
	j.Clear(h, had&^idName)
	require.Equal(t, "-n.a0 -n.a1 -n.at -n.b0 -n.bt -n", changes(t, h))
}

func TestResponsesThatShareASliceKeepTheirOwnCookies(t *testing.T) {
	j, shared := plainJar(t), append(make([]string, 0, 8), "theme=dark")
	first, second, third := http.Header{"Set-Cookie": shared}, http.Header{"Set-Cookie": shared}, http.Header{"Set-Cookie": shared}
	j.Write(first, Update{Activity: "x"})
	j.Clear(second, 0)
	j.Write(third, Update{ID: someID, NewID: true})
	require.Equal(t, "theme n.at", changes(t, first))
	require.Equal(t, "theme -n", changes(t, second))
	require.Equal(t, "theme n", changes(t, third))
}
