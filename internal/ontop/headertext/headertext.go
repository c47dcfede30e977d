// Package headertext spells the names and values of the headers that tell a
// backend who the user is, and the path and query of a request.
package headertext

import (
	"slices"
	"strings"
)

const hex = "0123456789ABCDEF"

// IsToken reports whether s is what HTTP allows as a method or a name.
func IsToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return !isAlphanumeric(r) && !strings.ContainsRune("!#$%&'*+-.^_`|~", r)
	})
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

// Fold gives one form to all the spellings that a backend may take for one name.
// CGI ignores case, and some servers turn all punctuation into underscores.
func Fold(name string) string {
	return strings.ToLower(strings.Map(func(r rune) rune {
		if isAlphanumeric(r) {
			return r
		}
		return '-'
	}, name))
}

// Alike reports whether two tokens have the same [Fold], without allocating.
func Alike(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		x, y := isAlphanumeric(rune(a[i])), isAlphanumeric(rune(b[i]))
		if x != y || x && a[i]|0x20 != b[i]|0x20 {
			return false
		}
	}
	return true
}

// Join makes one header value of several, as upstream.Config.Headers describes.
func Join(values []string) string {
	if !slices.ContainsFunc(values, hasEscapes) {
		return strings.Join(values, ",")
	}
	var b strings.Builder
	for n, v := range values {
		if n > 0 {
			b.WriteByte(',')
		}
		for i, c := range []byte(v) {
			if isEscaped(v, i) {
				b.Write([]byte{'%', hex[c>>4], hex[c&15]})
			} else {
				b.WriteByte(c)
			}
		}
	}
	return b.String()
}

func hasEscapes(v string) bool {
	for i := range len(v) {
		if isEscaped(v, i) {
			return true
		}
	}
	return false
}

func isEscaped(v string, i int) bool {
	c := v[i]
	outerSpace := c == ' ' && (i == 0 || i == len(v)-1) // which HTTP would trim
	return c < ' ' || c > '~' || c == '%' || c == ',' || c == '"' || outerSpace
}

// Escape percent-encodes the bytes that are unfit, and leaves all else alone.
func Escape(s string, unfit func(byte) bool) string {
	var escaped []byte
	rest := 0
	for i := range len(s) {
		if c := s[i]; unfit(c) {
			escaped = append(append(escaped, s[rest:i]...), '%', hex[c>>4], hex[c&15])
			rest = i + 1
		}
	}
	return string(escaped) + s[rest:]
}
