package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync/atomic"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/attach"
)

// An exchange is one request's way to a backend and back. What must hold is done
// in RoundTrip, which comes after the application's Rewrite and after the
// headers named in Connection are removed, so that neither can undo it.
type exchange struct {
	p  *Proxy
	m  *reseal.Manager
	w  http.ResponseWriter
	in *http.Request

	session  *reseal.Session // nil without one
	virtual  *virtualSession // nil without one
	jar      jar             // as it was when the request began
	personal bool            // the response may depend on the session

	sent        http.Header // to the backend that answered
	revalidates bool        // a copy whose ETag has this session's mark
	early       earlyResponses
	body        guardedBody
}

func (x *exchange) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.RawQuery = r.In.URL.RawQuery // ReverseProxy drops what net/url cannot parse
	dropProxyClaims(r.Out.Header)
	dropProxyClaims(r.Out.Trailer)
	setForwarded(r.Out.Header, r.In, x.m)
	// After an upgrade to h2c, a client could send requests that we never see.
	if !strings.EqualFold(r.Out.Header.Get("Upgrade"), "websocket") {
		r.Out.Header.Del("Upgrade")
		r.Out.Header.Del("Connection")
	}
	if !x.p.keepHost {
		r.Out.Host = ""
	}
	if rewrite := x.p.template.Rewrite; rewrite != nil {
		rewrite(r)
	}
}

func (x *exchange) modifyResponse(res *http.Response) error {
	x.early.restore(x.w)
	if modify := x.p.template.ModifyResponse; modify != nil {
		if err := modify(res); err != nil {
			return err
		}
	}
	x.guardCaches(res)
	forbidSniffing(x.w, res)
	return nil
}

// RoundTrip implements [http.RoundTripper].
func (x *exchange) RoundTrip(r *http.Request) (*http.Response, error) {
	x.findSession(r.Context())
	x.early.watch(r.Context(), x.w)
	defer x.early.stop()
	r.Trailer = r.Trailer.Clone() // a Rewrite may have shared the map that the server fills later
	x.p.identity.remove(r.Header)
	x.p.identity.remove(r.Trailer)
	r.Trailer.Del("Cookie")
	x.personal = x.p.identity.add(r.Header, x.session)
	x.revalidates = unmarkConditions(r, x.etagMark)
	passed := x.p.names.fromBrowser(r.Header["Cookie"], x.m)

	route := x.p.pool.route(x.jar.backend, x.routingKey, x.p.failover)
	body := &spareBody{Reader: r.Body}
	if original := r.Body; original != nil && len(route) > 1 {
		context.AfterFunc(r.Context(), func() { _ = original.Close() })
		r.Body = body
	}
	for i := 0; ; i++ {
		out := route[i].aim(r)
		out.Header = maps.Clone(r.Header) // the ErrorHandler gets r's, and must find no kept cookie
		x.setCookies(out, route[i], passed)
		res, err := x.p.template.Transport.RoundTrip(out)
		if err == nil {
			return x.receive(res, out, route[i])
		}
		if i == len(route)-1 || !isUnreachable(err) || body.touched.Load() || r.Context().Err() != nil {
			return nil, discreet(err)
		}
		x.p.log.Log(slog.LevelWarn, "upstream: a backend is down; trying another", slog.String("error", discreet(err).Error()))
	}
}

func (x *exchange) findSession(ctx context.Context) {
	s, err := x.m.Session(ctx)
	if err != nil && x.p.anonymous {
		s, err = x.m.Anonymous(ctx)
	}
	if err == nil {
		x.session = s
		x.p.logouts.checkWiring(x.m.Now())
	}
	if v := attach.From(ctx, x.m); v != nil {
		x.findVirtual(v)
	} else if err == nil {
		x.jar = decodeJar(s.Note(x.p.note))
	}
}

func (x *exchange) hasSession() bool { return x.session != nil || x.virtual != nil }

// routingKey is the same on every node for one session, and "" without one.
func (x *exchange) routingKey() (key string) {
	if x.session != nil {
		key = x.session.Handle()
	}
	if x.virtual != nil {
		key += x.virtual.key
	}
	return key
}

// setCookies puts the kept cookies first, where an open quote in one of the
// browser's cannot swallow them. TRACE gets none, since its answer shows them.
func (x *exchange) setCookies(out *http.Request, to *backend, passed string) {
	var pairs []string
	if x.jar.backend == to.id && !strings.EqualFold(out.Method, http.MethodTrace) {
		pairs = x.jar.pairs(out.URL.EscapedPath(), x.m.Now())
		x.personal = x.personal || len(pairs) > 0
	}
	if passed != "" {
		pairs = append(pairs, passed)
	}
	setCookieHeader(out.Header, pairs)
}

func (x *exchange) receive(res *http.Response, out *http.Request, from *backend) (*http.Response, error) {
	lines := res.Header["Set-Cookie"]
	dropCookies(res.Header)
	x.sent = out.Header
	x.body.guard(res)

	var kept []cookie
	for _, line := range lines {
		x.personal = true
		c, ok := parseSetCookie(line, out.URL.EscapedPath(), x.m.Now())
		switch {
		case !ok && x.p.names.passAll && isHarmlessNameless(line, x.m):
			res.Header.Add("Set-Cookie", line)
		case !ok || x.m.OwnsCookie(c.name):
			x.p.log.Log(slog.LevelWarn, "upstream: dropped a backend's cookie that is malformed, or has the name of a session cookie")
		case x.p.names.keeps(c.name):
			kept = append(kept, c)
		default:
			res.Header.Add("Set-Cookie", line)
		}
	}
	if err := x.keep(out.Context(), from, kept); err != nil {
		_ = res.Body.Close()
		return nil, fmt.Errorf("upstream: the backend's cookies cannot be kept: %w", err)
	}
	mapToPublic(res.Header, x.in, out, from)
	if x.p.endStreams && x.session != nil {
		if delay, ok := watchDelay(res); ok {
			if conn, ok := res.Body.(io.ReadWriteCloser); ok && strings.EqualFold(res.Header.Get("Upgrade"), "websocket") && !x.m.Passive(x.in.Context()) {
				res.Body = &busyConn{ReadWriteCloser: conn, used: func() { _ = x.session.Touch() }} // The watch acts on a refusal.
			}
			x.body.stream.start(delay, x.session, x.body.inner, x.w)
		}
	}
	return res, nil
}

// keep notes in the session which backend answered, and the cookies that it set.
func (x *exchange) keep(ctx context.Context, from *backend, cookies []cookie) (err error) {
	if len(cookies) == 0 && x.jar.backend == from.id {
		return nil
	}
	deletions := expiredAt(cookies, x.m.Now())
	adds := len(deletions) < len(cookies)
	if !x.hasSession() && adds && x.p.anonymous {
		if x.session, err = x.m.StartAnonymous(ctx); err != nil {
			return err
		}
	}
	if !x.hasSession() {
		if adds {
			x.p.log.Log(slog.LevelInfo, "upstream: dropped a backend's cookie, as the request has no session; see Cookies.Anonymous")
		}
		return nil
	}

	err = x.write(from, cookies)
	switch {
	case err == nil:
		return nil
	case adds && (errors.Is(err, reseal.ErrTooLarge) || errors.Is(err, reseal.ErrUnavailable)):
		_ = x.write(from, deletions) // what the backend has withdrawn must not stay for lack of room
		return err
	default: // no cookie is lost, or the session has ended meanwhile
		x.p.log.Log(slog.LevelInfo, "upstream: the session did not take a response's changes", slog.String("error", err.Error()))
		return nil
	}
}

func (x *exchange) write(from *backend, cookies []cookie) error {
	if x.virtual != nil {
		return x.writeVirtual(from, cookies)
	}
	now, end := x.m.Now(), x.session.Expires()
	return x.session.UpdateNote(x.p.note, func(values []string) ([]string, error) {
		j := decodeJar(values)
		if j.backend != from.id {
			if j.backend != x.jar.backend {
				return values, nil // a parallel request has settled on another backend
			}
			j = jar{backend: from.id}
		}
		if err := j.take(cookies, now, end); err != nil {
			return nil, err
		}
		return j.encode(), nil
	})
}

// A spareBody outlasts a failed connection, so that the next backend can have it.
type spareBody struct {
	io.Reader
	touched atomic.Bool
}

func (b *spareBody) Read(p []byte) (int, error) {
	b.touched.Store(true)
	return b.Reader.Read(p)
}

func (*spareBody) Close() error { return nil }
