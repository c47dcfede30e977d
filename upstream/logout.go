package upstream

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

const (
	logoutWorkers = 4
	maxQueue      = 1_000_000
	maxDrain      = 64 << 10 // bytes of an answer that are read, to reuse its connection
	wiringGrace   = time.Minute
)

// OnEvent queues the logout call of a session that has ended. Make it the
// Manager's [reseal.Config.OnEvent], or call it from there with every event. It
// never blocks, and does nothing without [Logout.Path].
func (p *Proxy) OnEvent(e reseal.Event) {
	l := p.logouts
	if l == nil {
		return
	}
	l.heard.Store(true)
	if e.Kind != reseal.Ended || e.Session == nil || e.Uncertain && !l.Uncertain {
		return
	}
	p.logOut(decodeJar(e.Session.Note(p.note)), e.Session, e.Session.LastUse())
	p.logOutVirtual(decodeJars(e.Session.Note(p.virtualNote)), e.Session)
}

// logOut queues the call for a jar, with its cookies as of a time. The session is
// nil for a stand-alone virtual one.
func (p *Proxy) logOut(j jar, s *reseal.Session, asOf time.Time) {
	l, to := p.logouts, p.pool.byID[j.backend]
	if l == nil || to == nil {
		return // the session never reached a backend, or that has left the list
	}
	r := to.aim(&http.Request{Method: l.Method, URL: l.url, Header: http.Header{}})
	p.identity.add(r.Header, s)
	setCookieHeader(r.Header, j.pairs(r.URL.EscapedPath(), asOf))
	c := call{request: r}
	if s != nil {
		c.handle = s.Handle()
	}
	if !l.push(c, s == nil || s.Anonymous()) {
		p.log.Log(slog.LevelWarn, "upstream: dropped a logout call, as Logout.QueueSize is full or the Proxy is closed",
			slog.String("handle", c.handle))
	}
}

type call struct {
	request *http.Request
	handle  string
}

// logouts makes the logout calls.
type logouts struct {
	Logout
	url       *url.URL
	transport http.RoundTripper
	log       *ratelog.Logger

	heard    atomic.Bool
	firstUse atomic.Pointer[time.Time]

	mu     sync.Mutex // orders push and close
	closed bool
	queue  chan call

	workers   sync.WaitGroup
	abandon   context.CancelFunc
	abandoned atomic.Int64
}

func newLogouts(c Logout, wrong *mistakes) *logouts {
	if c.Path == "" {
		if c != (Logout{}) {
			wrong.add("Logout.Path is missing, so the rest of Logout has no effect; give it, or remove them")
		}
		return nil
	}
	u, err := url.ParseRequestURI(c.Path)
	if err != nil || c.Path[0] != '/' || strings.HasPrefix(c.Path, "//") || strings.ContainsAny(c.Path, "# ") {
		wrong.add(`Logout.Path is not a path; give one such as "/logout", without the backend's URL`)
	}
	if c.Method = cmp.Or(c.Method, http.MethodGet); !headertext.IsToken(c.Method) || c.Method != strings.ToUpper(c.Method) {
		wrong.add(`Logout.Method is %q; give one such as "POST"`, c.Method)
	}
	if c.Timeout = cmp.Or(c.Timeout, 5*time.Second); c.Timeout < time.Millisecond {
		wrong.add("Logout.Timeout is %v; give 1ms or more with its unit, such as 5*time.Second", c.Timeout)
	}
	if c.QueueSize = cmp.Or(c.QueueSize, 10_000); c.QueueSize < 0 || c.QueueSize > maxQueue {
		wrong.add("Logout.QueueSize is %d; give 1 to %d, or 0 for the default", c.QueueSize, maxQueue)
	}
	return &logouts{Logout: c, url: u}
}

func (l *logouts) start(transport http.RoundTripper, log *ratelog.Logger) {
	ctx, cancel := context.WithCancel(context.Background())
	l.transport, l.log, l.abandon, l.queue = transport, log, cancel, make(chan call, l.QueueSize)
	for range logoutWorkers {
		l.workers.Go(func() {
			for c := range l.queue {
				if err := l.send(ctx, c.request); err != nil && ctx.Err() != nil {
					l.abandoned.Add(1)
				} else if err != nil {
					log.Log(slog.LevelWarn, "upstream: a logout call failed", slog.String("handle", c.handle),
						slog.String("backend", c.request.URL.Host), slog.String("error", err.Error()))
				}
			}
		})
	}
}

// push leaves half of the queue to logins, since anyone can end anonymous sessions.
func (l *logouts) push(c call, anonymous bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || len(l.queue) == l.QueueSize || anonymous && 2*len(l.queue) >= l.QueueSize {
		return false
	}
	l.queue <- c
	return true
}

// send uses no [http.Client], and so follows no redirect.
func (l *logouts) send(ctx context.Context, r *http.Request) error {
	ctx, cancel := context.WithTimeout(ctx, l.Timeout)
	defer cancel()
	res, err := l.transport.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return discreet(err)
	}
	defer res.Body.Close()
	_, _ = io.CopyN(io.Discard, res.Body, maxDrain)
	if res.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("status %d", res.StatusCode)
	}
	return nil
}

func (l *logouts) close() error {
	l.mu.Lock()
	if !l.closed {
		l.closed = true
		close(l.queue)
	}
	l.mu.Unlock()

	defer l.abandon()
	defer time.AfterFunc(l.Timeout, l.abandon).Stop()
	l.workers.Wait()
	if n := l.abandoned.Swap(0); n > 0 {
		return fmt.Errorf("upstream: gave up %d logout calls, as the backends were too slow", n)
	}
	return nil
}

// checkWiring is called for each request with a session. No session reaches a
// node without an event, so a lasting silence means that the hook is not set.
func (l *logouts) checkWiring(now time.Time) {
	if l == nil || l.heard.Load() {
		return
	}
	first := now
	if !l.firstUse.CompareAndSwap(nil, &first) && now.Sub(*l.firstUse.Load()) >= wiringGrace {
		l.log.Log(slog.LevelError, "upstream: no backend is told of logouts; set reseal.Config.OnEvent to Proxy.OnEvent")
	}
}
