package main

import (
	_ "embed"
	"html/template"
	"log/slog"
	"net/http"

	"github.com/reseal-go/reseal"
)

//go:embed page.html
var pageSource string

var pages = template.Must(template.New("").Parse(pageSource))

func (a *app) page(w http.ResponseWriter, r *http.Request) {
	session, err := a.sessions.Session(r.Context())
	w.Header().Set("Cache-Control", "no-store")
	err = pages.ExecuteTemplate(w, "home", struct {
		Node    string
		Session *reseal.Session
		Reason  string
	}{a.name, session, reseal.Reason(err)})
	if err != nil {
		slog.Warn("write the page", "error", err)
	}
}
