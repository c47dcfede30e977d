package gateway

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

// maxDecodings is how many servers in a row may each undo percent-encoding.
const maxDecodings = 3

// These bound the work for one path: its bytes, and those that Unicode's normalization adds.
const maxPath, maxGrowth = 8 << 10, 512

// Backends read one path in different ways: some decode it, once or twice, and some
// ignore case, ";parameters", empty segments or final dots. A reading has the extremes,
// so that a request can be held to the rules of every route that a backend may take it for.
type reading struct {
	literal string   // as the client wrote it
	decoded string   // as most servers read it
	loose   []string // with nothing left that any server ignores; nil if that is literal
}

// readPath reports false for a path that may lead out of its route.
func readPath(u *url.URL) (r reading, ok bool) {
	if r.literal, r.decoded = u.RawPath, u.Path; r.literal == "" {
		r.literal = u.EscapedPath()
	}
	if !strings.HasPrefix(r.literal, "/") || len(r.literal) > maxPath {
		return r, false
	}
	if isPlain(r.literal) {
		return r, true
	}
	r.decoded = "/" + strings.Join(slices.DeleteFunc(strings.Split(u.Path, "/"), func(s string) bool { return s == "" || s == "." }), "/")
	stages := []string{r.literal}
	for last := r.literal; unescape(last) != last; stages = append(stages, last) {
		if last = unescape(last); len(stages) > maxDecodings {
			return r, false
		}
	}
	decoded := []string{stages[len(stages)-1]}
	for _, stage := range stages { // A server may drop the parameters at any of them.
		path := withoutParameters(stage)
		for range maxDecodings {
			path = unescape(path)
		}
		if !slices.Contains(decoded, path) {
			decoded = append(decoded, path)
		}
	}
	for _, path := range decoded {
		path = withoutBreaks.Replace(path)
		loose, ok := loosen(path)
		if r.loose = append(r.loose, loose); !ok {
			return r, false
		}
		if rest := strings.TrimLeft(path, `/\`); len(rest)+1 < len(path) { // A parser of URLs takes //a/b for the host a.
			loose, _ = loosen(rest[strings.IndexAny(rest+"/", `/\`):])
			r.loose = append(r.loose, loose)
		}
	}
	return r, true
}

var withoutBreaks = strings.NewReplacer("\t", "", "\r", "", "\n", "")

// escapeAsBrowsers returns a path as they send it.
func escapeAsBrowsers(path string) string {
	return headertext.Escape(path, func(c byte) bool { return c <= ' ' || c > '~' || strings.IndexByte("\"<>^`{|}", c) >= 0 })
}

// isPlain reports whether all servers read a path alike.
func isPlain(path string) bool {
	for i := 1; i < len(path); i++ {
		switch c := path[i]; {
		case 'a' <= c && c <= 'z', '0' <= c && c <= '9', c == '-', c == '_':
		case c == '/' && path[i-1] != '/':
		case c == '.' && i+1 < len(path) && path[i+1] != '/':
		default:
			return false
		}
	}
	return true
}

// unescape leaves a stray percent sign as it is.
func unescape(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	var b strings.Builder
	for i := 0; i < len(path); i++ {
		c := path[i]
		if c == '%' && i+2 < len(path) {
			if n, err := strconv.ParseUint(path[i+1:i+3], 16, 8); err == nil {
				c, i = byte(n), i+2
			}
		}
		b.WriteByte(c)
	}
	return b.String()
}

func withoutParameters(path string) string {
	segments := strings.Split(path, "/")
	for i := range segments {
		segments[i], _, _ = strings.Cut(segments[i], ";")
	}
	return strings.Join(segments, "/")
}

// loosen takes from a decoded path all that some server ignores. It reports false for
// a "..", a NUL, or ASCII that is spelled as longer UTF-8.
func loosen(path string) (string, bool) {
	var b strings.Builder
	var normal []byte
	var it norm.Iter
	for it.InitString(norm.NFKC, path); !it.Done(); {
		if normal = append(normal, it.Next()...); len(normal) > it.Pos()+maxGrowth {
			return "", false
		}
	}
	for segment := range strings.FieldsFuncSeq(string(normal), func(r rune) bool { return r == '/' || r == '\\' }) {
		if end := strings.IndexAny(segment, ";?#"); end >= 0 {
			segment = segment[:end]
		}
		if name, _, isStream := strings.Cut(segment, ":$"); isStream { // of a file on Windows
			segment = strings.TrimSuffix(name, ":")
		}
		segment = strings.TrimFunc(segment, func(r rune) bool { return r <= ' ' || unicode.IsSpace(r) })
		if segment == ".." {
			return "", false
		}
		if segment = strings.TrimRight(segment, ". "); segment != "" {
			b.WriteString("/" + strings.ToLower(strings.ToUpper(segment)))
		}
	}
	return b.String(), !slices.ContainsFunc(disguises, func(s string) bool { return strings.Contains(path, s) })
}

// disguises are NUL, and the starts of the overlong forms of '.', '/' and '\'.
var disguises = []string{"\x00", "\xc0\xae", "\xc0\xaf", "\xc1\x9c", "\xe0\x80", "\xe0\x81", "\xf0\x80"}

// within reports whether path is prefix or lies below it. The prefix has no final slash.
func within(path, prefix string) bool {
	return strings.HasPrefix(path, prefix) && (len(path) == len(prefix) || path[len(prefix)] == '/')
}
