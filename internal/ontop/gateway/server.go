package gateway

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
)

const (
	defaultListen  = "127.0.0.1:8080"
	headerTimeout  = 10 * time.Second
	idleTimeout    = 2 * time.Minute // longer than a balancer's, so that it closes first
	stopTimeout    = 30 * time.Second
	maxHeaderBytes = 64 << 10
)

// Check reports what [Serve] would find wrong, without listening or contacting a back
// end or a provider. It returns the addresses that the providers must know.
func Check(ctx context.Context, c *Config, log io.Writer) ([]Address, error) {
	g, err := open(ctx, c, c.newLogger(log), surroundings{standIns: true})
	if err != nil {
		return nil, err
	}
	g.warn()
	return g.addresses(), g.close()
}

// Serve runs a node until ctx ends, and then lets the requests in flight finish.
func Serve(ctx context.Context, c *Config, log io.Writer) error {
	g, err := open(ctx, c, c.newLogger(log), surroundings{})
	if err != nil {
		return err
	}
	g.warn()
	return errors.Join(g.serve(ctx, nil), g.close())
}

func (c *Config) newLogger(w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.Log.Level}
	if c.Log.JSON {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

// checkListeners returns the admin API's token.
func (c *Config) checkListeners() string {
	for path, address := range map[string]string{"listen": c.Listen, "private.listen": c.Private.Listen} {
		_, port, err := net.SplitHostPort(address)
		if err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
		c.when(address != "" && err != nil, path, "takes HOST:PORT, such as 127.0.0.1:8080, or :8080 for every address")
	}
	c.when(c.Stop.Drain < 0 && c.Stop.Drain != reseal.Off, "stop.drain", "takes a duration, such as 5s")
	c.when(c.Stop.Timeout < 0, "stop.timeout", "takes a duration, such as 30s")
	const at = "private.admin_token"
	token := cmp.Or(c.reveal(at, c.Private.AdminToken), strings.TrimSpace(c.getenv(TokenVariable)))
	c.when(c.has(at) && c.Private.Listen == "", at, "has no effect without private.listen; give that, or remove it")
	c.when(token != "" && len(token) < minToken, at, "or $"+TokenVariable+" is shorter than 16 bytes; make one with `openssl rand -hex 24`")
	return token
}

// serve listens by itself, unless it is given a listener.
func (g *gateway) serve(ctx context.Context, public net.Listener) (err error) {
	var stopping atomic.Bool
	serving, endStreams := context.WithCancel(context.WithoutCancel(ctx))
	defer endStreams()
	traffic, failures := &traffic{next: g, serving: serving}, make(chan error, 2)
	if g.Log.Requests {
		traffic.log = g.logger
	}
	if g.Private.Listen != "" {
		private, err := g.listen(ctx, "private.listen", g.Private.Listen)
		if err != nil {
			return err
		}
		handler, err := g.privateHandler(traffic, &stopping)
		if err != nil {
			return errors.Join(err, private.Close())
		}
		server := g.newServer(handler)
		server.ReadTimeout = headerTimeout
		defer func() { _ = server.Close() }()
		go func() { failures <- server.Serve(private) }()
		g.logger.Info("gateway: serving health, metrics and the admin API", slog.String("address", private.Addr().String()))
	}
	if public == nil {
		if public, err = g.listen(ctx, "listen", cmp.Or(g.Listen, defaultListen)); err != nil {
			return err
		}
	}
	server := g.newServer(traffic)
	defer func() { _ = server.Close() }()
	go func() {
		if g.certificate == nil {
			failures <- server.Serve(public)
			return
		}
		server.TLSConfig = g.certificate.config
		failures <- server.ServeTLS(public, "", "")
	}()
	g.logger.Info("gateway: listening", slog.String("address", public.Addr().String()), slog.String("url", g.public.String()))
	go func() {
		if err := g.main.checkProviders(ctx); err != nil && ctx.Err() == nil {
			g.logger.Warn("gateway: a provider cannot be used, and is tried again at each login; check its issuer", slog.String("error", err.Error()))
		}
	}()
	select {
	case err := <-failures:
		return err
	case <-ctx.Done():
	}

	stopping.Store(true)
	g.logger.Info("gateway: stopping")
	time.Sleep(max(g.Stop.Drain, 0))
	endStreams()
	deadline, cancel := context.WithTimeout(context.WithoutCancel(ctx), cmp.Or(g.Stop.Timeout, stopTimeout))
	defer cancel()
	if server.Shutdown(deadline) != nil {
		g.logger.Warn("gateway: cut the requests that outlasted stop.timeout")
	}
	return nil
}

func (g *gateway) listen(ctx context.Context, at, address string) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if g.failed(at, err) {
		return nil, g.err()
	}
	return impatientListener{l}, nil
}

func (g *gateway) newServer(h http.Handler) *http.Server {
	return &http.Server{
		Handler: h, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: log.New(serverLog{g.log}, "", 0),
	}
}

// A serverLog takes net/http's complaints, which any client can cause.
type serverLog struct{ log *ratelog.Logger }

func (l serverLog) Write(line []byte) (int, error) {
	level, topic := slog.LevelInfo, "gateway: a connection failed"
	if bytes.Contains(line, []byte("panic serving")) {
		level, topic = slog.LevelError, "gateway: a request panicked"
	}
	l.log.Log(level, topic, slog.String("error", string(bytes.TrimSpace(line))))
	return len(line), nil
}
