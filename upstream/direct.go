package upstream

import (
	"bufio"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

const maxResponseHeaders = 10 << 20 // bytes, as in http.Transport; 1xx responses count

// A directTransport makes plain reads on the caller's goroutine. http.Transport
// hands each request to two others, which is much of a small response's cost. It
// gets all that has a body, an upgrade or TLS, or that must not be sent twice.
type directTransport struct {
	general *http.Transport
	idle    idleConns
}

func isPlainRead(r *http.Request) bool {
	trace := httptrace.ContextClientTrace(r.Context())
	return canProbe && r.URL.Scheme == "http" && (r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		r.Body == nil && !r.Close && r.Header["Upgrade"] == nil &&
		headertext.Escape(r.URL.Host, isRespelled) == r.URL.Host && // a name that needs no Punycode
		(trace == nil || trace.GetConn == nil && trace.GotConn == nil && trace.GotFirstResponseByte == nil)
}

// RoundTrip implements [http.RoundTripper].
func (t *directTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if !isPlainRead(r) {
		return t.general.RoundTrip(r)
	}
	if c := t.idle.take(r.URL.Host); c != nil {
		// The backend may close a connection just as it is reused.
		res, err := t.exchange(c, r)
		if err == nil || c.limit.N < maxResponseHeaders || isSlow(err) || r.Context().Err() != nil {
			return res, err
		}
	}
	to := site{scheme: r.URL.Scheme, host: r.URL.Host}
	socket, err := t.general.DialContext(r.Context(), "tcp", net.JoinHostPort(r.URL.Hostname(), to.port()))
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: socket, host: r.URL.Host, limit: io.LimitedReader{R: socket}, out: bufio.NewWriter(socket)}
	c.in = bufio.NewReader(&c.limit)
	return t.exchange(c, r)
}

func (t *directTransport) exchange(c *conn, r *http.Request) (*http.Response, error) {
	body := &directBody{ctx: r.Context(), conn: c, idle: &t.idle}
	body.unwatch = context.AfterFunc(r.Context(), func() { _ = c.Close() })
	res, err := c.ask(r, t.general.ResponseHeaderTimeout)
	if err != nil {
		body.release(false)
		return nil, body.cause(err)
	}
	body.inner, body.reusable = res.Body, !res.Close
	if res.Body == http.NoBody {
		body.release(body.reusable)
	} else {
		res.Body = body
	}
	return res, nil
}

func (t *directTransport) closeIdle() {
	t.general.CloseIdleConnections()
	t.idle.close()
}

// A conn is an HTTP/1.1 connection to a backend.
type conn struct {
	net.Conn
	host      string
	limit     io.LimitedReader // between the socket and in
	in        *bufio.Reader
	out       *bufio.Writer
	idleSince time.Time
}

// ask sends r, and reads the final response's headers.
func (c *conn) ask(r *http.Request, timeout time.Duration) (*http.Response, error) {
	c.limit.N = maxResponseHeaders
	if err := r.Write(c.out); err != nil {
		return nil, err
	}
	if err := c.out.Flush(); err != nil {
		return nil, err
	}
	if timeout > 0 { // a deadline fails only on a closed connection, and then so does the read
		_ = c.SetReadDeadline(time.Now().Add(timeout))
		defer func() { _ = c.SetReadDeadline(time.Time{}) }()
	}
	for {
		res, err := http.ReadResponse(c.in, r)
		switch {
		case err != nil:
			return nil, err
		case res.StatusCode >= http.StatusOK:
			c.limit.N = math.MaxInt64
			return res, nil
		case res.StatusCode < http.StatusContinue || res.StatusCode == http.StatusSwitchingProtocols:
			return nil, errors.New("upstream: the backend's status does not answer the request")
		}
		if trace := httptrace.ContextClientTrace(r.Context()); trace != nil && trace.Got1xxResponse != nil {
			if err := trace.Got1xxResponse(res.StatusCode, textproto.MIMEHeader(res.Header)); err != nil {
				return nil, err
			}
		}
	}
}

// A directBody holds its connection until its end. Close may interrupt Read.
type directBody struct {
	ctx      context.Context
	inner    io.Reader
	conn     *conn
	idle     *idleConns
	unwatch  func() bool
	reusable bool
	released atomic.Bool
	err      error // once set, the connection may be another request's
}

func (b *directBody) Read(p []byte) (n int, err error) {
	if b.err != nil {
		return 0, b.err
	}
	if n, err = b.inner.Read(p); errors.Is(err, io.EOF) {
		b.err = io.EOF
		b.release(b.reusable)
	} else if err != nil {
		b.err = b.cause(err)
		b.release(false)
	}
	return n, b.err
}

func (b *directBody) Close() error {
	b.release(false)
	return nil
}

// release keeps no connection with bytes left over, which the next request, perhaps
// another user's, would take for its response.
func (b *directBody) release(reuse bool) {
	if b.released.Swap(true) {
		return
	}
	if b.unwatch() && reuse && b.conn.in.Buffered() == 0 {
		b.idle.put(b.conn)
	} else {
		_ = b.conn.Close()
	}
}

// cause names the context's end in place of the closed connection that follows from it.
func (b *directBody) cause(err error) error {
	if b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	return err
}
