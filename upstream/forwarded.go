package upstream

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

// proxyClaims are the headers, besides X-Forwarded-*, that backends take for
// their proxy's word. CGI makes the last into HTTP_PROXY.
var proxyClaims = []string{
	"forwarded", "x-real-ip", "client-ip", "x-client-ip", "true-client-ip", "x-original-url", "x-rewrite-url", "proxy",
}

func isProxyClaim(name string) bool {
	const prefix = "x-forwarded-"
	return len(name) >= len(prefix) && headertext.Alike(name[:len(prefix)], prefix) ||
		slices.ContainsFunc(proxyClaims, func(claim string) bool { return headertext.Alike(name, claim) })
}

func dropProxyClaims(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return isProxyClaim(name) })
}

// setForwarded tells the backend where a request came from and went to. It never
// names the peer in place of an unknown client: the backend may trust a balancer.
func setForwarded(h http.Header, in *http.Request, m *reseal.Manager) {
	h["X-Forwarded-Host"] = []string{in.Host}
	h["X-Forwarded-Proto"] = []string{clientScheme(in, m)}
	if addr := m.ClientAddress(in.Context()); addr.IsValid() {
		h["X-Forwarded-For"] = []string{addr.String()}
	}
}

// clientScheme believes only a trusted peer, and of a list only the last, which
// that peer has added.
func clientScheme(in *http.Request, m *reseal.Manager) string {
	if lines := in.Header["X-Forwarded-Proto"]; len(lines) > 0 && m.TrustsPeer(in) {
		last := lines[len(lines)-1]
		switch strings.ToLower(trim(last[strings.LastIndexByte(last, ',')+1:])) {
		case "https", "wss":
			return "https"
		case "http", "ws":
			return "http"
		}
	}
	if in.TLS != nil {
		return "https"
	}
	return "http"
}
