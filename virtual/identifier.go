package virtual

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/internal/core/respond"
	"github.com/reseal-go/reseal/internal/ontop/setcookie"
)

// An Identifier names a value that takes part in choosing a session. If it
// occurs several times, all its values count, in their order and byte for byte.
type Identifier struct {
	source source
	name   string
	derive *func(*http.Request) string // a pointer, so that Identifiers can be compared
}

// A source is where an identifier is found. Its text is hashed into IDs.
type source string

const (
	header            source = "Header"
	cookie            source = "Cookie"
	query             source = "Query"
	clientCertificate source = "ClientCertificate"
	clientAddress     source = "ClientAddress"
	constant          source = "Constant"
	parentAttribute   source = "ParentAttribute"
	responseCookie    source = "ResponseCookie"
	responseHeader    source = "ResponseHeader"
	function          source = "Func"
)

// Header is a header of the request, which may be Host. Each line is one value.
func Header(name string) Identifier {
	return Identifier{source: header, name: http.CanonicalHeaderKey(name)}
}

// Cookie is a cookie of the request.
func Cookie(name string) Identifier { return Identifier{source: cookie, name: name} }

// Query is a parameter of the URL, decoded. A request whose query is malformed
// gets status 400, since the handler might read it in another way.
func Query(name string) Identifier { return Identifier{source: query, name: name} }

// ClientCertificate is the TLS client certificate. It needs a node that ends TLS itself.
func ClientCertificate() Identifier { return Identifier{source: clientCertificate} }

// ClientAddress is [reseal.Manager.ClientAddress].
func ClientAddress() Identifier { return Identifier{source: clientAddress} }

// Constant is the same for every request. By itself it gives each parent one
// session, or all clients a single stand-alone one.
func Constant(value string) Identifier { return Identifier{source: constant, name: value} }

// ParentAttribute is an attribute of the request's login, or else of its
// anonymous session. Persist it, or other nodes will find it missing. A login and
// an anonymous session never share a session, whatever their values.
func ParentAttribute(name string) Identifier { return Identifier{source: parentAttribute, name: name} }

// ResponseCookie is a cookie that the handler sets and the client sends back,
// such as a backend's session cookie. Use [Wait] for the first request. When a
// response changes the cookie, the session moves to the new value. When it
// deletes a required one, the session ends.
func ResponseCookie(name string) Identifier { return Identifier{source: responseCookie, name: name} }

// ResponseHeader is [ResponseCookie] for a header that the client sends back
// under the same name. An empty value deletes it.
func ResponseHeader(name string) Identifier {
	return Identifier{source: responseHeader, name: http.CanonicalHeaderKey(name)}
}

// Func is what f makes of the request, such as a part of its path; "" means that it
// is missing. The name stands for f in IDs and logs, so it must be the same on every
// node. Middleware calls f once for each request. It must be safe for concurrent
// use, and leave the body unread.
func Func(name string, f func(*http.Request) string) Identifier {
	return Identifier{source: function, name: name, derive: &f}
}

// repeats reports whether two identifiers have the same kind and name.
func (id Identifier) repeats(other Identifier) bool {
	return id.source == other.source && id.name == other.name
}

// describe leaves out a constant, which may be secret.
func (id Identifier) describe() string {
	if id.name == "" || id.source == constant {
		return string(id.source)
	}
	return fmt.Sprintf("%s %.100q", id.source, id.name)
}

func (id Identifier) fromResponse() bool {
	return id.source == responseCookie || id.source == responseHeader
}

// steerCaches keeps a shared cache from giving one session's response to another.
func (id Identifier) steerCaches(h http.Header) {
	switch id.source {
	case header, responseHeader:
		respond.Vary(h, id.name)
	case cookie, responseCookie:
		respond.Vary(h, "Cookie")
	case clientCertificate, clientAddress, function:
		respond.PrivateByDefault(h)
	}
}

// problem returns what is wrong with id and its fix, or "".
func (id Identifier) problem(m *reseal.Manager) string {
	isCookie := id.source == cookie || id.source == responseCookie
	switch {
	case id.source == "":
		return "is the zero Identifier; make one with a function such as virtual.Header"
	case id.source == clientCertificate || id.source == clientAddress:
		return ""
	case id.name == "":
		return fmt.Sprintf(`is %s(""); give it text`, id.source)
	case id.source == function && *id.derive == nil:
		return fmt.Sprintf("is %s without a function; give one", id.describe())
	case isCookie && m.OwnsCookie(id.name):
		return "is one of Reseal's own cookies, which change; use Constant for one session per parent"
	case isCookie || id.source == header || id.source == responseHeader:
		if (&http.Cookie{Name: id.name}).Valid() != nil { // both kinds of name are tokens
			return fmt.Sprintf("is %s, which HTTP does not allow; give the bare name", id.describe())
		}
	}
	return ""
}

// inRequest returns the values of id, none if it is missing. Parent may be nil.
func (id Identifier) inRequest(r *http.Request, m *reseal.Manager, parent *reseal.Session) ([]string, error) {
	switch id.source {
	case header, responseHeader:
		if id.name == "Host" {
			return []string{r.Host}, nil
		}
		return slices.Clone(r.Header[id.name]), nil
	case cookie, responseCookie:
		return sentCookies(r.Header, id.name), nil
	case query:
		values, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return nil, errBadQuery // err quotes the query
		}
		return values[id.name], nil
	case clientCertificate:
		if der := reseal.ClientCertificate(r); der != nil {
			return []string{string(der)}, nil
		}
	case clientAddress:
		if addr := m.ClientAddress(r.Context()); addr.IsValid() {
			return []string{addr.String()}, nil
		}
	case constant:
		return []string{id.name}, nil
	case function:
		if value := (*id.derive)(r); value != "" {
			return []string{value}, nil
		}
	case parentAttribute:
		if parent != nil {
			return parent.Values(id.name), nil
		}
	}
	return nil, nil
}

// inResponse returns the values that the client will send from now on, if the
// response sets or deletes id.
func (id Identifier) inResponse(h http.Header, now time.Time) (values []string, touched bool) {
	switch id.source {
	case responseCookie:
		return setCookies(h, id.name, now)
	case responseHeader:
		for _, value := range h[id.name] {
			if value = trimSpace(value); value != "" {
				values = append(values, value)
			}
		}
		return values, len(h[id.name]) > 0
	}
	return nil, false
}

// sentCookies does not use net/http, which drops values that browsers and
// backends accept, and would make two different cookies both look missing.
func sentCookies(h http.Header, name string) (values []string) {
	for _, line := range h["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			if have, value, ok := strings.Cut(pair, "="); ok && trimSpace(have) == name {
				values = append(values, trimSpace(value))
			}
		}
	}
	return values
}

// setCookies returns what a response leaves of a cookie: for each domain and
// path, the last line counts.
func setCookies(h http.Header, name string, now time.Time) (values []string, touched bool) {
	var scopes [][2]string
	for _, line := range h["Set-Cookie"] {
		c, ok := setcookie.Parse(line, now)
		if !ok || c.Name != name {
			continue
		}
		touched = true
		scope := [2]string{c.Domain, c.Path}
		if i := slices.Index(scopes, scope); i >= 0 {
			scopes, values = slices.Delete(scopes, i, i+1), slices.Delete(values, i, i+1)
		}
		if !c.Expired(now) {
			scopes, values = append(scopes, scope), append(values, c.Value)
		}
	}
	return values, touched
}

func trimSpace(s string) string { return strings.Trim(s, " \t") }
