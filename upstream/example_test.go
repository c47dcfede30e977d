package upstream_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/resealtest"
	"github.com/reseal-go/reseal/upstream"
)

// The backend's cookie never reaches the browser, yet every node has it.
func Example() {
	wiki := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Printf("backend: %s, user %q, cookies %q\n", r.URL.Path, r.Header.Get("X-User"), r.Header.Get("Cookie"))
		http.SetCookie(w, &http.Cookie{Name: "JSESSIONID", Value: "42"})
	}))
	defer wiki.Close()

	proxy, err := upstream.New(upstream.Config{
		Name:     "wiki",
		Backends: []string{wiki.URL},
		Headers:  map[string]upstream.Source{"X-User": upstream.Subject},
		Logout:   upstream.Logout{Path: "/logout"},
	})
	if err != nil {
		panic(err)
	}
	cluster := resealtest.NewCluster(2, reseal.Config{OnEvent: proxy.OnEvent})

	browser := cluster.NewBrowser()
	if err := browser.Login(0, reseal.Identity{Subject: "user1"}); err != nil {
		panic(err)
	}
	for node := range 2 {
		m := cluster.Node(node)
		w := browser.Get(node, "/page", m.Require(proxy.Handler(m)))
		fmt.Println("browser got JSESSIONID:", strings.Contains(fmt.Sprint(w.Header()), "JSESSIONID"))
	}
	if err := browser.Logout(1); err != nil {
		panic(err)
	}

	cluster.Close()
	if err := proxy.Close(); err != nil {
		panic(err)
	}
	// Output:
	// backend: /page, user "user1", cookies ""
	// browser got JSESSIONID: false
	// backend: /page, user "user1", cookies "JSESSIONID=42"
	// browser got JSESSIONID: false
	// backend: /logout, user "user1", cookies "JSESSIONID=42"
}
