package oidc_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http/httptest"
	"time"

	gooidc "github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/resealtest"
)

// exampleProvider returns a provider on loopback, and a function that has it sign
// some claims for the client "app".
func exampleProvider() (server *httptest.Server, sign func(claims string) string) {
	public, private, _ := ed25519.GenerateKey(nil)
	keys := &oidctest.Server{
		PublicKeys: []oidctest.PublicKey{{PublicKey: public, KeyID: "1", Algorithm: gooidc.EdDSA}},
		Algorithms: []string{gooidc.EdDSA},
	}
	server = httptest.NewServer(keys)
	keys.SetIssuer(server.URL)
	return server, func(claims string) string {
		now := time.Now().Unix()
		return oidctest.SignIDToken(private, "1", gooidc.EdDSA, fmt.Sprintf(`{"iss":%q,"aud":"app","iat":%d,"exp":%d,%s}`, server.URL, now, now+120, claims))
	}
}

func ExampleIdentity() {
	server, sign := exampleProvider()
	defer server.Close()
	ctx := context.Background()
	verifier := must(gooidc.NewProvider(ctx, server.URL)).Verifier(&gooidc.Config{ClientID: "app"})

	token := must(verifier.Verify(ctx, sign(`"sub":"user1","sid":"s1","groups":["staff","admins"],"account":9007199254740993`)))
	id := must(oidc.Identity(token, "groups", "account")) // pass it to Manager.Login
	fmt.Println(id.Subject, id.SessionIndex, id.Attributes)
	// Output: user1 s1 map[account:[9007199254740993] groups:[staff admins]]
}

func ExampleBackChannelLogout() {
	server, sign := exampleProvider()
	defer server.Close()
	c := resealtest.NewCluster(1, reseal.Config{})
	defer c.Close()
	b := c.NewBrowser()
	fmt.Println(b.Login(0, reseal.Identity{Issuer: server.URL, Subject: "user1", SessionIndex: "s1"}))

	provider := must(gooidc.NewProvider(context.Background(), server.URL))
	handler := must(oidc.BackChannelLogout(c.Node(0), oidc.LogoutConfig{Provider: provider, ClientID: "app", Logger: silent}))

	token := sign(`"jti":"t1","sid":"s1","events":{"http://schemas.openid.net/event/backchannel-logout":{}}`)
	fmt.Println(post(handler, token).Code)
	_, err := b.Session(0)
	fmt.Println(reseal.Reason(err))
	fmt.Print(post(handler, token).Body)
	// Output:
	// <nil>
	// 200
	// revoked
	// {"error":"invalid_request","error_description":"the token was received before"}
}
