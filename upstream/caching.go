package upstream

import (
	"net/http"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/respond"
)

const maxCacheControl = 1024 // bytes

// makePrivate keeps a response out of shared caches. The browser may still cache
// it, as far as the backend allowed.
func makePrivate(h http.Header) {
	value, timed := "private", false
	for d := range strings.SplitSeq(strings.ToLower(strings.Join(h["Cache-Control"], ",")), ",") {
		if d = trim(d); strings.HasPrefix(d, "no-cache=") {
			d = "no-cache"
		}
		if d = strings.ReplaceAll(d, `"`, ""); isForBrowsers(d) {
			if value += ", " + d; len(value) > maxCacheControl {
				value, timed = "private, no-store", true
				break
			}
			timed = timed || d == "no-cache" || strings.HasPrefix(d, "max-age")
		}
	}
	// Expires goes too, and without it a browser would guess a lifetime.
	if h["Expires"] != nil && !timed {
		value += ", no-cache"
	}
	respond.ForbidCaching(h)
	h.Set("Cache-Control", value)
}

// requireRevalidation is makePrivate without any time for which a copy is fresh.
func requireRevalidation(h http.Header) {
	said, value := strings.ToLower(strings.Join(h["Cache-Control"], ",")), "private, no-cache"
	for _, directive := range [...]string{"no-store", "no-transform"} {
		if strings.Contains(said, directive) {
			value += ", " + directive
		}
	}
	respond.ForbidCaching(h)
	h.Set("Cache-Control", value)
}

func isForBrowsers(directive string) bool {
	switch name, seconds, valued := strings.Cut(directive, "="); name {
	case "no-store", "no-cache", "no-transform", "must-revalidate", "immutable":
		return !valued
	case "max-age", "stale-while-revalidate", "stale-if-error":
		return seconds != "" && strings.Trim(seconds, "0123456789") == ""
	}
	return false
}

// guardCaches keeps one user's response from reaching another through a cache. No
// cache can obey a Vary on a header that only the backend sees. The Manager adds
// "Vary: Cookie", but Chromium ignores that for the scripts and images in its
// memory. So the browser must ask each time, with an ETag that names the session.
func (x *exchange) guardCaches(res *http.Response) {
	perUser := false
	for name := range strings.SplitSeq(strings.Join(res.Header["Vary"], ","), ",") {
		switch name = http.CanonicalHeaderKey(trim(name)); {
		case name == "":
		case name == "Cookie" || name == "*":
			perUser = perUser || x.hasSession()
		case name == "Authorization" || x.p.identity.has(name):
			perUser = true
		case x.hasSession() && !isProxyClaim(name) && !slices.Equal(x.sent[name], x.in.Header[name]):
			perUser = true // the application's Rewrite has set it
		}
	}
	// A 304 need not repeat Vary, and its ETag replaces the stored one.
	marks := perUser
	if res.StatusCode == http.StatusNotModified {
		marks = x.revalidates
	}
	if marks {
		markValidators(res.Header, x.etagMark())
	}
	if perUser || marks {
		requireRevalidation(res.Header)
	} else if x.personal {
		makePrivate(res.Header)
	}
}
