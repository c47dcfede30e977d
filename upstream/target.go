package upstream

import (
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

// aim returns a shallow copy of r for this backend, whatever host the client asked
// for. The path and the query keep their spelling.
func (b *backend) aim(r *http.Request) *http.Request {
	path := b.base + "/" + strings.TrimPrefix(writtenPath(r.URL), "/")
	out := *r
	out.URL = &url.URL{
		Scheme:     b.url.Scheme,
		Host:       b.url.Host,
		RawPath:    headertext.Escape(path, isRespelled),
		RawQuery:   headertext.Escape(r.URL.RawQuery, splitsRequestLine),
		ForceQuery: r.URL.ForceQuery,
	}
	out.URL.Path, _ = url.PathUnescape(out.URL.RawPath) // writtenPath has no bad escape
	// Only Opaque is sent as it is, but there a leading "//" would name a host.
	// And some backends trim a lone 0x85 or 0xA0 as a space, and find another path.
	if out.URL.RawPath != path && !strings.HasPrefix(path, "//") && utf8.ValidString(path) {
		out.URL.Opaque = headertext.Escape(path, changesPath)
	}
	return &out
}

// writtenPath returns the path as the client wrote it, unless it has been changed
// since. EscapedPath would respell all of it, "%2F" as "/" too, for a single "|".
func writtenPath(u *url.URL) string {
	if u.RawPath != "" {
		if plain, err := url.PathUnescape(u.RawPath); err == nil && plain == u.Path {
			return u.RawPath
		}
	}
	return u.EscapedPath()
}

// splitsRequestLine holds for bytes that can arrive over HTTP/2, or from a hook.
func splitsRequestLine(c byte) bool { return c <= ' ' || c == 0x7f }

// changesPath holds for bytes by which a backend could find another path than the
// one that the request was let in for. No browser sends them unescaped.
func changesPath(c byte) bool { return splitsRequestLine(c) || c == '#' || c == '?' || c == '\\' }

// isRespelled holds for bytes that net/url does not accept in RawPath.
func isRespelled(c byte) bool {
	return changesPath(c) || c > '~' || strings.IndexByte("\"<>^`{|}", c) >= 0
}
