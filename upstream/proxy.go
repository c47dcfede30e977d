package upstream

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/internal/ontop/attach"
	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

const maxName = 32

// A Proxy passes requests to the backends of one application. It is safe for
// concurrent use.
type Proxy struct {
	note        string
	virtualNote string
	pool        pool
	identity    identity
	names       cookieNames
	failover    bool
	anonymous   bool
	keepHost    bool
	endStreams  bool
	logouts     *logouts // nil if off

	template httputil.ReverseProxy
	own      *directTransport // nil if the Config brought one
	log      *ratelog.Logger
}

// New checks c and starts a Proxy. The error names each wrong field and its fix.
// Call [Proxy.Close] when done.
func New(c Config) (*Proxy, error) {
	var wrong mistakes
	if c.Name == "" || len(c.Name) > maxName || headertext.Fold(c.Name) != strings.ToLower(c.Name) {
		wrong.add(`Name is %q; give each proxy its own, of 1 to %d letters, digits and hyphens, such as "wiki"`, c.Name, maxName)
	}
	if c.ReverseProxy.Director != nil { //nolint:staticcheck // read only to refuse it
		wrong.add("ReverseProxy.Director is set, whose headers a client can remove; use Rewrite")
	}
	p := &Proxy{
		note:        "upstream/" + c.Name,
		virtualNote: "upstream/" + c.Name + "/virtual",
		pool:        newPool(c, &wrong),
		identity:    newIdentity(c.Headers, &wrong),
		names:       newCookieNames(c.Cookies, &wrong),
		logouts:     newLogouts(c.Logout, &wrong),
		failover:    c.Failover,
		anonymous:   c.Cookies.Anonymous,
		keepHost:    c.KeepHost,
		endStreams:  c.EndStreams,
		template:    c.ReverseProxy,
		log:         ratelog.New(cmp.Or(c.Logger, slog.Default()).With("proxy", c.Name), time.Now),
	}
	p.template.Transport, p.own = newTransport(c, &wrong)
	if err := wrong.err(); err != nil {
		return nil, err
	}
	if p.template.BufferPool == nil {
		p.template.BufferPool = &buffers{}
	}
	if p.template.ErrorHandler == nil {
		p.template.ErrorHandler = p.badGateway
	}
	if p.logouts != nil {
		p.logouts.start(p.template.Transport, p.log)
	}
	return p, nil
}

// Handler returns the reverse proxy, which belongs inside m's middleware. It also
// passes on requests without a session; put [reseal.Manager.Require] around it
// to refuse those. It answers CONNECT with 501, and a path that has a ".."
// segment, however encoded, with 400.
//
// Inside the middleware of package virtual, each virtual session has its own backend
// and kept cookies, and its end makes the logout call.
//
// A response whose cookies the session cannot take goes to the ErrorHandler, by
// default as a 502, with an error such as [reseal.ErrTooLarge].
func (p *Proxy) Handler(m *reseal.Manager) http.Handler {
	m.MergeNote(p.note, splitJar, joinJar)
	m.MergeNote(p.virtualNote, splitJars, joinJars)
	attach.Listen(m, releaser{p})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if status := unfit(r); status != 0 {
			answer(w, status)
			return
		}
		x := &exchange{p: p, m: m, w: w, in: r}
		defer x.body.finish(w)
		proxy := p.template
		proxy.Rewrite, proxy.Transport, proxy.ModifyResponse = x.rewrite, x, x.modifyResponse
		proxy.ServeHTTP(w, r)
	})
}

func (p *Proxy) badGateway(w http.ResponseWriter, _ *http.Request, err error) {
	if !errors.Is(err, context.Canceled) {
		p.log.Log(slog.LevelWarn, "upstream: a request failed", slog.String("error", err.Error()))
	}
	if isSlow(err) {
		answer(w, http.StatusGatewayTimeout)
		return
	}
	answer(w, http.StatusBadGateway)
}

func answer(w http.ResponseWriter, status int) {
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, http.StatusText(status), status)
}

// Close waits for the queued logout calls, for up to [Logout.Timeout] in all; the
// error counts those that it gave up. Call it after closing the Manager.
func (p *Proxy) Close() (err error) {
	attach.Leave(releaser{p})
	if p.logouts != nil {
		err = p.logouts.close()
	}
	if p.own != nil {
		p.own.closeIdle()
	}
	return err
}
