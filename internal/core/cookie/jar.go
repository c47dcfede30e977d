// Package cookie keeps the browser's copy of a session. A [Codec] turns a
// request's cookies into copies of sessions, and a change into the cookies of its
// response. It joins and judges none. A [Jar] has the names and attributes of those cookies.
//
// With N for the configured name, the ID is in N, the chunks of the recovery
// cookie in N.a0 to N.a8, and the activity cookie in N.at. The letter is the
// slot, a or b. A new ID takes the slot that the old one did not use, so that
// a late response for the old ID cannot overwrite the new one's cookies. For what
// a late response can still overwrite there are backups: N.s and N.wXXXX.
// The proof of a session's device is in N.dXXXX.
package cookie

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"net/http"
	"strings"
)

const (
	// DefaultBudget stays below the 8 KB header limit of common servers.
	DefaultBudget = 7000
	minBudget     = 1000
	maxBudget     = 30000

	// defaultProxyBuffer is how much of a response's headers a stock nginx accepts.
	defaultProxyBuffer = 4096
	maxProxyBuffer     = 1 << 20

	maxName      = 64
	maxPath      = 256
	hostPrefix   = "__Host-"
	securePrefix = "__Secure-"
)

// Settings mirrors reseal.Cookie, which documents the fields.
type Settings struct {
	Name        string
	Domain      string
	Path        string
	SameSite    http.SameSite
	Partitioned bool
	PlainHTTP   bool
	Budget      int
	ProxyBuffer int
}

// A Jar handles the cookies of one manager. It holds no values.
type Jar struct {
	name       string
	initial    byte // of the name without its prefix
	scope      Scope
	attributes string
	secure     bool
	sameSite   http.SameSite
	budget     int
	reserved   int // bytes, for a device's binding
	buffer     int
	chunk      int // characters of data in one cookie
	seed       maphash.Seed
}

// NewJar checks the settings. An error starts with the name of the field.
func NewJar(s Settings) (*Jar, error) {
	s.Path = cmp.Or(s.Path, "/")
	s.SameSite = cmp.Or(s.SameSite, http.SameSiteLaxMode)
	s.Budget, s.ProxyBuffer = cmp.Or(s.Budget, DefaultBudget), cmp.Or(s.ProxyBuffer, defaultProxyBuffer)
	if err := s.check(); err != nil {
		return nil, err
	}
	name, err := s.fullName()
	if err != nil {
		return nil, err
	}
	j := &Jar{name: name, initial: (unprefixed(name) + "=")[0], secure: !s.PlainHTTP, sameSite: s.SameSite, budget: s.Budget, buffer: s.ProxyBuffer, seed: maphash.MakeSeed()}
	j.setScope(scopeOf(s.Domain, s.Path, s.Partitioned))
	j.chunk = maxSetCookie - len("Set-Cookie: "+name+".a0=; Max-Age=9999999999\r\n") - len(j.attributes) - tagLength
	return j, nil
}

//nolint:staticcheck // each error starts with the name of a field
func (s Settings) check() error {
	switch {
	case len(s.Name) > maxName || !ValidName(s.Name):
		return fmt.Errorf("Name %q: use up to %d letters, digits, '-' and '_'", s.Name, maxName)
	case (&http.Cookie{Name: "n", Domain: s.Domain}).Valid() != nil:
		return fmt.Errorf("Domain %q: give a bare host name such as \"example.org\", without scheme or port", s.Domain)
	case s.Domain != "" && !strings.Contains(strings.Trim(s.Domain, "."), ".") && s.Domain != "localhost":
		return fmt.Errorf("Domain %q: browsers drop a cookie for a top-level domain; leave it empty, or give one such as \"example.org\"", s.Domain)
	case s.Path[0] != '/' || len(s.Path) > maxPath || strings.Contains(s.Path, " ") || (&http.Cookie{Name: "n", Path: s.Path}).Valid() != nil:
		return fmt.Errorf("Path %q: start with \"/\" and use up to %d ASCII characters, without ';' or spaces", s.Path, maxPath)
	case s.SameSite < http.SameSiteLaxMode || s.SameSite > http.SameSiteNoneMode:
		return errors.New("SameSite: use http.SameSiteLaxMode, http.SameSiteStrictMode or http.SameSiteNoneMode")
	case s.PlainHTTP && s.SameSite == http.SameSiteNoneMode:
		return errors.New("SameSite: browsers drop SameSite=None without Secure; unset PlainHTTP or use Lax")
	case s.PlainHTTP && s.Partitioned:
		return errors.New("Partitioned: browsers drop a partitioned cookie without Secure; unset PlainHTTP or Partitioned")
	case s.Budget < minBudget || s.Budget > maxBudget:
		return fmt.Errorf("Budget %d: give %d to %d bytes, or 0 for %d", s.Budget, minBudget, maxBudget, DefaultBudget)
	case s.ProxyBuffer < defaultProxyBuffer || s.ProxyBuffer > maxProxyBuffer:
		return fmt.Errorf("ProxyBuffer %d: give %d to %d bytes, or 0 for the least", s.ProxyBuffer, defaultProxyBuffer, maxProxyBuffer)
	}
	return nil
}

// fullName gives the name the strongest prefix that the settings allow.
//
//nolint:staticcheck // each error starts with the name of a field
func (s Settings) fullName() (string, error) {
	has := func(prefix string) bool { return strings.HasPrefix(strings.ToLower(s.Name), strings.ToLower(prefix)) }
	hostOnly := s.Domain == "" && s.Path == "/"
	prefixed := has(hostPrefix) || has(securePrefix) || has("__Http-")
	switch {
	case prefixed && s.PlainHTTP:
		return "", fmt.Errorf("Name %q: browsers drop this prefix without Secure; remove it or unset PlainHTTP", s.Name)
	case has(hostPrefix) && !hostOnly:
		return "", fmt.Errorf("Name %q: browsers drop %s with a Domain or Path; remove the prefix or those settings", s.Name, hostPrefix)
	case prefixed || s.PlainHTTP:
		return s.Name, nil
	case hostOnly:
		return hostPrefix + s.Name, nil
	default:
		return securePrefix + s.Name, nil
	}
}

// ValidName reports whether s is fit to be part of a cookie's name.
func ValidName(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && c != '-' && c != '_'
	})
}

// Budget returns the most bytes that the cookies may add to a Cookie header.
func (j *Jar) Budget() int { return j.budget }

// ProxyBuffer returns the most bytes of response headers that a proxy is known to take.
func (j *Jar) ProxyBuffer() int { return j.buffer }

// AnonymousSuffix sets the cookies of anonymous sessions apart. No configured
// name has a dot, so no other manager's can be the same.
const AnonymousSuffix = ".pre"

// StandInSuffix does the same for an anonymous session that stands in for one whose key is missing.
const StandInSuffix = ".pre2"

// Sibling returns a jar like j whose names are longer by suffix.
func (j *Jar) Sibling(suffix string) *Jar {
	sibling := *j
	sibling.name, sibling.chunk, sibling.reserved = j.name+suffix, j.chunk-len(suffix), 0
	return &sibling
}

// extensionSuffix sets apart the cookies that other packages keep beside a session's.
const extensionSuffix = ".x"

// Extension returns such a cookie, without a value.
func (j *Jar) Extension(suffix string) *http.Cookie {
	c := j.template()
	c.Name = j.name + extensionSuffix + suffix
	return c
}
