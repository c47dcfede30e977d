// Example shows Reseal at work. With no arguments it starts three nodes behind
// a round-robin balancer and prints the URL of a page to try them on:
//
//	go run ./example
//
// With -node it runs one node over plain HTTP, for scripts and real balancers:
//
//	go run ./example -node 127.0.0.1:9001 -keys sealer.keys
//
// Either way these routes answer in JSON:
//
//	POST /login              form field "user"; any name is believed
//	GET  /whoami             200 with subject, attributes, node and recovered, or 401 with reason
//	POST /logout             ends this session
//	POST /logout-everywhere  ends every session of this subject
//
// The nodes share no store, so only the node that handles a logout knows of it.
//
// app.go is the part to copy; the other files are the demo's scaffolding.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/reseal-go/reseal/cidr"
	"github.com/reseal-go/reseal/keys"
)

const usage = `Usage:
  example [-listen ADDR]           three nodes, a balancer and a page to try them on
  example -node ADDR -keys FILE    one node, for scripts and real balancers

`

type options struct {
	listen, node, keyFile string
	proxies               []string
}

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

func parseFlags(args []string, help io.Writer) (options, error) {
	var o options
	flags := flag.NewFlagSet("example", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&o.listen, "listen", "127.0.0.1:8080", "the demo's `address`")
	flags.StringVar(&o.node, "node", "", "run one node on this `address`")
	flags.StringVar(&o.keyFile, "keys", "", "the key `file` that all nodes share")
	proxies := flags.String("trusted-proxies", "127.0.0.0/8,::1", "comma-separated `networks` whose X-Forwarded-For the node believes; empty for none")
	if err := flags.Parse(args); err != nil {
		if errors.Is(err, flag.ErrHelp) {
			fmt.Fprint(help, usage)
			flags.SetOutput(help)
			flags.PrintDefaults()
		}
		return o, err
	}
	given := map[string]bool{}
	flags.Visit(func(f *flag.Flag) { given[f.Name] = true })
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case o.listen == "" || given["node"] && o.node == "":
		return o, errors.New("the address is empty: give one such as 127.0.0.1:8080")
	case given["node"] && given["listen"]:
		return o, errors.New("-listen is the demo's address and -node a single node's: give only one")
	case given["node"] && o.keyFile == "":
		return o, errors.New(`-node needs -keys FILE; to make one: (umask 077; echo "1:$(openssl rand -base64 32)" >> sealer.keys)`)
	case !given["node"] && (given["keys"] || given["trusted-proxies"]):
		return o, errors.New("-keys and -trusted-proxies need -node ADDR: the demo has its own key file and balancer")
	}
	o.proxies = strings.Fields(strings.ReplaceAll(*proxies, ",", " "))
	if _, err := cidr.ParseNetworks(o.proxies); err != nil {
		return o, fmt.Errorf("-trusted-proxies: %w", err)
	}
	return o, nil
}

func runNode(ctx context.Context, o options) error {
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
	a, err := newApp(listener.Addr().String(), ring, o.proxies)
	if err != nil {
		return err
	}
	defer a.sessions.Close()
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
