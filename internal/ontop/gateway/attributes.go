package gateway

import (
	"cmp"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"

	crewjam "github.com/crewjam/saml"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/adapter/oidc"
	"github.com/reseal-go/reseal/adapter/saml"
	"github.com/reseal-go/reseal/internal/ontop/headertext"
	"github.com/reseal-go/reseal/upstream"
)

const maxHeaders = 32

// A header tells the backend one thing about the user.
type header struct {
	name, source string
	values       upstream.Source
}

// identityHeaders returns the defaults, with the changes that were given. One that is
// off has no source, and is still never the client's.
func (g *gateway) identityHeaders() []header {
	c, all := g.Config, []header{
		{name: "X-Forwarded-User", source: subjectName}, {name: "X-Forwarded-Email", source: mailName},
		{name: "X-Forwarded-Groups", source: "groups"}, {name: "X-Forwarded-Issuer"},
	}
	if len(c.Providers) > 1 {
		all[3].source = issuerName
	}
	c.when(len(c.Headers) > maxHeaders, "headers", "has more than 32 entries; remove some")
	for _, name := range slices.Sorted(maps.Keys(c.Headers)) {
		h, folded := header{name: http.CanonicalHeaderKey(name), source: c.Headers[name]}, headertext.Fold(name)
		c.when(!headertext.IsToken(name), join("headers", name), "is not a header's name; write one such as X-Forwarded-Name")
		c.when(slices.Contains(reservedHeaders, folded), join("headers", name), "is a header that the gateway needs for itself; choose another name")
		if strings.EqualFold(h.source, "off") {
			h.source = ""
		}
		all = append(slices.DeleteFunc(all, func(o header) bool { return headertext.Fold(o.name) == folded }), h)
	}
	for i, h := range all {
		all[i].values = func(s *reseal.Session) []string { return g.valuesOf(s, h.source) }
	}
	return all
}

var reservedHeaders = []string{
	"authorization", "cache-control", "connection", "content-length", "cookie", "host", "location", "set-cookie", "transfer-encoding", "vary",
	"x-forwarded-for", "x-forwarded-host", "x-forwarded-proto",
}

// The providers' usual names for two attributes. Any other has its own name.
var (
	usualClaims = map[string][]string{mailName: {"email"}}
	usualSAML   = map[string][]string{
		mailName: {"urn:oid:0.9.2342.19200300.100.1.3", "mail", "email", "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/emailaddress"},
		"groups": {"groups", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1", "isMemberOf", "memberOf", "http://schemas.microsoft.com/ws/2008/06/identity/claims/groups"},
	}
)

// An attributeReader gives a login the attributes that the settings use, and no others.
type attributeReader struct {
	*gateway
	wanted []string
	// needed are those for which a second request to the provider is worth it.
	needed []string
}

func (g *gateway) newAttributeReader(tables map[string]table) *attributeReader {
	a := &attributeReader{gateway: g}
	add := func(name string, needed bool) {
		if name = attributeFor(name); name != "" {
			if a.wanted = append(a.wanted, name); needed {
				a.needed = append(a.needed, name)
			}
		}
	}
	for _, h := range g.headers {
		add(h.source, h.source != "groups")
	}
	for _, name := range g.Session.Index.Attributes {
		add(name, true)
	}
	for _, t := range tables {
		for _, rt := range t {
			for _, rule := range rt.Allow {
				for name := range rule {
					add(name, true)
				}
			}
		}
	}
	for i, p := range g.Providers {
		for name := range p.Attributes {
			g.when(attributeFor(name) != name, join(element("providers", i)+".attributes", name), "is not an attribute's name; choose another, or mail for the address")
			add(name, false)
		}
	}
	slices.Sort(a.wanted)
	a.wanted = slices.Compact(a.wanted)
	if given := g.Session.PersistedAttributes; given != nil && !slices.Contains(given, "*") && !g.has("session.storage.store") && !g.has("shibboleth") {
		for _, name := range a.needed {
			g.when(!slices.Contains(given, name), "session.persisted_attributes", "lacks "+name+", which only one node would then have; add it, or remove the setting")
		}
	}
	return a
}

func (a *attributeReader) provider(name string) provider {
	return a.Providers[slices.IndexFunc(a.Providers, func(p provider) bool { return p.Name == name })]
}

func (p provider) sources(name string, usual map[string][]string) []string {
	if given := p.Attributes[name]; given != nil {
		return given
	} else if usual[name] != nil {
		return usual[name]
	}
	return []string{name}
}

// read fills id, and returns the provider's name for the mail address.
func (a *attributeReader) read(p provider, usual map[string][]string, id *reseal.Identity, lookUp func(string) []string) (mailSource string) {
	id.Attributes, id.Remember = map[string][]string{}, a.Session.Remember.Lifetime > 0
	for _, name := range a.wanted {
		for _, source := range p.sources(name, usual) {
			if values := lookUp(source); len(values) > 0 {
				if id.Attributes[name] = values; name == mailName {
					mailSource = source
				}
				break
			}
		}
	}
	return mailSource
}

func (a *attributeReader) fromClaims(r *http.Request, login oidc.Login, id *reseal.Identity) error {
	p := a.provider(login.Provider)
	mailSource := a.read(p, usualClaims, id, login.Claims.Values)
	unsure := mailSource == "email" && p.MailDomains == nil && login.Claims.Get("email_verified") == ""
	if unsure || slices.ContainsFunc(a.needed, func(name string) bool { return id.Attributes[name] == nil }) {
		if err := login.AddUserInfo(r.Context()); err != nil {
			a.log.Log(slog.LevelWarn, "gateway: an ID token lacks a claim, and UserInfo gave none", slog.String("error", err.Error()))
		}
		mailSource = a.read(p, usualClaims, id, login.Claims.Values)
	}
	for _, name := range login.Elsewhere {
		if slices.Contains(a.wanted, name) && id.Attributes[name] == nil {
			a.log.Log(slog.LevelWarn, "gateway: the provider left a claim out of the token, so the user lacks it; have it send fewer values", slog.String("claim", name))
		}
	}
	verified := strings.ToLower(login.Claims.Get("email_verified"))
	if mailSource != "email" {
		verified = ""
	}
	a.vetMail(p, id, verified == "true" || verified == "" && len(p.MailDomains) > 0)
	return nil
}

// fromAssertion takes the provider's word for an address, since SAML has no other.
func (a *attributeReader) fromAssertion(_ *http.Request, login saml.Login, id *reseal.Identity) error {
	p := a.provider(login.Provider)
	a.read(p, usualSAML, id, func(source string) []string {
		if values := assertedValues(login.Assertion, func(at crewjam.Attribute) bool { return at.Name == source }); values != nil {
			return values
		}
		return assertedValues(login.Assertion, func(at crewjam.Attribute) bool { return at.FriendlyName == source })
	})
	a.vetMail(p, id, true)
	return nil
}

func assertedValues(assertion *crewjam.Assertion, is func(crewjam.Attribute) bool) (values []string) {
	for _, statement := range assertion.AttributeStatements {
		for _, attribute := range statement.Attributes {
			for _, value := range attribute.Values {
				if text := cmp.Or(value.NameID, &crewjam.NameID{Value: value.Value}).Value; text != "" && is(attribute) {
					values = append(values, text)
				}
			}
		}
	}
	return values
}

// vetMail drops the addresses that the provider may not vouch for. Whoever could
// choose one would get another's account in the backend.
func (a *attributeReader) vetMail(p provider, id *reseal.Identity, verified bool) {
	given := len(id.Attributes[mailName])
	kept := slices.DeleteFunc(id.Attributes[mailName], func(address string) bool { return !verified || !p.vouchesFor(address) })
	if id.Attributes[mailName] = kept; len(kept) == 0 {
		delete(id.Attributes, mailName)
	}
	if len(kept) < given {
		a.log.Log(slog.LevelWarn, "gateway: dropped a mail address that is not verified; if the provider's users cannot choose theirs, list its domains in --mail-domain or mail_domains",
			slog.String("issuer", id.Issuer))
	}
}
