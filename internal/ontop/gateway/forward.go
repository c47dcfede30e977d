package gateway

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/reseal-go/reseal/internal/ontop/headertext"
	"github.com/reseal-go/reseal/internal/ontop/shibcookie"
	"github.com/reseal-go/reseal/internal/signon"
)

// In forward auth another proxy passes requests on, and asks the gateway about each.
const (
	authPath = ownPath + "/auth"
	// refusedPath is where nginx, which discards the answer to its question, sends a
	// refused request for the browser's answer.
	refusedPath = ownPath + "/refused"

	// askerHeader shows that a proxy asks, since no page's script can set a Sec- header.
	// Only then does an approval hold a token or cookies in headers that a script could read.
	// Its value is how many numbered cookie headers the proxy copies, or 0 for Set-Cookie.
	askerHeader     = "Sec-Reseal-Auth"
	cookieHeader    = "X-Reseal-Set-Cookie-"
	maxCookieCopies = 32

	// cachingHeader has what the proxy must add to the Cache-Control of the backend's response.
	cachingHeader = "X-Reseal-Caching"
)

func (g *gateway) serveForwardAuth(w http.ResponseWriter, r *http.Request) {
	s, original, err := g.originalOf(r)
	if err != nil {
		g.log.Log(slog.LevelWarn, "gateway: refused a forward-auth request, as "+err.Error())
		w.Header().Set("Cache-Control", "no-store")
		http.Error(w, http.StatusText(http.StatusForbidden), http.StatusForbidden)
		return
	}
	v := &verdict{ResponseWriter: w, site: s}
	switch {
	case r.URL.Path == refusedPath:
		v.retry = original.RequestURI
		delete(original.Header, askerHeader)
	case r.Header["X-Forwarded-Uri"] == nil:
		v.statusOnly = true
		original.Header["Sec-Fetch-Mode"] = inBackground
		fallthrough
	default:
		copies, _ := strconv.Atoi(cmp.Or(r.Header.Get(askerHeader), "0"))
		v.copies = min(copies, maxCookieCopies)
	}
	s.judge.ServeHTTP(v, original)
	v.WriteHeader(http.StatusForbidden) // Silence would be a 200.
}

var inBackground = []string{"cors"} // starts no login

// originalOf returns the request that r asks about. nginx describes it in X-Original-*,
// and Caddy and Traefik in X-Forwarded-*. Each passes on the client's own headers of
// the other kind, so the two must not disagree.
func (g *gateway) originalOf(r *http.Request) (*site, *http.Request, error) {
	target, oneTarget := agreed(r.Header["X-Forwarded-Uri"], r.Header["X-Original-Uri"])
	method, oneMethod := agreed(r.Header["X-Forwarded-Method"], r.Header["X-Original-Method"])
	host, oneHost := agreed(r.Header["X-Forwarded-Host"], nil)
	s := g.sites[hostName(cmp.Or(host, r.Host))]
	if host == "" && len(g.sites) == 1 {
		s = g.main
	}
	switch {
	case !oneTarget || !oneMethod || !oneHost || cmp.Or(g.sites[hostName(r.Host)], s) != s:
		return nil, nil, errors.New("its headers describe two requests")
	case s == nil:
		return nil, nil, errors.New("its host is unknown; have the proxy send X-Forwarded-Host, and give each host a route")
	case target == "" && (len(s.routes) != 1 || s.routes[0].Path != "" || s.routes[0].Exact):
		return nil, nil, errors.New("it names no path; have the proxy send X-Original-URI or X-Forwarded-Uri")
	case g.hasLookalike(r.Header):
		return nil, nil, errors.New("the client sent an identity header in a spelling that the proxy would not replace")
	}
	original := *r
	original.Method, original.Host, original.RequestURI, original.Body = cmp.Or(method, http.MethodGet), s.host, cmp.Or(target, "/"), http.NoBody
	delete(original.Header, "Content-Type") // The form has stayed with the proxy, and so cannot be replayed.
	var err error
	if original.URL, err = url.ParseRequestURI(original.RequestURI); err != nil || original.RequestURI[0] != '/' {
		return nil, nil, errors.New("its path is malformed")
	}
	if within(original.URL.Path, ownPath) {
		return nil, nil, errors.New("it is about a route of the gateway's; have the proxy pass " + ownPath + "/ to the gateway without asking")
	}
	return s, &original, nil
}

func agreed(these, those []string) (value string, ok bool) {
	for _, values := range [][]string{these, those} {
		for _, v := range values {
			if value != "" && v != value {
				return "", false
			}
			value = v
		}
	}
	return value, true
}

func (g *gateway) hasLookalike(h http.Header) bool {
	for name := range h {
		if slices.ContainsFunc(g.headers, func(ours header) bool { return name != ours.name && headertext.Alike(name, ours.name) }) {
			return true
		}
	}
	return false
}

// approve answers with the headers for the backend. Each is there even if it is empty,
// so that the proxy replaces the client's.
func (s *site) approve(w http.ResponseWriter, r *http.Request, rt *route) {
	h, values := w.Header(), make([]string, len(s.headers)+2)
	user := s.user(r, rt)
	for i, header := range s.headers {
		if h[header.name] = values[i : i+1 : i+1]; user != nil {
			values[i] = headertext.Join(header.values(user))
		}
	}
	asked := r.Header[askerHeader] != nil
	if rt.PassToken && !rt.Public && (!asked || len(s.applications) > 0 || !s.m.TrustsPeer(r)) { // Clients reach a gateway that proxies.
		delete(r.Header, "Authorization")
		s.log.Log(slog.LevelWarn, "gateway: a forward-auth answer has no token; trust the proxy, have it send "+askerHeader+", and give no route an upstream")
	}
	if rest := values[len(s.headers):]; asked {
		rest[0], rest[1] = s.applicationCookies(r), r.Header.Get("Authorization")
		h["Cookie"], h["Authorization"] = rest[:1:1], rest[1:]
	}
	if _, err := s.m.Session(r.Context()); err == nil {
		h[cachingHeader] = perUser
	}
	h["Cache-Control"] = noStore
	w.WriteHeader(approved)
}

// approved is a status that no page has. A [verdict] makes it 200.
const approved = http.StatusNoContent

var (
	noStore     = []string{"no-store"}
	perUser     = []string{"private"}
	withCookies = []string{"private, no-store"}
)

// applicationCookies returns the request's Cookie header without the session's.
func (s *site) applicationCookies(r *http.Request) string {
	var passed []string
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, _, _ := strings.Cut(strings.TrimLeft(pair, " \t"), "=")
			bridged := s.Session.Bridge != nil && (strings.HasPrefix(name, shibcookie.IDPrefix) || strings.HasPrefix(name, shibcookie.SealedPrefix))
			if name != "" && !bridged && !s.m.OwnsCookie(name) {
				passed = append(passed, strings.TrimLeft(pair, " \t"))
			}
		}
	}
	return strings.Join(passed, "; ")
}

// A verdict words the gateway's answer for the proxy that asked.
type verdict struct {
	http.ResponseWriter
	site       *site
	statusOnly bool   // the proxy understands only 2xx, 401 and 403
	copies     int    // of numbered cookie headers
	retry      string // where to send a browser that is no longer refused
	given      bool
}

func (v *verdict) Write(b []byte) (int, error) {
	v.WriteHeader(http.StatusOK)
	return v.ResponseWriter.Write(b)
}

func (v *verdict) WriteHeader(status int) {
	if v.given {
		return
	}
	v.given = true
	h := v.Header()
	switch {
	case status == approved && v.retry != "":
		status, h["Location"] = http.StatusTemporaryRedirect, []string{signon.LocalURL(v.retry)}
	case status == approved:
		if len(h["Set-Cookie"]) > 0 {
			h[cachingHeader] = withCookies
		}
		if status = http.StatusOK; v.copies > 0 {
			v.numberCookies(h)
		}
	case status < http.StatusMultipleChoices: // A page, such as the choice of a provider, must not pass for an approval.
		status = http.StatusUnauthorized
	}
	if v.statusOnly && status != http.StatusOK && status != http.StatusUnauthorized {
		status = http.StatusForbidden
	}
	if to := h["Location"]; to != nil && strings.HasPrefix(to[0], "/") { // Traefik would complete it with the gateway's address.
		to[0] = v.site.origin + to[0]
	}
	v.ResponseWriter.WriteHeader(status)
}

// numberCookies is for proxies that can copy only one header of a name. The cookies that
// matter most come first, and the next response repeats what is still owed.
func (v *verdict) numberCookies(h http.Header) {
	lines := h["Set-Cookie"]
	delete(h, "Set-Cookie")
	for i := range min(len(lines), v.copies) {
		h[cookieHeader+strconv.Itoa(i+1)] = lines[i : i+1]
	}
}
