package resealtest_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
)

func ExampleLoggedIn() {
	c := resealtest.NewCluster(1, reseal.Config{})
	defer c.Close()
	m := c.Node(0) // or any Manager
	app := m.Middleware(m.Require(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "welcome") })))

	w := httptest.NewRecorder()
	app.ServeHTTP(w, resealtest.LoggedIn(m, httptest.NewRequest(http.MethodGet, "/", nil), reseal.Identity{Subject: "user1"}))
	fmt.Println(w.Code, w.Body)
	// Output: 200 welcome
}

func ExampleNewCluster() {
	c := resealtest.NewCluster(2, reseal.Config{})
	defer c.Close()
	b := c.NewBrowser()
	fmt.Println(b.Login(0, reseal.Identity{Subject: "user1"}))

	c.Advance(2 * time.Hour)
	_, err := b.Session(1)
	fmt.Println(reseal.Reason(err))
	// Output:
	// <nil>
	// idle
}
