package cookie

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// maxGuessedDomains bounds the Set-Cookie lines that a guess costs.
const maxGuessedDomains = 3

// A Scope is a cookie's domain, path and partitioning. To a browser, cookies of
// one name in two scopes are two cookies, and a request does not say which is
// which. So a session notes its scope, and its cookies can still be deleted
// after the settings have changed. The default scope is "".
type Scope = string

func scopeOf(domain, path string, partitioned bool) Scope {
	domain = strings.ToLower(strings.TrimPrefix(domain, "."))
	switch {
	case partitioned:
		return domain + ";" + path + ";p"
	case domain != "" || path != "/":
		return domain + ";" + path
	}
	return ""
}

func splitScope(s Scope) (domain, path string, partitioned bool) {
	domain, rest, _ := strings.Cut(s, ";")
	path, _, partitioned = strings.Cut(rest, ";")
	return domain, cmp.Or(path, "/"), partitioned
}

// Scope returns the scope that the jar sets cookies in.
func (j *Jar) Scope() Scope { return j.scope }

// guesses returns the likely scopes of a session that notes none, as those of
// earlier releases do: the default, and the jar's own with one change.
func (j *Jar) guesses(host string) []Scope {
	domain, path, partitioned := splitScope(j.scope)
	scopes := []Scope{"", scopeOf(domain, path, !partitioned), scopeOf("", path, partitioned)}
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	if _, err := netip.ParseAddr(host); err != nil && !strings.HasPrefix(j.name, hostPrefix) {
		for i := 0; i < maxGuessedDomains && strings.Contains(host, "."); i++ {
			scopes = append(scopes, scopeOf(host, path, partitioned))
			_, host, _ = strings.Cut(host, ".")
		}
	}
	slices.Sort(scopes)
	return slices.Compact(scopes)
}

// deleteIn deletes cookies in another scope than the jar's. Call it before Write,
// since some clients take two scopes for one.
func (j *Jar) deleteIn(h http.Header, scope Scope, names Names) {
	in := *j
	in.setScope(scope)
	setLines(h, in.appendDeletions(setCookies(h), names))
}

func (j *Jar) setScope(scope Scope) {
	j.scope = scope
	j.attributes = strings.TrimPrefix(j.template().String(), "n=")
}

func (j *Jar) template() *http.Cookie {
	domain, path, partitioned := splitScope(j.scope)
	return &http.Cookie{
		Name: "n", Domain: domain, Path: path, SameSite: j.sameSite,
		Secure: j.secure || partitioned, HttpOnly: true, Partitioned: partitioned,
	}
}

// aliases returns the jars that other settings would give, since the prefix of
// the names follows from the scope.
func (j *Jar) aliases() (aliases []*Jar) {
	base := unprefixed(j.name)
	for _, prefix := range [...]string{hostPrefix, securePrefix, ""} {
		if alias := *j; prefix+base != j.name {
			alias.name, alias.secure = prefix+base, j.secure || prefix != ""
			aliases = append(aliases, &alias)
		}
	}
	return aliases
}

func (j *Jar) isAlias(pair string) bool {
	rest, ok := strings.CutPrefix(unprefixed(trim(pair)), unprefixed(j.name))
	return ok && strings.HasPrefix(rest, "=")
}

func unprefixed(name string) string {
	return strings.TrimPrefix(strings.TrimPrefix(name, hostPrefix), securePrefix)
}
