// Package demo is the scaffolding of example/oidc: a provider, a balancer and a page.
package demo

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/store/gossip"
)

// A Node is what a real node would take from its configuration.
type Node struct {
	Name, URL                      string
	Issuer, ClientID, ClientSecret string
	Keys                           *keys.Ring
	Gossip                         *gossip.Store
}

// An Application starts one node.
type Application func(Node) (http.Handler, *reseal.Manager, error)

// Main reads the flags, and serves until it is interrupted.
func Main(app Application) {
	address := flag.String("listen", "127.0.0.1:8082", "the loopback `HOST:PORT` to serve on; port 0 picks a free one")
	tokenLife := flag.Duration("token-life", 20*time.Second, "how long an access token lasts")
	flag.Parse()
	if flag.NArg() > 0 || *tokenLife < time.Second {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, app, *address, *tokenLife, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "oidc:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, app Application, address string, tokenLife time.Duration, out io.Writer) error {
	local, err := net.ResolveTCPAddr("tcp", address)
	if err != nil || !local.IP.IsLoopback() {
		return fmt.Errorf("-listen %q: give a loopback HOST:PORT, such as 127.0.0.1:8082; the demo's provider lets anyone in", address)
	}
	front, err := net.ListenTCP("tcp", local)
	if err != nil {
		return fmt.Errorf("-listen: %w", err)
	}
	defer release(front)
	back, err := net.ListenTCP("tcp", &net.TCPAddr{IP: local.IP})
	if err != nil {
		return err
	}
	defer release(back)

	b := &balancer{host: front.Addr().String()}
	n := Node{URL: "http://" + b.host, Issuer: "http://" + back.Addr().String(), ClientID: demoprovider.ClientID, ClientSecret: demoprovider.ClientSecret}
	provider, err := demoprovider.New(demoprovider.Config{
		Issuer: n.Issuer, RedirectURI: n.URL + "/auth/callback", AfterLogout: n.URL + "/", BackChannel: n.URL + "/auth/backchannel-logout",
		TokenLife: tokenLife, Now: time.Now,
	})
	if err != nil {
		return err
	}
	if n.Keys, err = keys.NewRing([]*keys.Key{keys.Generate("1")}); err != nil {
		return err
	}
	defer release(n.Keys)
	var peers []string
	for _, n.Name = range []string{"A", "B", "C"} {
		if n.Gossip, err = gossip.New(gossip.Config{Keys: n.Keys, Bind: "127.0.0.1:0", Join: peers}); err != nil {
			return err
		}
		defer release(n.Gossip)
		handler, m, err := app(n)
		if err != nil {
			return err
		}
		defer release(m)
		b.nodes, peers = append(b.nodes, handler), append(peers, n.Gossip.Addr())
	}

	failures := make(chan error, 2)
	for listener, handler := range map[net.Listener]http.Handler{front: http.MaxBytesHandler(b, 1<<20), back: provider} {
		server := &http.Server{Handler: handler, ReadTimeout: time.Minute}
		defer release(server)
		go func() { failures <- server.Serve(listener) }()
	}
	fmt.Fprintf(out, "Three nodes and an OpenID provider are running. Ctrl-C stops them.\nOpen %s\n", n.URL)
	select {
	case <-ctx.Done():
		return nil
	case err := <-failures:
		return err
	}
}

func release(c io.Closer) { _ = c.Close() }

// A balancer hands each request to the next node.
type balancer struct {
	host  string
	nodes []http.Handler
	turn  atomic.Uint64
}

func (b *balancer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Host != b.host && r.Host+":80" != b.host { // A login's cookies must be on the host of its redirect_uri.
		http.Redirect(w, r, "http://"+b.host, http.StatusFound)
		return
	}
	b.nodes[b.turn.Add(1)%uint64(len(b.nodes))].ServeHTTP(w, r)
}
