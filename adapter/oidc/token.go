package oidc

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"
)

// keysTimeout bounds the wait for the provider's keys.
const keysTimeout = 10 * time.Second

// A logoutToken is what a valid token asks for.
type logoutToken struct {
	issuer, subject, sid string

	id       tokenID
	deadline time.Time // from then on it is refused for its age
}

// errVerify stands in for the errors of go-oidc, which quote the token.
var errVerify = errors.New("the token is not signed with a key that the provider serves, " +
	"or is not for this issuer and client, or has a nonce, or lacks jti, exp, the logout event, or both sub and sid")

// validate takes the steps of section 2.6 of the specification, but for the
// check against replay. Its errors quote nothing.
func (h *logoutHandler) validate(ctx context.Context, raw string) (t logoutToken, err error) {
	if h.Decrypt != nil {
		if raw, err = h.Decrypt(raw); err != nil {
			return t, errors.New("the token cannot be decrypted")
		}
	}
	if err := h.checkType(raw); err != nil {
		return t, err
	}
	ctx, cancel := context.WithTimeout(ctx, keysTimeout)
	defer cancel()
	verified, err := h.verifier.VerifyLogout(ctx, raw)
	var c claims
	if err != nil || verified.Claims(&c) != nil {
		return t, errVerify
	}
	if c.object("events").object(logoutEvent) == nil {
		return t, errors.New("the logout event is not a JSON object")
	}

	sub, errSub := c.text("sub")
	sid, errSID := c.text("sid")
	deadline, errTimes := h.checkTimes(c)
	if err := cmp.Or(errSub, errSID, errTimes, h.checkAudience(verified.Audience, c)); err != nil {
		return t, err
	}
	if sub == "" && sid == "" {
		return t, errors.New("the token has neither sub nor sid")
	}
	sum := sha256.Sum256([]byte(verified.TokenID))
	return logoutToken{issuer: verified.Issuer, subject: sub, sid: sid, id: tokenID(sum[:]), deadline: deadline}, nil
}

// checkType keeps out the provider's JWTs that are typed for another use.
func (h *logoutHandler) checkType(raw string) error {
	encoded, _, _ := strings.Cut(raw, ".")
	text, err := base64.RawURLEncoding.DecodeString(encoded)
	var header claims
	if err != nil || json.Unmarshal(text, &header) != nil || strings.Count(raw, ".") != 2 {
		return errors.New("the token is not a signed JWT; an encrypted one needs LogoutConfig.Decrypt")
	}
	typ, err := header.text("typ")
	typ = strings.TrimPrefix(strings.ToLower(typ), "application/")
	if typ == "logout+jwt" || !h.RequireType && err == nil && (typ == "" || typ == "jwt") {
		return nil
	}
	return errors.New("the token's typ is not logout+jwt")
}

// checkAudience adds what OpenID Connect Core asks of an ID token, and go-oidc
// leaves to its caller.
func (h *logoutHandler) checkAudience(audiences []string, c claims) error {
	for _, audience := range audiences {
		if audience != h.ClientID && !slices.Contains(h.TrustedAudiences, audience) {
			return errors.New("the token has an audience that is not in LogoutConfig.TrustedAudiences")
		}
	}
	if azp, _ := c.text("azp"); !c.absent("azp") && azp != h.ClientID {
		return errors.New("the token's azp is another client")
	}
	return nil
}

// checkTimes returns the time from which the token is too old.
func (h *logoutHandler) checkTimes(c claims) (deadline time.Time, err error) {
	iat, errIAT := c.date("iat")
	exp, errExp := c.date("exp")
	nbf, errNBF := c.date("nbf")
	if err := cmp.Or(errIAT, errExp, errNBF); err != nil {
		return deadline, err
	}
	now := h.manager.Now()
	earliest, latest := now.Add(-h.ClockSkew), now.Add(h.ClockSkew)
	switch {
	case iat.IsZero() || exp.IsZero():
		return deadline, errors.New("the token lacks iat or exp")
	case iat.After(latest) || nbf.After(latest):
		return deadline, errors.New("the token is from the future; check the clocks")
	case !exp.After(earliest):
		return deadline, errors.New("the token has expired")
	case !iat.Add(h.MaxAge).After(earliest):
		return deadline, errors.New("the token is older than LogoutConfig.MaxAge")
	}
	return slices.MinFunc([]time.Time{exp, iat.Add(h.MaxAge)}, time.Time.Compare).Add(h.ClockSkew), nil
}
