package upstream

import (
	"cmp"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

// A site is an origin, with the path under which it has the application.
type site struct {
	scheme, host string
	base         string // escaped, without a final slash
}

func (s site) hostname() string { return strings.ToLower((&url.URL{Host: s.host}).Hostname()) }

func (s site) writtenPort() string { return (&url.URL{Host: s.host}).Port() }

func (s site) port() string {
	if s.scheme == "https" {
		return cmp.Or(s.writtenPort(), "443")
	}
	return cmp.Or(s.writtenPort(), "80")
}

// A publicMap turns the addresses in a backend's response into the browser's.
type publicMap struct {
	backend site
	asked   site // the backend, under the Host that it was sent
	public  site
}

var (
	plainHost = regexp.MustCompile(`^([\w.-]+|\[[[:xdigit:]:.]+\])(:\d*)?$`)
	plainBase = regexp.MustCompile(`^(/[\w.~%@:+-]+)+$`)
)

// newPublicMap reads the public address from out, as it was sent to b. The public
// host is empty if it is unfit for a URL.
func newPublicMap(in, out *http.Request, b *backend) publicMap {
	first := func(name string) string {
		value, _, _ := strings.Cut(out.Header.Get(name), ",")
		return trim(value)
	}
	public := site{scheme: strings.ToLower(first("X-Forwarded-Proto")), host: cmp.Or(first("X-Forwarded-Host"), in.Host)}
	if public.scheme != "https" && (public.scheme == "http" || in.TLS == nil) {
		public.scheme = "http"
	} else {
		public.scheme = "https"
	}
	if !plainHost.MatchString(public.host) {
		public.host = ""
	}
	// What http.StripPrefix or a Rewrite has taken off the path.
	if sent, err := url.ParseRequestURI(in.RequestURI); err == nil {
		base, ok := strings.CutSuffix(headertext.Escape(writtenPath(sent), isRespelled), strings.TrimPrefix(out.URL.RawPath, b.base))
		if (ok || in.URL.Path == "") && plainBase.MatchString(base) {
			public.base = base
		}
	}
	return publicMap{
		backend: site{b.url.Scheme, b.url.Host, b.base},
		asked:   site{b.url.Scheme, cmp.Or(out.Host, b.url.Host), b.base},
		public:  public,
	}
}

// mapToPublic maps the headers of b's response to out.
func mapToPublic(h http.Header, in, out *http.Request, b *backend) {
	if h["Location"] == nil && h["Content-Location"] == nil && h["Refresh"] == nil && h["Set-Cookie"] == nil {
		return
	}
	m := newPublicMap(in, out, b)
	each := func(name string, mapped func(string) string) {
		for i, value := range h[name] {
			h[name][i] = mapped(value)
		}
	}
	each("Location", m.location)
	each("Content-Location", m.location)
	each("Refresh", m.refresh)
	each("Set-Cookie", m.cookie)
}

var absoluteURL = regexp.MustCompile(`^(?i:(https?):)?//([^/?#]*)(.*)$`)

// location works on the text, so that what it does not map keeps its spelling.
func (m publicMap) location(ref string) string {
	path, absolute, internal := ref, false, false
	if parts := absoluteURL.FindStringSubmatch(ref); parts != nil {
		named := site{scheme: cmp.Or(strings.ToLower(parts[1]), m.public.scheme), host: parts[2]}
		if !m.isOurs(named) {
			return ref
		}
		path, absolute = parts[3], true
		internal = named.hostname() != m.public.hostname() || named.host == m.backend.host
	} else if !isRootedPath(ref) {
		return ref
	}
	// A backend without a base path may have been told the public one. If it
	// uses its own name, it has not.
	if m.backend.base != "" || internal {
		path = m.path(path)
	}
	switch {
	case !absolute && isRootedPath(path):
		return path
	case m.public.host != "":
		return m.public.scheme + "://" + m.public.host + path
	default:
		return ref
	}
}

// isRootedPath reports whether a browser reads ref as a path from the root, and not
// as a host. It takes a backslash for a slash, and skips tabs.
func isRootedPath(ref string) bool {
	rest, ok := strings.CutPrefix(ref, "/")
	rest = strings.TrimLeft(rest, "\t")
	return ok && !strings.HasPrefix(rest, "/") && !strings.HasPrefix(rest, `\`)
}

// isOurs reports whether the backend means itself. Backends mix the names, ports
// and schemes that they know. Another port is another service.
func (m publicMap) isOurs(named site) bool {
	if !plainHost.MatchString(named.host) {
		return false
	}
	if named.scheme == "https" && m.public.scheme == "http" && named.hostname() == m.public.hostname() &&
		(m.backend.scheme == "http" || named.port() != m.backend.port()) {
		return false // it sends the browser to TLS, and mapping that would make a loop
	}
	return slices.ContainsFunc([]site{m.backend, m.asked, m.public}, func(s site) bool {
		return named.hostname() == s.hostname() && (named.writtenPort() == s.writtenPort() ||
			named.port() == m.backend.port() || s == m.public && named.port() == s.port())
	})
}

// path swaps the base of a path, which may go on with a query or fragment.
func (m publicMap) path(path string) string {
	rest, ok := strings.CutPrefix(path, m.backend.base)
	switch {
	case !ok || rest != "" && !strings.ContainsAny(rest[:1], "/?#"):
		return path
	case m.public.base == "" && !strings.HasPrefix(rest, "/"):
		return "/" + rest
	default:
		return m.public.base + rest
	}
}

var refreshURL = regexp.MustCompile(`^([\d.]+[ \t]*[;, \t][ \t]*(?i:url[ \t]*=[ \t]*)?)(['"]?)(.*)$`)

func (m publicMap) refresh(value string) string {
	parts := refreshURL.FindStringSubmatch(value)
	if parts == nil {
		return value
	}
	ref, end := parts[3], ""
	if i := strings.Index(ref, parts[2]); parts[2] != "" && i >= 0 {
		ref, end = ref[:i], ref[i:]
	}
	return parts[1] + parts[2] + m.location(ref) + end
}

// cookie maps a Set-Cookie line. Without its Domain, a cookie is the public host's alone.
func (m publicMap) cookie(line string) string {
	parts := strings.Split(line, ";")
	mapped := parts[:1]
	for _, attribute := range parts[1:] {
		key, value, _ := strings.Cut(attribute, "=")
		switch value = trim(value); strings.ToLower(trim(key)) {
		case "domain":
			if m.isInternalDomain(value) {
				continue
			}
		case "path":
			if path := m.cookiePath(value); path != value {
				attribute = key + "=" + path
			}
		}
		mapped = append(mapped, attribute)
	}
	return strings.Join(mapped, ";")
}

// isInternalDomain reports whether a cookie's Domain covers the backend, but not the public host.
func (m publicMap) isInternalDomain(domain string) bool {
	suffix := "." + strings.TrimPrefix(strings.ToLower(domain), ".")
	covers := func(s site) bool { return strings.HasSuffix("."+s.hostname(), suffix) }
	return !covers(m.public) && (covers(m.backend) || covers(m.asked))
}

func (m publicMap) cookiePath(path string) string {
	switch {
	case m.backend.base == "" || path == "/" || !strings.HasPrefix(path, "/"):
		return path
	case cookie{path: path}.covers(m.backend.base):
		return cmp.Or(m.public.base, "/")
	default:
		return m.path(path)
	}
}
