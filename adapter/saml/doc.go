// Package saml keeps the sessions of a crewjam/saml service provider in Reseal.
//
//	provider := resealsaml.Install(sp, sessions) // sp is a *samlsp.Middleware
//	mux.Handle("/saml/", sp)
//	mux.Handle("/private", sp.RequireAccount(page))
//	mux.HandleFunc("POST /logout", provider.StartLogout)
//	handler := sessions.Middleware(mux)
//
// RequireAccount, RequireAttribute, AttributeFromContext and QueryAttributes
// work as before. List the attributes that they need in
// reseal.Config.PersistedAttributes, or only the node of the login has them.
//
// # The session
//
// Its issuer is the identity provider's entity ID, and its subject and subject
// format are the NameID's. The note "saml.nameid" holds NameQualifier,
// SPNameQualifier and SPProvidedID, unless all are empty. The latest
// AuthnStatement gives the session index, the context and the time of
// authentication, and the earliest SessionNotOnOrAfter ends the session.
// Without an AuthnStatement that time is in 1970, and meets no Policy.MaxAge.
//
// An assertion without a NameID gets a random subject of the format "none".
// Single logout cannot name such a session.
//
// # Several nodes
//
// With reseal.Config.Sharing, a LogoutRequest that reaches one node, through the
// browser or by SOAP, ends the session on all. samlsp tracks pending requests in
// signed cookies, so give every node the same URL and keys. Its ReplayCache is
// per node unless you supply a shared one.
//
// SameSite=Strict withholds Reseal's cookies from the redirect that follows a
// login at another site, which starts the login again. Keep the default.
package saml
