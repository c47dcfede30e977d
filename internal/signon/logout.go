package signon

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/reseal-go/reseal"
)

// AdmitLogout reports whether r is a form that was posted from this site. If not it
// has answered, to a GET with such a form.
func (f *Flow) AdmitLogout(w http.ResponseWriter, r *http.Request) bool {
	w.Header().Set("Cache-Control", "no-store")
	switch {
	case r.Method == http.MethodGet:
		f.Show(w, http.StatusOK, Page{Title: "Log out", Text: "Do you want to log out of " + f.URL.Host + "?", Action: LocalURL(ownURL(r)), Button: "Log out"})
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", "GET, POST")
		http.Error(w, http.StatusText(http.StatusMethodNotAllowed), http.StatusMethodNotAllowed)
	case f.origins.Check(r) != nil:
		http.Error(w, "another site cannot log you out", http.StatusForbidden)
	default:
		f.forgetRounds(w, r)
		return true
	}
	return false
}

// Logout ends the request's session, and reports whether the provider should hear of
// that next. If not, it has answered.
func (f *Flow) Logout(w http.ResponseWriter, r *http.Request) bool {
	err := f.Manager.Logout(r.Context())
	if err == nil {
		return true
	}
	// After these the cookies are gone, and the provider can only end more.
	for _, passable := range []error{reseal.ErrNotShared, reseal.ErrUnknownKey, reseal.ErrAddress, reseal.ErrChannel, reseal.ErrDevice, reseal.ErrUnavailable} {
		if errors.Is(err, passable) && !errors.Is(err, reseal.ErrHeadersSent) {
			f.Log.Log(slog.LevelWarn, "reseal: a logout may not hold on every node", slog.String("error", err.Error()))
			return true
		}
	}
	f.FailLogout(w, r, err)
	return false
}

// FailLogout is [Flow.Fail] for a logout that the provider has not confirmed, or a
// logout message that is refused.
func (f *Flow) FailLogout(w http.ResponseWriter, r *http.Request, err error) {
	f.Log.Log(slog.LevelWarn, "reseal: a single logout failed", slog.String("error", err.Error()))
	if w.Header().Set("Cache-Control", "no-store"); f.OnError != nil {
		f.OnError(w, r, err)
		return
	}
	status := http.StatusBadGateway
	if errors.Is(err, ErrBadAnswer) {
		status = http.StatusBadRequest
	} else if errors.Is(err, reseal.ErrUnavailable) {
		status = http.StatusServiceUnavailable
	}
	f.Show(w, status, Page{
		Title: "Logout is incomplete", Text: "You may still be logged in, here or at the identity provider. Close your browser to be safe.",
		Links: []Choice{{Title: "Continue", URL: "/"}},
	})
}
