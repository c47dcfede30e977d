package shareurl

import (
	"errors"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

const (
	maxHosts     = 64
	escapeAdvice = "percent-encode all but letters and digits in a user name or password"
)

// parts is a server's URL. Unlike a [url.URL] it can have several hosts.
type parts struct {
	user, password string
	hosts          []string // HOST or HOST:PORT, or a socket's path in place of HOST, still percent-encoded
	path           string   // without the first slash
	query          url.Values
}

// parse splits what follows a scheme's colon. It refuses whatever two parsers
// could split differently, so that no driver takes part of a password for a host
// and sends it to a name server.
func parse(rest string) (p parts, err error) {
	rest, ok := strings.CutPrefix(rest, "//")
	if !ok {
		return p, errors.New(`the scheme must be followed by "://"`)
	}
	if strings.ContainsFunc(rest, func(r rune) bool { return r == '#' || r == ' ' || unicode.IsControl(r) }) {
		return p, errors.New(`the URL has a "#", a space or a control character: ` + escapeAdvice)
	}
	if _, err := url.PathUnescape(rest); err != nil {
		return p, errors.New(`the URL has a "%" without two hex digits: ` + escapeAdvice)
	}
	if account, after, ok := strings.Cut(rest, "@"); ok {
		if strings.ContainsAny(account, "/?") || strings.Contains(after, "@") {
			return p, errors.New(`the URL has an "@" that is not right before the host: ` + escapeAdvice)
		}
		user, password, _ := strings.Cut(account, ":")
		p.user, p.password, rest = unescape(user), unescape(password), after
	}
	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	p.path = unescape(path)
	if p.query, err = url.ParseQuery(query); err != nil {
		return p, errors.New(`the parameters must be NAME=VALUE, joined by "&"`)
	}
	if hosts != "" {
		p.hosts = strings.Split(hosts, ",")
	}
	if len(p.hosts) > maxHosts {
		return p, errors.New("the URL has more than 64 hosts")
	}
	if slices.ContainsFunc(p.hosts, func(host string) bool { return !isAddress(host) && !socketPattern.MatchString(host) }) {
		return p, errors.New("the address is not HOST or HOST:PORT, with a port up to 65535 and an IPv6 address in brackets")
	}
	return p, nil
}

func unescape(checked string) string {
	s, _ := url.PathUnescape(checked)
	return s
}

var (
	addressPattern = regexp.MustCompile(`^(?:[\w.-]*|\[[[:xdigit:]:.]+\])(?::(\d+))?$`)
	socketPattern  = regexp.MustCompile(`^%2[Ff][\w.%-]*(?::\d{1,5})?$`)
)

// isAddress reports whether s is HOST, HOST:PORT or :PORT.
func isAddress(s string) bool {
	match := addressPattern.FindStringSubmatch(s)
	if match == nil || s == "" {
		return false
	}
	_, err := strconv.ParseUint("0"+match[1], 10, 16)
	return err == nil
}

// servers returns each HOST:PORT of a URL, or the path of its one socket, which a
// parameter may have given.
func (p parts) servers(defaultPort, socket string) (network string, addresses []string, err error) {
	if socket == "" && len(p.hosts) == 1 && socketPattern.MatchString(p.hosts[0]) {
		socket, p.hosts = unescape(p.hosts[0]), nil
	}
	if socket != "" {
		if socket[0] != '/' || len(p.hosts) > 1 || len(p.hosts) == 1 && strings.Split(p.hosts[0], ":")[0] != "localhost" {
			return "", nil, errors.New("a socket takes an absolute path, and no host but localhost")
		}
		return "unix", []string{socket}, nil
	}
	if len(p.hosts) == 0 || slices.ContainsFunc(p.hosts, func(host string) bool { return !isAddress(host) || host[0] == ':' }) {
		return "", nil, errors.New("the URL must name one or more hosts, or one socket")
	}
	for _, host := range p.hosts {
		if !hasPort(host) {
			host += ":" + defaultPort
		}
		addresses = append(addresses, host)
	}
	return "tcp", addresses, nil
}

func hasPort(address string) bool {
	_, _, err := net.SplitHostPort(address)
	return err == nil
}
