package respond

import (
	"net/http"
	"strings"
)

// ForbidCaching makes sure that no cache stores the response, whatever the
// handler asked for. It also removes the headers that CDNs and nginx obey in
// preference to Cache-Control.
func ForbidCaching(h http.Header) {
	value := "private, no-store"
	for name, values := range h {
		if !steersCaches(name) {
			continue
		}
		for _, v := range values {
			if strings.Contains(strings.ToLower(v), "no-transform") {
				value = "private, no-store, no-transform"
			}
		}
		delete(h, name)
	}
	h["Cache-Control"] = []string{value}
}

// varyCookie spares most responses an allocation. It has no room to append to.
var varyCookie = []string{"Cookie"}

// Vary adds a request header to the response's Vary. It leaves a single line,
// since nginx before 1.23 obeys only the last.
func Vary(h http.Header, name string) {
	if name == "Cookie" && (len(h) == 0 || h["Vary"] == nil) {
		h["Vary"] = varyCookie
		return
	}
	line, listed := strings.Join(h["Vary"], ", "), false
	for field := range strings.SplitSeq(line, ",") {
		field = strings.TrimSpace(field)
		listed = listed || field == "*" || strings.EqualFold(field, name)
	}
	switch {
	case line == "":
		line = name
	case !listed:
		line += ", " + name
	case len(h["Vary"]) == 1:
		return
	}
	h["Vary"] = []string{line}
}

// PrivateByDefault keeps the response out of shared caches, unless the handler
// has said how to cache it.
func PrivateByDefault(h http.Header) {
	for name, lines := range h {
		if len(lines) > 0 && strings.EqualFold(name, "Cache-Control") {
			return
		}
	}
	h["Cache-Control"] = []string{"private"}
}

func steersCaches(name string) bool {
	const suffix = "Cache-Control" // also CDN-Cache-Control and its kin
	return len(name) >= len(suffix) && strings.EqualFold(name[len(name)-len(suffix):], suffix) ||
		strings.EqualFold(name, "Surrogate-Control") ||
		strings.EqualFold(name, "Edge-Control") ||
		strings.EqualFold(name, "X-Accel-Expires") ||
		strings.EqualFold(name, "Expires")
}

// Size returns about how many bytes the headers take in HTTP/1.1, with the
// status line and those that the server adds.
func Size(h http.Header) int {
	n := 128
	for name, values := range h {
		for _, v := range values {
			n += len(name) + len(": ") + len(v) + len("\r\n")
		}
	}
	return n
}
