package oidc

import (
	"cmp"
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	gooidc "github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/signon"
)

// begin sends the browser to the authorization endpoint.
func (c *client) begin(w http.ResponseWriter, r *http.Request, l *signon.Login) error {
	d, err := c.discover(r.Context())
	if err != nil {
		return err
	}
	options := []oauth2.AuthCodeOption{gooidc.Nonce(l.Secret("nonce")), oauth2.S256ChallengeOption(l.Secret("verifier"))}
	set := func(name, value string) {
		if value != "" {
			options = append(options, oauth2.SetAuthURLParam(name, value))
		}
	}
	for name, value := range c.Parameters {
		set(name, value)
	}
	set("login_hint", l.Hint)
	set("acr_values", strings.Join(l.Acceptable(c.Levels), " "))
	if c.FormPost {
		set("response_mode", "form_post")
	}
	if l.Fresh {
		set("prompt", "login")
		set("max_age", "0")
	} else if l.MaxAge > 0 {
		set("max_age", strconv.Itoa(int(l.MaxAge/time.Second)))
	}
	signon.Redirect(w, d.oauth.AuthCodeURL(l.State, options...))
	return nil
}

func (c *client) callback(w http.ResponseWriter, r *http.Request) {
	flow := c.rp.flow
	if !flow.ParseAnswer(w, r) {
		return
	}
	state := r.Form.Get("state")
	switch l := flow.Pending(w, r, state); {
	case l == nil && flow.Bounce(w, r):
	case l == nil:
		flow.Restart(w, r, c.Name, state)
	default:
		if id, err := c.authenticate(r, l); err != nil {
			flow.Abort(w, r, l, err)
		} else {
			// Under an alias, another subject at the provider may be the same one here.
			flow.Finish(w, r, l, id, func(s *reseal.Session) bool { return slices.Equal(s.Note(aliasNote), id.Notes[aliasNote]) })
		}
	}
}

// aliasNote holds the sub of a session whose subject is another.
const aliasNote = "oidc.sub"

// authenticate returns whom the provider's answer to a login names.
func (c *client) authenticate(r *http.Request, l *signon.Login) (id reseal.Identity, _ error) {
	d, err := c.discover(r.Context())
	switch answer := r.Form; {
	case err != nil:
		return id, err
	case l.Provider() != c.Name:
		return id, signon.BadAnswer("it came to another provider's redirect_uri")
	case len(answer["code"]) > 1 || len(answer["iss"]) > 1 || len(answer["state"]) > 1:
		return id, signon.BadAnswer("it repeats a parameter")
	case (answer.Has("iss") || d.SendsIssuer) && answer.Get("iss") != c.Issuer:
		return id, signon.BadAnswer("its iss is missing, or is not the provider's issuer")
	case answer.Has("error"):
		return id, signon.NewProviderError(answer.Get("error"), answer.Get("error_description"))
	case answer.Get("code") == "":
		return id, signon.BadAnswer("it has no code")
	}
	asked := c.rp.m.Now()
	token, err := d.oauth.Exchange(d.tokenContext(r.Context()), r.Form.Get("code"), oauth2.VerifierOption(l.Secret("verifier")))
	if err != nil {
		return id, explainTokenError(err, r.Form.Get("code"), l.Secret("verifier"), c.ClientSecret)
	}
	rawIDToken, _ := token.Extra("id_token").(string)
	login := Login{Provider: c.Name, Token: &oauth2.Token{AccessToken: token.AccessToken, TokenType: token.TokenType, Expiry: token.Expiry}}
	if id, login.Claims, err = c.verify(r.Context(), d, rawIDToken, token.AccessToken, l.Secret("nonce")); err != nil {
		return id, err
	}
	subject := id.Subject
	if !c.UserInfo {
		login.addUserInfo = func(ctx context.Context) error { return c.addUserInfo(ctx, d, login, subject) }
	} else if err := c.addUserInfo(r.Context(), d, login, subject); err != nil {
		return id, err
	}
	if err := c.describe(r, login, &id); err != nil {
		return id, err
	}
	if c.rp.config.KeepIDToken {
		id.Notes[idTokenNote] = []string{pack(rawIDToken)}
	}
	if c.rp.config.KeepTokens {
		id.Notes[tokensNote], id.Notes[revokedNote] = []string{newGrant().next(token, asked).encode()}, nil
	}
	return id, nil
}

func (c *client) verify(ctx context.Context, d *discovery, raw, accessToken, nonce string) (id reseal.Identity, claims Claims, _ error) {
	if raw == "" {
		return id, nil, signon.BadAnswer("it has no ID token")
	}
	token, err := d.verifier.Verify(ctx, raw)
	if err != nil && strings.HasPrefix(err.Error(), "failed to verify signature: fetching keys") {
		return id, nil, fmt.Errorf("%w: its keys cannot be fetched", ErrProviderDown)
	} else if err != nil {
		return id, nil, fmt.Errorf("%w: %.200q", ErrBadAnswer, err.Error())
	}
	if id, err = Identity(token); err != nil || token.Claims(&claims) != nil {
		return id, nil, fmt.Errorf("%w: %w", ErrBadAnswer, cmp.Or(err, errClaims))
	}
	azp, _ := claims.text("azp")
	stranger := func(audience string) bool {
		return audience != c.ClientID && !slices.Contains(c.BackChannel.TrustedAudiences, audience)
	}
	switch {
	case subtle.ConstantTimeCompare([]byte(token.Nonce), []byte(nonce)) != 1:
		err = signon.BadAnswer("the ID token is from another login")
	case azp != c.ClientID && (!claims.absent("azp") || slices.ContainsFunc(token.Audience, stranger)):
		err = signon.BadAnswer("the ID token is for another client too")
	case token.AccessTokenHash != "" && token.VerifyAccessToken(accessToken) != nil:
		err = signon.BadAnswer("the access token is not the ID token's")
	}
	return id, claims, err
}

func (c *client) addUserInfo(ctx context.Context, d *discovery, login Login, subject string) error {
	var more Claims
	info, err := d.UserInfo(gooidc.ClientContext(ctx, c.http), oauth2.StaticTokenSource(login.Token))
	switch {
	case err != nil || info.Claims(&more) != nil: // The error may quote the token.
		return fmt.Errorf("%w: its UserInfo endpoint is missing, or gave no claims", ErrProviderDown)
	case info.Subject != subject:
		return signon.BadAnswer("the UserInfo is about another user")
	}
	// The flag speaks only for the address beside it.
	if own := login.Claims.Get("email"); own == "" {
		delete(login.Claims, "email_verified")
	} else if own != more.Get("email") {
		delete(more, "email_verified")
	}
	maps.DeleteFunc(more, func(name string, _ json.RawMessage) bool { return !login.Claims.absent(name) })
	maps.Copy(login.Claims, more)
	return nil
}

// describe completes an identity, and lets the application have its say.
func (c *client) describe(r *http.Request, login Login, id *reseal.Identity) error {
	id.Level, id.Notes, login.Elsewhere = c.Levels[id.AuthnContext], map[string][]string{}, login.Claims.elsewhere()
	var elsewhere []string
	for _, name := range c.rp.config.Claims {
		if values := login.Claims.Values(name); values != nil {
			id.Attributes[name] = values
		} else if root, _, _ := strings.Cut(name, "."); slices.Contains(login.Elsewhere, name) || slices.Contains(login.Elsewhere, root) {
			elsewhere = append(elsewhere, name)
		}
	}
	given := *id
	if hook := c.rp.config.OnLogin; hook != nil {
		if err := hook(r, login, id); err != nil {
			return err
		}
	}
	if id.Issuer != given.Issuer || id.SessionIndex != given.SessionIndex {
		return errors.New("oidc: Config.OnLogin has changed the Issuer or SessionIndex, by which a logout finds the session")
	}
	for _, name := range elsewhere {
		if _, fetched := id.Attributes[name]; !fetched {
			return fmt.Errorf("%w: %q; have it send fewer values, or fetch them in Config.OnLogin", ErrClaimElsewhere, name)
		}
	}
	notes := map[string][]string{} // The hook's map may be one that it uses again.
	if maps.Copy(notes, id.Notes); id.Subject != given.Subject {
		id.Alias, notes[aliasNote] = given.Subject, []string{given.Subject}
	}
	id.Notes = notes
	return nil
}
