// Example shows Reseal at work. With no arguments it starts three nodes behind
// a round-robin balancer and prints the URL of a page to try them on:
//
//	go run ./example
//
// With -node it runs one node over plain HTTP, for scripts and real balancers:
//
//	go run ./example -node 127.0.0.1:9001 -keys sealer.keys -share sqlite:reseal.db
//
// Either way these routes answer in JSON:
//
//	POST /login              form field "user"; any name is believed
//	GET  /whoami             200 with subject, attributes, node and recovered, or 401 with reason
//	POST /logout             ends this session
//	POST /logout-everywhere  ends every session of this subject
//	GET  /healthz            200 with health "ok" or "degraded", or 503 with "unavailable"
//
// GET /metrics has the node's figures for Prometheus.
//
// A logout answers with shared: true once every back end has it. While one is
// down it answers 202 with shared: false, and without -share 200 with the same.
// The demo's nodes share logouts by gossip.
//
// app.go is the part to copy; the other files are the demo's scaffolding.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/shareurl"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store"
)

func main() {
	opts, err := parseFlags(os.Args[1:], os.Stdout)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "example: %v\nRun it with -h for help.\n", err)
		os.Exit(2)
	}
	run := runDemo
	if opts.node != "" {
		run = runNode
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, opts)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "example:", err)
		os.Exit(1)
	}
}

func runNode(ctx context.Context, o options) (err error) {
	ring, err := keys.Watch(o.keyFile)
	if err != nil {
		return fmt.Errorf("-keys: %w", err)
	}
	defer ring.Close()
	listener, err := listen("-node", o.node)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	config := reseal.Config{Keys: ring, TrustedProxies: o.proxies, Sharing: reseal.Sharing{MaxStaleness: o.maxStaleness}}
	for _, url := range o.share {
		backEnd, closer, err := shareurl.Open(ctx, url, ring)
		if err != nil {
			return fmt.Errorf("-share: %w", err)
		}
		defer func() { _ = closer.Close() }()
		config.Sharing.Stores = append(config.Sharing.Stores, backEnd)
		if db, ok := backEnd.(store.Sessions); ok && o.storeSessions && config.Storage.Store == nil {
			config.Storage.Store = db
		}
	}
	if o.storeSessions && config.Storage.Store == nil {
		return errors.New("-store-sessions needs a database among -share: gossip keeps no sessions")
	}
	if err := joinShibboleth(&config, o.entityID); err != nil {
		return err
	}
	a, err := newApp(listener.Addr().String(), config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, a.sessions.Close()) }() // It tells of logouts that were never shared.
	fmt.Printf("Node listening on %s. Its login believes any name.\n", urlOf(listener))
	return serve(ctx, listener, a.handler(http.NewServeMux()))
}

func runDemo(ctx context.Context, o options) error {
	listener, err := listen("-listen", o.listen)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	c, err := startCluster(o.proxies)
	if err != nil {
		return err
	}
	fmt.Printf("Three nodes are running behind a balancer. Ctrl-C stops them.\nOpen %s\n", urlOf(listener))
	return errors.Join(serve(ctx, listener, c.balancer()), c.close())
}
