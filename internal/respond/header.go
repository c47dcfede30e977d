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
