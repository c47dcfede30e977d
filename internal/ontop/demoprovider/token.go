package demoprovider

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strings"
	"time"
)

// A grant is what one code has led to.
type grant struct {
	login
	nonce, challenge string

	next    string // the code or refresh token that has not been spent
	access  string
	expires time.Time
	revoked bool
}

func (p *Provider) token(w http.ResponseWriter, r *http.Request) {
	if id, secret, _ := r.BasicAuth(); id != ClientID || secret != ClientSecret {
		send(w, http.StatusUnauthorized, object{"error": raw("invalid_client")})
		return
	}
	presented, refreshing := r.PostFormValue("code"), r.PostFormValue("grant_type") == "refresh_token"
	proof := sha256.Sum256([]byte(r.PostFormValue("code_verifier")))
	p.mu.Lock()
	defer p.mu.Unlock()
	if refreshing {
		presented = r.PostFormValue("refresh_token")
		p.refreshes++
	}
	g := p.grants[presented]
	if g != nil && (g.next != presented || refreshing != (g.access != "") || !refreshing && base64.RawURLEncoding.EncodeToString(proof[:]) != g.challenge) {
		g.revoked = true
	}
	if g == nil || g.revoked {
		send(w, http.StatusBadRequest, object{"error": raw("invalid_grant")})
		return
	}
	g.next, g.access, g.expires = add(p.grants, g), add(p.grants, g), p.Now().Add(p.TokenLife)
	send(w, http.StatusOK, object{
		"token_type": raw("Bearer"), "access_token": raw(g.access), "refresh_token": raw(g.next), "expires_in": raw(int64(p.TokenLife / time.Second)),
		"id_token": raw(p.sign(g.login, object{
			"nonce": raw(g.nonce), "acr": raw(g.acr), "auth_time": raw(g.at.Unix()),
			"email": raw(g.user + "@example.org"), "email_verified": raw(true), "groups": raw([]string{"staff"}),
		}, p.Edit)),
	})
}

func (p *Provider) userInfo(w http.ResponseWriter, r *http.Request) {
	token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	p.mu.Lock()
	defer p.mu.Unlock()
	if g := p.grants[token]; g != nil && g.access == token && !g.revoked && p.Now().Before(g.expires) {
		claims := object{"sub": raw(g.user), "name": raw("Demo " + g.user)}
		if p.EditUserInfo != nil {
			p.EditUserInfo(claims)
		}
		send(w, http.StatusOK, claims)
	} else {
		send(w, http.StatusUnauthorized, object{"error": raw("invalid_token")})
	}
}
