package demoprovider

import (
	"crypto/rand"
	"html/template"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

var pages = template.Must(template.New("").Parse(`{{define "login"}}<!doctype html><meta charset="utf-8"><title>Demo provider</title>
<body style="font: 1rem/1.5 system-ui; max-width: 26rem; margin: 18vh auto">
<h1>Demo provider</h1><p>{{if .}}Pretend that you have shown a second factor.{{else}}Any name will do.{{end}}</p>
<form method="post"><label>Name <input name="user" value="user1" required maxlength="64" autofocus></label>
<button id="login">Log in</button> <button id="cancel" name="cancel" value="1" formnovalidate>Cancel</button></form>{{end}}
{{define "post"}}<!doctype html><title>Demo provider</title><form method="post" action="{{.Action}}">
{{range $name, $values := .Fields}}<input type="hidden" name="{{$name}}" value="{{index $values 0}}">
{{end}}<button>Continue</button></form><script>document.forms[0].submit()</script>{{end}}`))

// cookieName has the port, since a browser shares cookies among a host's ports.
func (p *Provider) cookieName() string {
	return "demo-provider-" + p.Issuer[strings.LastIndexByte(p.Issuer, ':')+1:]
}

// current returns the browser's login, or nil. The caller holds the mutex.
func (p *Provider) current(r *http.Request) *login {
	if c, err := r.Cookie(p.cookieName()); err == nil {
		return p.sessions[c.Value]
	}
	return nil
}

func (p *Provider) authorize(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	if query.Get("client_id") != ClientID || query.Get("redirect_uri") != p.RedirectURI || query.Get("code_challenge_method") != "S256" {
		http.Error(w, "the client or its redirect_uri is unknown, or it does not use PKCE", http.StatusBadRequest)
		return
	}
	user, cancelled, strong := r.PostFormValue("user"), r.PostForm.Has("cancel"), query.Get("acr_values") == SecondFactor
	answer := url.Values{"state": {query.Get("state")}, "iss": {p.Issuer}}
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.current(r)
	maxAge, anyAge := strconv.Atoi(query.Get("max_age"))
	switch {
	case cancelled:
		answer.Set("error", "access_denied")
		answer.Set("error_description", "The user has cancelled the login.")
	case user != "" && len(user) <= 64:
		if l == nil || l.user != user {
			l = &login{user: user, sid: rand.Text()}
			http.SetCookie(w, &http.Cookie{Name: p.cookieName(), Value: add(p.sessions, l), Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
		}
		if l.acr, l.at = Password, p.Now(); strong {
			l.acr = SecondFactor
		}
	case l == nil || strong && l.acr != SecondFactor || anyAge == nil && p.Now().Sub(l.at) >= time.Duration(maxAge)*time.Second:
		_ = pages.ExecuteTemplate(w, "login", strong)
		return
	}
	if !cancelled {
		g := &grant{login: *l, nonce: query.Get("nonce"), challenge: query.Get("code_challenge")}
		g.next = add(p.grants, g)
		answer.Set("code", g.next)
	}
	if query.Get("response_mode") == "form_post" {
		_ = pages.ExecuteTemplate(w, "post", struct {
			Action string
			Fields url.Values
		}{p.RedirectURI, answer})
		return
	}
	http.Redirect(w, r, p.RedirectURI+"?"+answer.Encode(), http.StatusSeeOther)
}

// logout ends the browser's login and its grants, and tells the client.
func (p *Provider) logout(w http.ResponseWriter, r *http.Request) {
	var ended login
	p.mu.Lock()
	if c, err := r.Cookie(p.cookieName()); err == nil && p.sessions[c.Value] != nil {
		ended = *p.sessions[c.Value]
		delete(p.sessions, c.Value)
		for _, g := range p.grants {
			g.revoked = g.revoked || g.sid == ended.sid
		}
	}
	p.mu.Unlock()
	if ended.sid != "" && p.BackChannel != "" {
		events := object{"http://schemas.openid.net/event/backchannel-logout": raw(object{})}
		token := p.sign(ended, object{"jti": raw(rand.Text()), "events": raw(events)}, nil)
		client := http.Client{Timeout: 5 * time.Second}
		if response, err := client.PostForm(p.BackChannel, url.Values{"logout_token": {token}}); err == nil { //nolint:noctx // it has a timeout
			_ = response.Body.Close()
		}
	}
	http.Redirect(w, r, p.AfterLogout, http.StatusSeeOther)
}
