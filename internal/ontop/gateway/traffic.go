package gateway

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// stallTimeout is how long a client may pause in sending a body or in taking a response.
// There is no limit on the whole, which would cut uploads and streams.
const stallTimeout = time.Minute

// traffic counts and logs the public requests, and bounds their pauses.
type traffic struct {
	next    http.Handler
	log     *slog.Logger    // nil logs none
	serving context.Context // ends when the node stops
	byClass [6]atomic.Uint64
}

func (t *traffic) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 {
		body := &impatientBody{ReadCloser: r.Body, conn: http.NewResponseController(w), multiplexed: r.ProtoMajor > 1}
		defer body.release()
		body.allow(!body.multiplexed)  // for the server, which reads what the handler leaves
		r = r.WithContext(r.Context()) // The server must find its own body.
		r.Body = body
	}
	if accept := r.Header["Accept"]; len(accept) == 1 && accept[0] == "text/event-stream" {
		ctx, cancel := context.WithCancel(r.Context()) // A stop would wait for it in vain, and the browser reconnects.
		defer cancel()
		defer context.AfterFunc(t.serving, cancel)()
		r = r.WithContext(ctx)
	}
	recorder := &statusRecorder{ResponseWriter: w}
	if t.log != nil {
		// The query is left out, since it may hold a code or a token.
		attrs, start := []slog.Attr{slog.String("method", r.Method), slog.String("host", r.Host), slog.String("path", r.URL.EscapedPath())}, time.Now()
		defer func() {
			t.log.LogAttrs(r.Context(), slog.LevelInfo, "gateway: request", append(attrs,
				slog.Int("status", recorder.final()), slog.Duration("took", time.Since(start)), slog.String("peer", r.RemoteAddr))...)
		}()
	}
	defer func() { t.byClass[min(recorder.final()/100, 5)].Add(1) }()
	t.next.ServeHTTP(recorder, r)
}

type statusRecorder struct {
	http.ResponseWriter
	status int
}

func (s *statusRecorder) WriteHeader(status int) {
	if status >= http.StatusOK && s.status == 0 {
		s.status = status
	}
	s.ResponseWriter.WriteHeader(status)
}

func (s *statusRecorder) final() int {
	if s.status == 0 && s.Header()["Upgrade"] != nil { // The proxy has written it to the connection itself.
		return http.StatusSwitchingProtocols
	}
	return cmp.Or(s.status, http.StatusOK)
}

// Unwrap serves [http.ResponseController].
func (s *statusRecorder) Unwrap() http.ResponseWriter { return s.ResponseWriter }

type impatientBody struct {
	io.ReadCloser
	multiplexed bool // HTTP/2's deadline also ends a body that nobody is reading

	mu   sync.Mutex
	conn *http.ResponseController // nil after the body's end, or the handler's, which a backend's reading may outlast
}

func (b *impatientBody) Read(p []byte) (int, error) {
	b.allow(true)
	n, err := b.ReadCloser.Read(p)
	if b.multiplexed {
		b.allow(false)
	}
	if err != nil {
		b.release()
	}
	return n, err
}

// allow starts the time for a read, or lifts it.
func (b *impatientBody) allow(limited bool) {
	var deadline time.Time
	if limited {
		deadline = time.Now().Add(stallTimeout)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.conn != nil {
		_ = b.conn.SetReadDeadline(deadline) // The read itself fails on a closed connection.
	}
}

func (b *impatientBody) release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.conn = nil
}

type impatientListener struct{ net.Listener }

func (l impatientListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		return &impatientConn{halfCloser: tcp}, err
	}
	return conn, err
}

// A halfCloser lets the server finish a response to a client that is still sending.
type halfCloser interface {
	net.Conn
	CloseWrite() error
}

// An impatientConn gives each write a deadline, unless the server has set one.
type impatientConn struct {
	halfCloser
	hasDeadline atomic.Bool
}

func (c *impatientConn) Write(p []byte) (int, error) {
	if !c.hasDeadline.Load() {
		_ = c.halfCloser.SetWriteDeadline(time.Now().Add(stallTimeout)) // likewise
	}
	return c.halfCloser.Write(p)
}

func (c *impatientConn) SetWriteDeadline(t time.Time) error {
	c.hasDeadline.Store(!t.IsZero())
	return c.halfCloser.SetWriteDeadline(t)
}
