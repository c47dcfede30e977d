package oidc

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"log/slog"
	"mime"
	"net/http"

	gooidc "github.com/coreos/go-oidc/v3/oidc"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
)

// maxBody bounds a logout request.
const maxBody = 64 << 10

var (
	errUnshared     = errors.New("the logout has not reached every node; send the token again")
	errUndiscovered = errors.New("the provider's metadata cannot be fetched; send the token again")
)

// BackChannelLogout returns the handler for the client's backchannel_logout_uri.
// It needs no middleware, and must be exempt from CSRF checks. Use one handler for
// each provider and client.
//
// A token with a sid ends the sessions that have it. If it has a sub too, it ends
// only that subject's, and also those without a sid. A token without a sid ends all
// sessions of its sub. A login that the token has overtaken is refused. The node need not have seen them; the other nodes
// learn of it through [reseal.Sharing].
//
// The answer is 200, or 400 with a JSON error, or 405 for any method but POST. The
// error is "temporarily_unavailable" if the same token should be sent again, as
// after [reseal.ErrNotShared]. A body may have up to 64 KiB.
func BackChannelLogout(m *reseal.Manager, c LogoutConfig) (http.Handler, error) {
	if m == nil {
		return nil, errors.New("oidc: BackChannelLogout needs a Manager")
	}
	if err := c.resolve(); err != nil {
		return nil, err
	}
	return &logoutHandler{
		LogoutConfig: c,
		manager:      m,
		// The verifier checks the signature and the issuer; validate checks the rest.
		verifier: c.Provider.Verifier(&gooidc.Config{SupportedSigningAlgs: c.Algorithms, SkipClientIDCheck: true, SkipExpiryCheck: true}),
		seen:     replayTable{limit: c.MaxTokens},
		log:      ratelog.New(c.Logger, m.Now),
	}, nil
}

type logoutHandler struct {
	LogoutConfig
	manager  *reseal.Manager
	verifier *gooidc.IDTokenVerifier
	seen     replayTable
	log      *ratelog.Logger
}

func (h *logoutHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, http.StatusText(http.StatusMethodNotAllowed), http.StatusMethodNotAllowed)
		return
	}
	var token logoutToken
	raw, err := readToken(w, r)
	if err == nil {
		token, err = h.validate(r.Context(), raw)
	}
	if err == nil {
		err = h.serve(r.Context(), token)
	}
	if err != nil {
		refuseLogout(w, h.log, err)
		return
	}
	w.WriteHeader(http.StatusOK)
}

// readToken takes the token from the body alone: one in the URL would be logged.
func readToken(w http.ResponseWriter, r *http.Request) (string, error) {
	if media, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); media != "application/x-www-form-urlencoded" {
		return "", errors.New("the body is not application/x-www-form-urlencoded")
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxBody)
	err := r.ParseForm() // does nothing if a framework has done it
	tokens := r.PostForm["logout_token"]
	if err != nil || len(tokens) != 1 || len(tokens[0]) > maxBody {
		return "", errors.New("the body is not a form of up to 64 KiB with one logout_token")
	}
	return tokens[0], nil
}

// serve logs out for a valid token, unless it is a replay.
func (h *logoutHandler) serve(ctx context.Context, t logoutToken) error {
	retry, err := h.seen.claim(t, h.manager.Now())
	if errors.Is(err, errFull) && t.sid != "" {
		// It may be a replay, and so is refused. But for a sid that would do little
		// harm, whereas a session that goes on would do much.
		_ = h.logout(ctx, t, false)
	}
	if err != nil {
		return err
	}
	if err := h.logout(ctx, t, retry); err != nil {
		h.seen.release(t.id)
		h.log.Log(slog.LevelError, "reseal: a back-channel logout was not shared", slog.String("error", err.Error()))
		return errUnshared
	}
	return nil
}

func (h *logoutHandler) logout(ctx context.Context, t logoutToken, retry bool) error {
	if retry {
		// The first records are still queued, and others would end the logins made
		// since. Ending a session that does not exist only waits for the queue.
		return h.manager.LogoutSession(ctx, t.issuer, t.subject, hex.EncodeToString(t.id[:]))
	}
	return h.manager.LogoutByProvider(ctx, reseal.ProviderLogout{
		Issuer: t.issuer, Subject: t.subject, SessionIndexes: []string{t.sid}, IssuedAt: t.issued, ByAlias: h.byAlias,
	})
}

// refuseLogout answers 400, as section 2.8 demands of a failed logout too. The texts of
// the errors are a fixed set, and so can be the log's topics.
func refuseLogout(w http.ResponseWriter, log *ratelog.Logger, err error) {
	code := "invalid_request"
	if errors.Is(err, errFull) || errors.Is(err, errUnshared) || errors.Is(err, errUndiscovered) {
		code = "temporarily_unavailable"
	}
	log.Log(slog.LevelWarn, "reseal: refused a back-channel logout: "+err.Error())
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusBadRequest)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": code, "error_description": err.Error()})
}
