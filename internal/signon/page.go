package signon

import (
	"crypto/sha256"
	_ "embed" // for the page
	"encoding/base64"
	"html/template"
	"net/http"
)

// A field named "submit" would hide the form's own method.
const submitScript = "HTMLFormElement.prototype.submit.call(document.forms[0])"

var (
	//go:embed page.html
	pageText string
	//go:embed page.css
	pageStyle string

	pageTemplate = template.Must(template.New("").Funcs(template.FuncMap{
		"style":  func() template.CSS { return template.CSS(pageStyle) },
		"script": func() template.JS { return submitScript },
	}).Parse(pageText))
	pagePolicy = "default-src 'none'; base-uri 'none'; style-src " + hashSource(pageStyle) + "; script-src " + hashSource(submitScript)
)

func hashSource(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// A Page is one of the plain pages on the way.
type Page struct {
	Title, Text, Detail string
	Links               []Choice
	NewTab              bool

	// A form, if there is an action.
	Action, Button string
	Fields         []field
	Automatic      bool
}

// Show answers with a page.
func (f *Flow) Show(w http.ResponseWriter, status int, p Page) {
	policy := pagePolicy
	if !f.embedded() {
		policy += "; frame-ancestors 'self'"
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("Content-Security-Policy", policy)
	h.Set("Referrer-Policy", "strict-origin") // The URL may hold a code. With no-referrer, a form's Origin would be null.
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = pageTemplate.Execute(w, p) // It fails only if the client has gone.
}
