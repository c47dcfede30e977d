package main

import (
	"net/http"

	"github.com/crewjam/saml"
	"github.com/crewjam/saml/samlsp"

	"github.com/reseal-go/reseal"
	resealsaml "github.com/reseal-go/reseal/adapter/saml"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

// app is one node of the service provider.
type app struct {
	http.Handler
	name     string
	sp       *samlsp.Middleware
	sessions *reseal.Manager
}

// newApp needs the same keys and options on every node: the service's URL, its
// key and certificate, and the identity provider's metadata.
func newApp(name string, ring *keys.Ring, logouts store.Revocations, options samlsp.Options) (*app, error) {
	options.SignLogout = true
	options.LogoutBindings = []string{saml.HTTPRedirectBinding, saml.HTTPPostBinding, saml.SOAPBinding}
	sp, err := samlsp.New(options)
	if err != nil {
		return nil, err
	}
	sessions, err := reseal.New(reseal.Config{
		Keys:                ring,
		PersistedAttributes: []string{"mail", "groups"},
		Sharing:             reseal.Sharing{Stores: []store.Revocations{logouts}},
		Cookie:              reseal.Cookie{PlainHTTP: options.URL.Scheme == "http"},
	})
	if err != nil {
		return nil, err
	}
	provider := resealsaml.Install(sp, sessions)

	a := &app{name: name, sp: sp, sessions: sessions}
	mux := http.NewServeMux()
	mux.Handle("/saml/", sp)
	mux.HandleFunc("GET /{$}", a.page)
	mux.Handle("GET /private", sp.RequireAccount(http.HandlerFunc(a.page)))
	mux.Handle("POST /logout", http.NewCrossOriginProtection().Handler(http.HandlerFunc(provider.StartLogout)))
	a.Handler = sessions.Middleware(mux)
	return a, nil
}
