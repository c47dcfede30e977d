package signon

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"
)

// maxURL bounds a URL to return to, so that it fits a cookie.
const maxURL = 2000

// IsNavigation reports whether a browser would show the answer to r as a page.
// Only then can a user log in. A frame on another site counts if embedded is set.
func IsNavigation(r *http.Request, embedded bool) bool {
	h := r.Header
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodPost, h.Get("Upgrade") != "" && !strings.HasPrefix(h.Get("Upgrade"), "h2c"),
		h.Get("Sec-Websocket-Key") != "", // which outlasts a proxy that drops Upgrade
		strings.Contains(h.Get("Sec-Purpose")+h.Get("Purpose"), "prefetch"):
		return false
	case h.Get("Sec-Fetch-Mode") != "":
		dest := cmp.Or(h.Get("Sec-Fetch-Dest"), "document")
		framed := (dest == "iframe" || dest == "frame") && (embedded || h.Get("Sec-Fetch-Site") != "cross-site")
		// A service worker passes a navigation on with the destination "empty".
		return h.Get("Sec-Fetch-Mode") == "navigate" && (dest == "document" || dest == "empty" || framed)
	default: // Browsers send those only over HTTPS.
		accept := h.Get("Accept")
		return !strings.EqualFold(h.Get("X-Requested-With"), "XMLHttpRequest") && (accept == "" || strings.Contains(accept, "text/html"))
	}
}

// LocalURL returns target if it is a path on this site, and otherwise "/". One that
// is too long for a cookie loses its query.
func LocalURL(target string) string {
	if len(target) > maxURL {
		target, _, _ = strings.Cut(target, "?")
	}
	// Browsers drop tabs and line breaks, and take a backslash for a slash.
	path, _, _ := strings.Cut(target, "?")
	if len(target) > maxURL || !strings.HasPrefix(path, "/") || strings.HasPrefix(path, "//") || strings.Contains(path, `\`) ||
		strings.ContainsFunc(target, func(c rune) bool { return c < ' ' || c == 0x7f }) {
		return "/"
	}
	return target
}

// Return is [LocalURL] for the parameter "return", which may also spell out this site.
func (f *Flow) Return(target string) string {
	if path, ok := strings.CutPrefix(target, f.origin()+"/"); ok {
		target = "/" + path
	}
	return LocalURL(target)
}

// ownURL returns the URL that the browser asked for, even inside [http.StripPrefix].
func ownURL(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}
	return r.URL.RequestURI()
}

// isFromThisSite is true only if the browser says so.
func (f *Flow) isFromThisSite(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin"
	}
	origin, err := url.Parse(r.Header.Get("Origin"))
	return err == nil && origin.Host != "" && (origin.Host == r.Host || origin.Host == f.URL.Host)
}
