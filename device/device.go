package device

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/binding"
	"github.com/reseal-go/reseal/internal/core/respond"
	"github.com/reseal-go/reseal/sealer"
)

const (
	registerRoute = "register"
	refreshRoute  = "refresh"

	offerHeader      = "Secure-Session-Registration"
	responseHeader   = "Secure-Session-Response"
	challengeHeader  = "Secure-Session-Challenge"
	identifierHeader = "Sec-Secure-Session-Id"
	skippedHeader    = "Secure-Session-Skipped"

	farewellSuffix, farewellLife = "e", 24 * 60 * 60

	offerLife     = 2 * time.Minute
	challengeLife = time.Minute
)

// Credentials returns the [reseal.Device.Protocol] for Device Bound Session
// Credentials, as Chromium speaks them.
func Credentials() reseal.DeviceProtocol { return protocol{} }

type protocol struct{}

func (protocol) Start(n binding.Node, s binding.Settings) binding.Endpoint {
	return &endpoint{
		Node: n, Settings: s, spent: newLedger(),
		offers: n.Sealer("reseal device offer"), identifiers: n.Sealer("reseal device identifier"), challenges: n.Sealer("reseal device challenge"),
	}
}

// An endpoint is one node's side of the protocol.
//
// Its statuses are chosen for what they make the browser do. After a 400 or a 404 that
// drops its binding for good, so only what no browser sends gets one. Doubt gets 503.
type endpoint struct {
	binding.Node
	binding.Settings
	offers, identifiers, challenges *sealer.Sealer
	spent                           ledger
}

// Offer implements [binding.Endpoint].
func (e *endpoint) Offer(h http.Header, t binding.Ticket) {
	if challenge, err := e.sealOffer(t); err == nil { // or else the key has just left the ring
		h.Add(offerHeader, fmt.Sprintf(`(ES256 RS256);path=%q;challenge=%q`, e.Path+registerRoute, challenge))
		h.Add("Set-Cookie", e.farewell(-1))
	}
}

// End implements [binding.Endpoint]. A refresh without cookies may be a live session's,
// from another site, so a node that has not heard of the logout needs this sign of it.
func (e *endpoint) End(h http.Header) { h.Add("Set-Cookie", e.farewell(farewellLife)) }

func (e *endpoint) farewell(maxAge int) string {
	c := e.NewCookie(farewellSuffix)
	if c.MaxAge = maxAge; maxAge > 0 {
		c.Value = "1"
	}
	return c.String()
}

// ServeRoute implements [binding.Endpoint].
func (e *endpoint) ServeRoute(w http.ResponseWriter, r *http.Request, route string) {
	respond.ForbidCaching(w.Header())
	var err error
	switch {
	case route != registerRoute && route != refreshRoute:
		http.NotFound(w, r)
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, http.StatusText(http.StatusMethodNotAllowed), http.StatusMethodNotAllowed)
	case route == registerRoute:
		err = e.register(w, r)
	default:
		err = e.refresh(w, r)
	}
	if err == nil {
		return
	}
	status := http.StatusBadRequest
	if errors.Is(err, sealer.ErrUnknownKey) || errors.Is(err, binding.ErrContested) { // Another node may know better.
		status = http.StatusServiceUnavailable
	}
	e.Log.Log(slog.LevelWarn, "device: refused to "+route, slog.String("error", err.Error()))
	http.Error(w, http.StatusText(status), status)
}

var errSpent = errors.New("the proof was used before")

// register needs no cookies, which a browser keeps back after a login on another site.
func (e *endpoint) register(w http.ResponseWriter, r *http.Request) error {
	p, err := parseProof(header(r, responseHeader))
	if err != nil {
		return err
	}
	t, asked, err := e.openOffer(p.challenge)
	if err != nil {
		return err
	}
	k, err := p.ownKey()
	if err != nil {
		return err
	}
	c := credential{t, k}
	if err := p.verify(k); err != nil {
		return err
	}
	if err := e.Check(r, t, c.device()); err != nil {
		return err
	}
	if !e.spent.spend(p.challenge) {
		return errSpent
	}
	identifier, err := e.sealIdentifier(c)
	if err != nil {
		return err
	}
	return e.vouch(w, identifier, c, asked)
}

func (e *endpoint) refresh(w http.ResponseWriter, r *http.Request) error {
	identifier := header(r, identifierHeader)
	c, err := e.openIdentifier(identifier)
	if err == nil || errors.Is(err, sealer.ErrUnknownKey) { // Then any session that does open has taken its place.
		err = cmp.Or(e.Check(r, c.Ticket, c.device()), err)
	}
	if errors.Is(err, sealer.ErrExpired) || errors.Is(err, binding.ErrOver) || len(r.CookiesNamed(e.NewCookie(farewellSuffix).Name)) > 0 {
		return send(w, instructions{Identifier: identifier, Continue: new(false)})
	} else if err != nil {
		return err
	}
	if r.Header[responseHeader] == nil {
		return e.challenge(w, identifier, c)
	}
	p, err := parseProof(header(r, responseHeader))
	if err != nil {
		return err
	}
	asked, err := e.openChallenge(p.challenge, c)
	if err != nil { // A browser may have slept since, or have kept an old one.
		return e.challenge(w, identifier, c)
	}
	if err := p.verify(c.key); err != nil {
		return err
	}
	if !e.spent.spend(p.challenge) { // It may have missed the answer.
		return e.challenge(w, identifier, c)
	}
	return e.vouch(w, identifier, c, asked)
}

// header takes a value with or without the quotes that the specification has and Chromium omits.
func header(r *http.Request, name string) string { return strings.Trim(r.Header.Get(name), `"`) }

func (e *endpoint) challenge(w http.ResponseWriter, identifier string, c credential) error {
	challenge, err := e.sealChallenge(c)
	if err != nil {
		return err
	}
	w.Header().Set(challengeHeader, fmt.Sprintf(`%q;id=%q`, challenge, identifier))
	w.WriteHeader(http.StatusForbidden)
	return nil
}

// instructions tell the browser how to keep its binding, or to end it.
type instructions struct {
	Identifier string `json:"session_identifier"`
	Continue   *bool  `json:"continue,omitempty"`

	RefreshURL  string      `json:"refresh_url,omitempty"`
	Scope       *scope      `json:"scope,omitempty"`
	Credentials []ownCookie `json:"credentials,omitempty"`
	Initiators  []string    `json:"allowed_refresh_initiators,omitempty"`
}

type scope struct {
	IncludeSite bool `json:"include_site"`
}

type ownCookie struct {
	Type       string `json:"type"`
	Name       string `json:"name"`
	Attributes string `json:"attributes"`
}

// vouch dates the cookie from the challenge, so that a proof which is replayed on
// another node gains no time.
func (e *endpoint) vouch(w http.ResponseWriter, identifier string, c credential, asked time.Time) error {
	cookie := e.Vouch(c.Ticket, c.device(), asked)
	if cookie == nil {
		return sealer.ErrUnknownKey
	}
	http.SetCookie(w, cookie)
	cookie.MaxAge = 0
	_, attributes, _ := strings.Cut(cookie.String(), "; ")
	return send(w, instructions{
		Identifier: identifier, RefreshURL: e.Path + refreshRoute, Scope: &scope{}, Credentials: []ownCookie{{"cookie", cookie.Name, attributes}},
		Initiators: []string{"*"}, // Any site's link must find the session.
	})
}

func send(w http.ResponseWriter, i instructions) error {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_ = json.NewEncoder(w).Encode(i) // It fails only if the client has gone.
	return nil
}
