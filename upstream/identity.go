package upstream

import (
	"maps"
	"net/http"
	"slices"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/ontop/headertext"
)

// A Source gives the values of an identity header. With none, the header is not
// sent. It must be quick, and only read the session.
type Source func(*reseal.Session) []string

// Subject is the [Source] for who logged in.
func Subject(s *reseal.Session) []string { return []string{s.Subject()} }

// Attribute returns the [Source] for an attribute. Persist the attribute, or
// other nodes will not have it.
func Attribute(name string) Source {
	return func(s *reseal.Session) []string { return s.Values(name) }
}

// structural are the headers that HTTP or this package needs for itself.
var structural = []string{
	"connection", "content-length", "cookie", "expect", "host", "keep-alive",
	"proxy-connection", "te", "trailer", "transfer-encoding", "upgrade",
	"x-forwarded-for", "x-forwarded-host", "x-forwarded-proto",
}

// identity holds the identity headers.
type identity []identityHeader

type identityHeader struct {
	name   string // canonical
	source Source
}

func newIdentity(headers map[string]Source, wrong *mistakes) identity {
	var id identity
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		twin := id.index(name)
		switch {
		case !headertext.IsToken(name):
			wrong.add(`Headers[%q] is not a header's name; give one such as "X-User"`, name)
		case slices.Contains(structural, headertext.Fold(name)):
			wrong.add("Headers[%q] is a header that the proxy needs for itself; choose another name", name)
		case twin >= 0:
			wrong.add("Headers[%q] is another spelling of %q; remove one", name, id[twin].name)
		case headers[name] == nil:
			wrong.add("Headers[%q] is nil; give upstream.Subject, upstream.Attribute or a function", name)
		}
		id = append(id, identityHeader{http.CanonicalHeaderKey(name), headers[name]})
	}
	return id
}

// index finds a header in any spelling.
func (id identity) index(name string) int {
	return slices.IndexFunc(id, func(h identityHeader) bool { return headertext.Alike(h.name, name) })
}

func (id identity) has(name string) bool { return id.index(name) >= 0 }

func (id identity) remove(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return id.has(name) })
}

// add reports whether the headers depend on s, as they do when one is absent
// too. An anonymous session has no identity: anyone can fill its attributes.
func (id identity) add(h http.Header, s *reseal.Session) bool {
	if s == nil || s.Anonymous() {
		return false
	}
	for _, header := range id {
		if values := header.source(s); len(values) > 0 {
			h[header.name] = []string{headertext.Join(values)}
		}
	}
	return len(id) > 0
}
