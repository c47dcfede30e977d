package virtual

import (
	"context"
	"crypto/rand"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/respond"
	"github.com/reseal-go/reseal/internal/ontop/setcookie"
)

// heldCookies are what a browser would have of one login. Only the Manager sets
// them, so its cookie budget bounds them.
type heldCookies []setcookie.Cookie

func (held *heldCookies) take(lines []string, now time.Time) {
	for _, line := range lines {
		if c, ok := setcookie.Parse(line, now); ok {
			*held = append(slices.DeleteFunc(*held, func(old setcookie.Cookie) bool { return old.Name == c.Name }), c)
		}
	}
	*held = slices.DeleteFunc(*held, func(c setcookie.Cookie) bool { return c.Expired(now) })
}

func (held heldCookies) header(now time.Time) string {
	pairs := make([]string, 0, len(held))
	for _, c := range held {
		if !c.Expired(now) {
			pairs = append(pairs, c.Name+"="+c.Value)
		}
	}
	return strings.Join(pairs, "; ")
}

// present passes r through m's middleware anew, with cookies in place of the client's,
// and calls serve there. Any cookies that m sets go to receive, and not into the response.
func present(m *reseal.Manager, w http.ResponseWriter, r *http.Request, cookies string,
	serve func(context.Context, http.ResponseWriter), receive func(ctx context.Context, lines []string),
) {
	if cookies == "" {
		cookies = "none=" + rand.Text() // m would skip a request with the same header as the client's
	}
	presented := *r
	presented.Header = withCookies(r.Header, []string{cookies})

	d := &diversion{m: m, receive: receive}
	var outer, inner respond.Writer
	w = outer.Wrap(w, finisher(d.afterManager))
	defer outer.Finish()
	m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d.ctx, w = r.Context(), inner.Wrap(w, finisher(d.beforeManager))
		defer inner.Finish()
		serve(d.ctx, w)
	})).ServeHTTP(w, &presented)
}

// A diversion tells the Manager's Set-Cookie lines from the others by when they are
// written. Their names would not do: those of a Bridge are not the Manager's own.
type diversion struct {
	m       *reseal.Manager
	ctx     context.Context
	receive func(context.Context, []string)
	others  []string
}

func (d *diversion) beforeManager(h http.Header) {
	// A further Middleware inside must not set the Manager's cookies either.
	d.others = slices.DeleteFunc(slices.Clone(h["Set-Cookie"]), func(line string) bool { return ownsCookie(d.m, line) })
	delete(h, "Set-Cookie")
}

func (d *diversion) afterManager(h http.Header) {
	lines := h["Set-Cookie"]
	if delete(h, "Set-Cookie"); len(d.others) > 0 {
		h["Set-Cookie"] = d.others
	}
	if len(lines) > 0 {
		d.receive(d.ctx, lines)
	}
}

type finisher func(http.Header)

// BeforeHeaders implements [respond.Finisher].
func (f finisher) BeforeHeaders(h http.Header) { f(h) }

func ownsCookie(m *reseal.Manager, pair string) bool {
	name, _, _ := strings.Cut(pair, "=")
	return m.OwnsCookie(strings.TrimSpace(name))
}

// withoutOwnCookies keeps from next any cookies of the Manager that the client has sent.
func withoutOwnCookies(m *reseal.Manager, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var lines []string
		found := false
		for _, line := range r.Header["Cookie"] {
			pairs := strings.Split(line, ";")
			others := slices.DeleteFunc(pairs, func(pair string) bool { return ownsCookie(m, pair) })
			if found = found || len(others) < len(pairs); len(others) > 0 {
				lines = append(lines, trimSpace(strings.Join(others, ";")))
			}
		}
		if sent := r.Header; found {
			r.Header = withCookies(sent, lines)
			defer func() { r.Header = sent }() // for the middleware outside
		}
		next.ServeHTTP(w, r)
	})
}

func withCookies(h http.Header, lines []string) http.Header {
	changed := make(http.Header, len(h)+1)
	maps.Copy(changed, h)
	if changed["Cookie"] = lines; lines == nil {
		delete(changed, "Cookie")
	}
	return changed
}

// nowhere is the response to a request that no client has sent.
type nowhere struct{ header http.Header }

func (n nowhere) Header() http.Header       { return n.header }
func (nowhere) Write(b []byte) (int, error) { return len(b), nil }
func (nowhere) WriteHeader(int)             {}
