package resealtest

import (
	"net/http"
	"net/http/httptest"
	"slices"

	"github.com/reseal-go/reseal"
)

// LoggedIn logs id in on m, from the address of r, and returns a copy of r
// with the session's cookies. Pass it to a handler that is inside m's middleware.
//
// A request from [http.NewRequest] has no address, and gets 127.0.0.1. So a
// client can also send it to an [httptest.Server].
func LoggedIn(m *reseal.Manager, r *http.Request, id reseal.Identity) *http.Request {
	out := r.Clone(r.Context())
	if out.RemoteAddr == "" {
		out.RemoteAddr = "127.0.0.1:1234"
	}
	w := httptest.NewRecorder()
	m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		must(m.Login(r.Context(), id))
	})).ServeHTTP(w, out)

	set := cookiesOf(w)
	out.Header.Del("Cookie")
	for _, c := range r.Cookies() {
		if !slices.ContainsFunc(set, func(s *http.Cookie) bool { return s.Name == c.Name }) {
			out.AddCookie(c)
		}
	}
	for _, c := range set {
		if c.MaxAge >= 0 {
			out.AddCookie(c)
		}
	}
	return out
}

func cookiesOf(w *httptest.ResponseRecorder) []*http.Cookie {
	response := w.Result()
	defer response.Body.Close()
	return response.Cookies()
}
