package respond

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type marker struct{}

func (marker) BeforeHeaders(h http.Header) { h.Add("Committed", h.Get("Stage")) }

func TestHeadersAreCommittedOnceJustBeforeTheyAreSent(t *testing.T) {
	for name, tt := range map[string]struct {
		act  func(http.ResponseWriter)
		want string
	}{
		"nothing":     {func(http.ResponseWriter) {}, "after"},
		"early hints": {func(w http.ResponseWriter) { w.WriteHeader(http.StatusEarlyHints) }, "after"},
		"WriteHeader": {func(w http.ResponseWriter) { w.WriteHeader(http.StatusTeapot) }, "before"},
		"Write":       {func(w http.ResponseWriter) { _, _ = w.Write([]byte("x")) }, "before"},
		"WriteString": {func(w http.ResponseWriter) { _, _ = io.WriteString(w, "x") }, "before"},
		"ReadFrom":    {func(w http.ResponseWriter) { _, _ = w.(io.ReaderFrom).ReadFrom(strings.NewReader("x")) }, "before"},
		"Flush":       {func(w http.ResponseWriter) { w.(http.Flusher).Flush() }, "before"},
		"Hijack": {func(w http.ResponseWriter) {
			if conn, _, err := w.(http.Hijacker).Hijack(); assert.NoError(t, err) {
				assert.NoError(t, (&http.Response{StatusCode: http.StatusOK, ProtoMajor: 1, Header: w.Header()}).Write(conn))
				assert.NoError(t, conn.Close())
			}
		}, "before"},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewServer(http.HandlerFunc(func(inner http.ResponseWriter, _ *http.Request) {
				var writer Writer
				w := writer.Wrap(inner, marker{})
				defer writer.Finish()
				w.Header().Set("Stage", "before")
				tt.act(w)
				w.Header().Set("Stage", "after")
			}))
			defer server.Close()
			response, err := server.Client().Get(server.URL)
			require.NoError(t, err)
			defer response.Body.Close()
			require.Equal(t, []string{tt.want}, response.Header["Committed"])
		})
	}
}

func TestAWriterIsAHijackerOnlyOverOne(t *testing.T) {
	require.NotImplements(t, (*http.Hijacker)(nil), new(Writer).Wrap(httptest.NewRecorder(), marker{}))
}

func TestForbidCachingOverridesEveryCacheHeader(t *testing.T) {
	for want, h := range map[string]http.Header{
		"private, no-store": {
			"Cache-Control": {"public"}, "cache-control": {"s-maxage=9"}, "Cdn-Cache-Control": {"max-age=9"},
			"Surrogate-Control": {"max-age=9"}, "Edge-Control": {"max-age=9"}, "X-Accel-Expires": {"9"}, "Expires": {"0"},
		},
		"private, no-store, no-transform": {"Cache-Control": {"public", "No-Transform"}},
	} {
		h.Set("Etag", "kept")
		ForbidCaching(h)
		require.Equal(t, http.Header{"Cache-Control": {want}, "Etag": {"kept"}}, h)
	}
}

func TestSizeCountsEveryLine(t *testing.T) {
	require.Equal(t, len("A: 1\r\nA: 22\r\n"), Size(http.Header{"A": {"1", "22"}})-Size(nil))
}
