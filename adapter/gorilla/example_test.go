package gorilla_test

import (
	"fmt"
	"net/http"
	"time"

	"github.com/gorilla/securecookie"
	"github.com/gorilla/sessions"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/gorilla"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/resealtest"
)

func ExampleCodec() {
	store := sessions.NewCookieStore(hashKey, blockKey)
	before := must(save(store, ""))

	ring := must(keys.NewRing([]*keys.Key{keys.Generate("1")})) // or keys.Watch
	codec := must(gorilla.NewCodec(gorilla.CodecConfig{
		Keys: ring, Previous: store.Codecs, MaxAge: time.Duration(store.Options.MaxAge) * time.Second,
	}))
	store.Codecs = []securecookie.Codec{codec}
	after := must(save(store, before))
	fmt.Printf("%q %q\n", userIn(store, before), userIn(store, after))

	fmt.Println(ring.Replace([]*keys.Key{keys.Generate("2")}))
	fmt.Printf("%q\n", userIn(store, after))
	// Output:
	// "user1" "user1"
	// <nil>
	// ""
}

func ExampleMigration() {
	store := sessions.NewCookieStore(hashKey, blockKey)
	bridge := must(gorilla.NewBridge(gorilla.Migration[map[any]any]{
		Name: "session", Codecs: store.Codecs, MaxAge: 30 * 24 * time.Hour,
		Identity: func(_ *http.Request, values map[any]any) (reseal.Identity, error) {
			user, _ := values["user"].(string)
			return reseal.Identity{Subject: user}, nil
		},
	}))
	c := resealtest.NewCluster(1, reseal.Config{Bridge: bridge})
	defer c.Close()

	b := holding(c, must(save(store, "")))
	stolen := b.Copy()
	fmt.Println(must(b.Session(0)).Subject(), "has the old cookie:", hasOldCookie(b))
	fmt.Println(b.Logout(0))
	_, err := stolen.Session(0)
	fmt.Println(reseal.Reason(err))
	// Output:
	// user1 has the old cookie: false
	// <nil>
	// revoked
}
