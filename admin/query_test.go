package admin

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
)

// An operation holds every parameter of its query, so no slip widens it.
func FuzzQuery(f *testing.F) {
	for _, seed := range []string{"", "issuer=&subject=a%26b", "handle=0123456789abcdef0123456789abcdef", "handle=", "subject=a;b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, query string) {
		op, err := parse(&http.Request{URL: &url.URL{RawQuery: query}}, End)
		if err != nil {
			require.Zero(t, op)
			return
		}
		held := url.Values{}
		if op.Subject != "" {
			held["issuer"], held["subject"] = []string{op.Issuer}, []string{op.Subject}
		}
		if op.Handle != "" {
			held.Set("handle", op.Handle)
		}
		sent, err := url.ParseQuery(query)
		require.NoError(t, err)
		require.Equal(t, sent, held)
	})
}
