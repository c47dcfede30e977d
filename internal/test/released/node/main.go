// Node is a Manager behind routes for the tests of package released. It must compile
// against every release too, apart from the files that say otherwise.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/released/node/api"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

// clock is the node's time, in Unix milliseconds.
var clock atomic.Int64

// options let a build turn on what an earlier release lacks.
var options []func(*reseal.Config, api.Settings)

// main never closes the Manager: the tests end a node as a crash would.
func main() {
	var start api.Start
	if len(os.Args) != 2 || json.Unmarshal([]byte(os.Args[1]), &start) != nil {
		log.Fatal("the one argument is an api.Start in JSON")
	}
	clock.Store(start.Now.UnixMilli())
	m, err := newManager(start)
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	for name, route := range routes {
		mux.Handle("POST "+api.Prefix+"/"+name, handler(m, route))
	}
	log.Fatal(http.ListenAndServe(start.Addr, m.Middleware(mux)))
}

func newManager(start api.Start) (*reseal.Manager, error) {
	ring, err := keys.Watch(start.KeyFile)
	if err != nil {
		return nil, err
	}
	s := start.Settings
	config := reseal.Config{
		Keys: ring, Now: func() time.Time { return time.UnixMilli(clock.Load()) },
		Cookie: s.Cookie, Limit: s.Limit, Remember: s.Remember, Anonymous: s.Anonymous, DisableRecovery: s.DisableRecovery,
	}
	config.Cookie.PlainHTTP = !s.BindDevices
	for _, option := range options {
		option(&config, s)
	}
	if !s.DisableRecovery {
		config.PersistedAttributes = []string{"mail", "team", "groups", "cart"}
	}
	if start.BackEnd == "" {
		return reseal.New(config)
	}
	backEnd, _, err := shareurl.Open(context.Background(), start.BackEnd, ring)
	if err != nil {
		return nil, err
	}
	config.Sharing.Timeout = 30 * time.Second // A loaded machine is not an outage.
	if !s.Storage {
		config.Sharing.Stores = []store.Revocations{backEnd}
		return reseal.New(config)
	}
	db, ok := backEnd.(store.Sessions)
	if !ok {
		return nil, errors.New("the setting Storage needs a database")
	}
	config.Storage = reseal.Storage{Store: db, WriteBehind: s.WriteBehind, Reread: s.Reread}
	return reseal.New(config)
}

func handler(m *reseal.Manager, route route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		c := &call{m: m}
		if err := json.NewDecoder(r.Body).Decode(&c.Request); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		c.answer.Failure = failure(route(r.Context(), c))
		_ = json.NewEncoder(w).Encode(c.answer) // It fails only if the test has gone.
	}
}

func failure(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, reseal.ErrTooLarge):
		return api.TooLarge
	case errors.Is(err, reseal.ErrTooManySessions):
		return api.TooManySessions
	case reseal.Reason(err) != "":
		return reseal.Reason(err)
	}
	return err.Error()
}
