// Node is the application that the tests of limits and the soak run. Its one
// argument is [wire.Settings], as JSON. It lets anyone log in as anyone.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"log/slog"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/limits/wire"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

type node struct {
	m *reseal.Manager
	// The ring's clock is apart, so that a key can activate while no session ages.
	sessionClock, keyClock clock
	log                    countedLog
}

// A clock is the real one, plus what a test has added.
type clock struct{ ahead atomic.Int64 }

func (c *clock) now() time.Time { return time.Now().Add(time.Duration(c.ahead.Load())) }

func (c *clock) advance(r *http.Request) (string, error) {
	d, err := time.ParseDuration(r.FormValue("by"))
	c.ahead.Add(int64(d))
	return "", err
}

type countedLog struct{ bytes atomic.Int64 }

func (l *countedLog) Write(line []byte) (int, error) {
	l.bytes.Add(int64(len(line)))
	return os.Stderr.Write(line)
}

func main() { log.Fatal(run()) }

func run() error {
	var s wire.Settings
	if len(os.Args) != 2 || json.Unmarshal([]byte(os.Args[1]), &s) != nil || s.Addr == "" {
		return errors.New("usage: node SETTINGS")
	}
	n := new(node)
	logger := slog.New(slog.NewTextHandler(&n.log, nil))
	ring, err := keys.Watch(s.KeyFile, keys.WithClock(n.keyClock.now), keys.WithLogger(logger))
	if err != nil {
		return err
	}
	c := reseal.Config{
		Keys: ring, PersistedAttributes: []string{"*"}, CacheSize: s.CacheSize, MaxRevocations: s.MaxRevocations,
		Sharing: reseal.Sharing{Timeout: 30 * time.Second}, // for a loaded machine
		Now:     n.sessionClock.now, Logger: logger,
	}
	if s.Share != "" {
		backEnd, _, err := shareurl.Open(context.Background(), s.Share, ring)
		if err != nil {
			return err
		}
		if s.Storage {
			c.Storage.Store = backEnd.(store.Sessions)
		} else {
			c.Sharing.Stores = []store.Revocations{backEnd}
		}
	}
	if n.m, err = reseal.New(c); err != nil {
		return err
	}
	return http.ListenAndServe(s.Addr, n.m.Middleware(n.routes()))
}
