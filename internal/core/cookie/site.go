package cookie

import (
	"net/http"
	"strings"
)

// CrossSite reports whether another site may have caused a request, so that
// SameSite may have kept cookies from it, as it does from a SAML response.
func CrossSite(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "cross-site"
	}
	origin := r.Header.Get("Origin") // over plain HTTP, browsers tell no more
	return origin != "" && !strings.HasSuffix(origin, "://"+r.Host)
}

// Withheld reports whether SameSite would keep our cookies from a request.
func (j *Jar) Withheld(r *http.Request) bool {
	if j.sameSite == http.SameSiteNoneMode || !CrossSite(r) {
		return false
	}
	navigation := r.Method == http.MethodGet && r.Header.Get("Sec-Fetch-Dest") == "document"
	return j.sameSite == http.SameSiteStrictMode || !navigation
}
