package cookie

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func newJar(t testing.TB, s Settings) *Jar {
	t.Helper()
	j, err := NewJar(s)
	require.NoError(t, err)
	return j
}

func plainJar(t testing.TB) *Jar { return newJar(t, Settings{Name: "n", PlainHTTP: true}) }

func TestNamesAndAttributes(t *testing.T) {
	for want, s := range map[string]Settings{
		"__Host-n; Path=/; HttpOnly; Secure; SameSite=Lax":                       {Name: "n"},
		"__Secure-n; Path=/app; HttpOnly; Secure; SameSite=Lax":                  {Name: "n", Path: "/app"},
		"__Secure-n; Path=/; Domain=example.org; HttpOnly; Secure; SameSite=Lax": {Name: "n", Domain: "example.org"},
		"__Secure-n; Path=/; HttpOnly; Secure; SameSite=Strict":                  {Name: "__Secure-n", SameSite: http.SameSiteStrictMode},
		"__Host-n; Path=/; HttpOnly; Secure; SameSite=None; Partitioned":         {Name: "n", SameSite: http.SameSiteNoneMode, Partitioned: true},
		"n; Path=/; HttpOnly; SameSite=Lax":                                      {Name: "n", PlainHTTP: true},
	} {
		j := newJar(t, s)
		require.Equal(t, want, j.name+j.attributes)
		require.Equal(t, DefaultBudget, j.Budget())
	}
}

func TestAWrongSettingIsNamed(t *testing.T) {
	for field, list := range map[string][]Settings{
		"Name": {
			{}, {Name: "a.b"}, {Name: "a\r\n"}, {Name: strings.Repeat("n", maxName+1)},
			{Name: "__host-n", Path: "/app"}, {Name: "__Secure-n", PlainHTTP: true},
		},
		"Domain":      {{Name: "n", Domain: "org"}, {Name: "n", Domain: "example.org:80"}, {Name: "n", Domain: "a.org; x"}},
		"Path":        {{Name: "n", Path: "app"}, {Name: "n", Path: "/;x"}, {Name: "n", Path: "/\n"}, {Name: "n", Path: strings.Repeat("/", maxPath+1)}},
		"SameSite":    {{Name: "n", SameSite: http.SameSiteDefaultMode}, {Name: "n", SameSite: http.SameSiteNoneMode, PlainHTTP: true}},
		"Partitioned": {{Name: "n", Partitioned: true, PlainHTTP: true}},
		"Budget":      {{Name: "n", Budget: minBudget - 1}, {Name: "n", Budget: maxBudget + 1}},
	} {
		for _, s := range list {
			_, err := NewJar(s)
			require.Error(t, err, "%+v", s)
			require.Regexp(t, "^"+field, err.Error())
		}
	}
}
