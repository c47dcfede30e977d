package gateway

import (
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed" // for the configuration and the page
	"errors"
	"fmt"
	"html/template"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/ontop/demoprovider"
	"github.com/reseal-go/reseal/keys"
)

var (
	//go:embed demo.yaml
	demoConfig string
	//go:embed demo.html
	demoPage string
)

// Demo runs a gateway, an OpenID provider and a backend on loopback, until ctx ends.
func Demo(ctx context.Context, listen string, out, log io.Writer) error {
	local, err := net.ResolveTCPAddr("tcp", cmp.Or(listen, defaultListen))
	if err != nil || !local.IP.IsLoopback() {
		return errors.New("--listen takes a loopback address, such as 127.0.0.1:8080, since the demo's provider lets anyone in")
	}
	var listeners [3]net.Listener
	var urls [3]string
	for i := range listeners {
		if listeners[i], err = net.ListenTCP("tcp", local); err != nil {
			return fmt.Errorf("--listen: %w; give another port", err)
		}
		defer func() { _ = listeners[i].Close() }()
		urls[i], local = "http://"+listeners[i].Addr().String(), &net.TCPAddr{IP: local.IP}
	}
	public := strings.TrimSuffix(urls[0], ":80")
	text := strings.NewReplacer("PUBLIC", public, "PROVIDER", urls[1], "BACKEND", urls[2]).Replace(demoConfig)
	c, err := parse("demo.yaml", text, nil, func(name string) string { return map[string]string{SecretVariable: demoprovider.ClientSecret}[name] })
	if err != nil {
		return err
	}
	provider, err := demoprovider.New(demoprovider.Config{
		Issuer: urls[1], RedirectURI: public + ownPath + "/callback", AfterLogout: public + loggedOutPath,
		BackChannel: public + ownPath + "/backchannel-logout", TokenLife: 20 * time.Second, Now: time.Now,
	})
	if err != nil {
		return err
	}
	ring, err := keys.NewRing([]*keys.Key{keys.Generate("1")})
	if err != nil {
		return err
	}
	defer ring.Close()
	g, err := open(ctx, c, c.newLogger(log), surroundings{ring: ring})
	if err != nil {
		return err
	}
	for i, h := range []http.Handler{provider, demoBackend(text)} {
		server := g.newServer(h)
		defer func() { _ = server.Close() }()
		go func() { _ = server.Serve(listeners[1+i]) }() // It ends at Close.
	}
	fmt.Fprintf(out, "A gateway, an OpenID provider and an application are running. Ctrl-C stops them.\nOpen %s\n", public)
	return errors.Join(g.serve(ctx, listeners[0]), g.close())
}

func demoBackend(config string) http.Handler {
	page := template.Must(template.New("").Parse(demoPage))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rows := [][2]string{{"Path", r.URL.Path}}
		for _, name := range []string{"X-Forwarded-User", "X-Forwarded-Email", "X-Forwarded-Groups", "Authorization"} {
			value := r.Header.Get(name)
			if name == "Authorization" && value != "" {
				value = fmt.Sprintf("Bearer (a token whose hash starts with %.4x)", sha256.Sum256([]byte(value)))
			}
			rows = append(rows, [2]string{name, value})
		}
		w.Header().Set("Cache-Control", "no-store")
		_ = page.Execute(w, struct { // It fails only if the client has gone.
			Rows         [][2]string
			User, Config string
		}{rows, r.Header.Get("X-Forwarded-User"), config})
	})
}
