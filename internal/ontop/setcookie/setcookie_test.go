package setcookie

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func FuzzParse(f *testing.F) {
	now := time.Unix(1000, 0)
	for line, want := range map[string]Cookie{
		` a = {"k": 1} ; DOMAIN=example.org; Path=/x`:   {Name: "a", Value: `{"k": 1}`, Domain: "example.org", Path: "/x"},
		"a=1; Max-Age=60; Expires=01 Jan 1970 00:00:00": {Name: "a", Value: "1", Expires: 1060},
		"a=; expires=Thursday, 01-Jan-70 00:00:09 GMT":  {Name: "a", Expires: 9},
		"a=; Max-Age=; Max-Age=-1":                      {Name: "a", Expires: longAgo},
		"=a=1":                                          {},
		"a=1\r\nb=2":                                    {},
	} {
		got, _ := Parse(line, now)
		require.Equal(f, want, got, line)
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		c, ok := Parse(line, now)
		if !ok {
			require.Zero(t, c)
			return
		}
		require.GreaterOrEqual(t, c.Expires, int64(0))
		again, _ := Parse(c.Name+"="+c.Value, now)
		require.Equal(t, Cookie{Name: c.Name, Value: c.Value}, again, "the pair is one cookie when it is sent on")
	})
}
