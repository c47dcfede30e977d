package device

import (
	"net/http"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/binding"
	"github.com/reseal-go/reseal/internal/core/respond"
)

const (
	pause = 400 * time.Millisecond // before each retry

	// Two cookies let the browser's own clock end the retries, for all its parallel
	// requests at once: they go on while both are there, and start again once neither is.
	retryingSuffix, retryingLife = "r", 4
	retriedSuffix, retriedLife   = "t", 10
)

// Retry implements [binding.Endpoint]. A browser that could not refresh says so. Anyone
// can say that, and gets no more than the retries.
//
// A browser tries one refresh for a request, however often that is redirected. So a page
// is loaded anew, and any other request waits for the refresh of one beside it.
func (e *endpoint) Retry(w http.ResponseWriter, r *http.Request) bool {
	if r.Header[skippedHeader] == nil || !e.mayRetry(w, r) {
		return false
	}
	// A page that loads itself again is this site's own request. Its cookies came along
	// already, so SameSite has nothing against that.
	if r.Method != http.MethodGet || r.Header.Get("Sec-Fetch-Mode") != "navigate" {
		repeat(w, r)
		return true
	}
	wait(w, r)
	w.Header().Set("Refresh", "0")
	http.Error(w, "One moment…", http.StatusServiceUnavailable)
	return true
}

// Await implements [binding.Endpoint]. A browser registers beside the request that follows
// its login, and a slow device needs seconds. Only browsers send Sec-Fetch-Mode, and so only they wait.
func (e *endpoint) Await(w http.ResponseWriter, r *http.Request, t binding.Ticket) bool {
	if e.Now().Sub(t.Created) >= retryingLife*time.Second+e.Skew || r.Header["Sec-Fetch-Mode"] == nil || !e.mayRetry(w, r) {
		return false
	}
	repeat(w, r)
	return true
}

func (e *endpoint) mayRetry(w http.ResponseWriter, r *http.Request) bool {
	retrying, retried := e.NewCookie(retryingSuffix), e.NewCookie(retriedSuffix)
	if !canRedirect(r) || len(r.CookiesNamed(retried.Name)) > 0 {
		return canRedirect(r) && len(r.CookiesNamed(retrying.Name)) > 0
	}
	retrying.Value, retrying.MaxAge, retried.Value, retried.MaxAge = "1", retryingLife, "1", retriedLife
	http.SetCookie(w, retrying)
	http.SetCookie(w, retried)
	return true
}

// canRedirect is false for a WebSocket, and for a path that a browser would take for a host.
func canRedirect(r *http.Request) bool {
	target := r.RequestURI
	return r.Header["Sec-Websocket-Key"] == nil && strings.HasPrefix(target, "/") && !strings.HasPrefix(target, "//") && !strings.HasPrefix(target, `/\`)
}

func repeat(w http.ResponseWriter, r *http.Request) {
	wait(w, r)
	w.Header().Set("Location", r.RequestURI)
	w.WriteHeader(http.StatusTemporaryRedirect)
}

func wait(w http.ResponseWriter, r *http.Request) {
	respond.ForbidCaching(w.Header())
	select {
	case <-r.Context().Done():
	case <-time.After(pause):
	}
}
