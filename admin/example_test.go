package admin_test

import (
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/admin"
	"github.com/reseal-go/reseal/resealtest"
)

// Operators may do anything, and other users may manage their own sessions.
func ExampleNew() {
	c := resealtest.NewCluster(1, reseal.Config{})
	defer c.Close()
	m := c.Node(0) // or any Manager

	h, err := admin.New(m, func(r *http.Request, op admin.Operation) error {
		if s, err := m.Session(r.Context()); err == nil && slices.Contains(s.Values("roles"), "operator") {
			return nil
		}
		return admin.OwnSessions(m)(r, op)
	})
	if err != nil {
		log.Panic(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/admin/", h)
	app := m.Middleware(mux)

	for _, caller := range []reseal.Identity{
		{Subject: "user2"},
		{Subject: "user3", Attributes: map[string][]string{"roles": {"operator"}}},
	} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodDelete, "/admin/sessions?issuer=&subject=user1", nil)
		app.ServeHTTP(w, resealtest.LoggedIn(m, r, caller))
		fmt.Print(w.Code, " ", w.Body)
	}
	// Output:
	// 403 {"error":"forbidden","message":"the request is not allowed"}
	// 200 {"reach":"node","message":"the logout holds only on this node, which has no back end to share it"}
}

// A user logs out everywhere.
func ExampleOwnSessions() {
	c := resealtest.NewCluster(1, reseal.Config{})
	defer c.Close()
	h, err := admin.New(c.Node(0), admin.OwnSessions(c.Node(0)))
	laptop, phone, id := c.NewBrowser(), c.NewBrowser(), reseal.Identity{Subject: "user1"}
	if err := errors.Join(err, laptop.Login(0, id), phone.Login(0, id)); err != nil {
		log.Panic(err)
	}

	c.Serve(0, laptop.NewRequest(http.MethodDelete, "/account/sessions", nil), h)
	_, err = phone.Session(0)
	fmt.Println(reseal.Reason(err))
	// Output: revoked
}
