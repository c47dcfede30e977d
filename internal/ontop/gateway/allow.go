package gateway

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/reseal-go/reseal"
)

// The names that a rule or a header can ask for, besides those of attributes.
const (
	subjectName  = "subject"
	issuerName   = "issuer"
	providerName = "provider"
	domainName   = "domain" // of the mail address

	// mailName is an attribute, which holds only verified addresses. Its other name
	// must never give the provider's unchecked claim.
	mailName, mailAlias = "mail", "email"
)

// An allowList admits a user who meets any one of its rules.
type allowList []allowRule

// An allowRule is met by a user who has, for each name, one of its values.
type allowRule map[string][]string

// everyone stands in the rule "all".
const everyone = "\x00all"

const ruleForms = "write all, or NAME=VALUE such as groups=staff or domain=example.org"

func (*allowRule) expand(n *yaml.Node) (*yaml.Node, error) {
	name, value, _ := strings.Cut(n.Value, "=")
	if strings.EqualFold(strings.TrimSpace(n.Value), "all") {
		name, value = everyone, "all"
	}
	if name = strings.TrimSpace(name); name == "" || value == "" {
		return nil, errors.New("is not a rule; " + ruleForms)
	}
	return mapping(name, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: value, Line: n.Line}), nil
}

func (c *Config) checkAllow(path string, list allowList) {
	for i, rule := range list {
		at := element(path, i)
		c.when(rule[everyone] != nil && len(list) > 1, at, "is all, which makes the other rules needless; remove it or them")
		if len(c.Providers) > 1 && rule[everyone] == nil && rule[providerName] == nil && rule[issuerName] == nil {
			c.when(rule[subjectName] != nil || rule["sub"] != nil, at, "has a subject, which each provider can give to another user; add provider: NAME")
			byMail := slices.ContainsFunc(slices.Collect(maps.Keys(rule)), func(name string) bool { return attributeFor(name) == mailName })
			c.doubt(!byMail || slices.ContainsFunc(c.Providers, func(p provider) bool { return p.MailDomains == nil }),
				at, "takes the word of every provider; add provider: NAME, or for a mail rule give each provider mail_domains")
		}
		for _, name := range slices.Sorted(maps.Keys(rule)) {
			for _, value := range rule[name] {
				c.checkValue(join(at, name), name, value)
			}
		}
	}
}

func (c *Config) checkValue(at, name, value string) {
	switch {
	case strings.HasSuffix(name, "!"):
		c.wrong(at, "cannot exclude anyone; list who may enter")
	case name == domainName:
		c.checkDomain(at, value)
	case attributeFor(name) == mailName:
		c.when(domainOf(value) == "" || strings.ContainsAny(value, "*, "), at, "takes whole addresses; list each, or write domain=example.org")
	case name == providerName:
		c.when(!slices.ContainsFunc(c.Providers, func(p provider) bool { return p.Name == value }), at, "names none of the providers; give the name of one")
	default:
		c.when(value == "*", at, "has *, which is no wildcard; list the values, or write allow: all")
		c.doubt(strings.Contains(value, ",") && !strings.Contains(value, "="), at, "is one value with a comma in it; for several, give a rule for each")
	}
}

func (c *Config) checkDomain(at, domain string) {
	c.when(strings.ContainsAny(domain, "@*, "), at, "takes whole domains, such as example.org; list each")
}

// attributeFor returns the attribute that a name needs in the session, or "".
func attributeFor(name string) string {
	switch name {
	case subjectName, issuerName, providerName, everyone:
		return ""
	case domainName, mailAlias:
		return mailName
	}
	return name
}

// valuesOf returns what a session has under a name.
func (g *gateway) valuesOf(s *reseal.Session, name string) []string {
	switch name {
	case "":
		return nil
	case subjectName:
		return []string{s.Subject()}
	case issuerName:
		return []string{s.Issuer()}
	case providerName:
		if p := g.issuers[s.Issuer()]; p != nil && p.Name != "" {
			return []string{p.Name}
		}
		return nil
	}
	values := s.Values(attributeFor(name))
	if attributeFor(name) == mailName { // A session may be Shibboleth's, or from before the domains were narrowed.
		values = slices.DeleteFunc(values, func(address string) bool { return !g.issuers[s.Issuer()].vouchesFor(address) })
	}
	if name == domainName {
		for i, address := range values {
			values[i] = domainOf(address)
		}
	}
	return values
}

func (p *provider) vouchesFor(address string) bool {
	return p != nil && (p.MailDomains == nil || slices.ContainsFunc(p.MailDomains, func(domain string) bool { return sameName(domain, domainOf(address)) }))
}

// domainOf returns "" for an address that could be read in two ways.
func domainOf(address string) string {
	if user, domain, _ := strings.Cut(address, "@"); user != "" && !strings.Contains(domain, "@") {
		return domain
	}
	return ""
}

// sameName ignores the case of ASCII only, or a Kelvin sign would pass for a K.
func sameName(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if lower := a[i] | 0x20; a[i] != b[i] && (lower != b[i]|0x20 || lower < 'a' || lower > 'z') {
			return false
		}
	}
	return true
}

// admits reports whether a session is from one of the providers, and meets a rule.
func (g *gateway) admits(l allowList, s *reseal.Session) bool {
	return g.issuers[s.Issuer()] != nil && slices.ContainsFunc(l, func(rule allowRule) bool { return g.meets(rule, s) })
}

func (g *gateway) meets(rule allowRule, s *reseal.Session) bool {
	if rule[everyone] != nil {
		return true
	}
	for name, wanted := range rule {
		isWanted := func(value string) bool { return slices.Contains(wanted, value) }
		if attributeFor(name) == mailName {
			isWanted = func(value string) bool {
				return slices.ContainsFunc(wanted, func(w string) bool { return sameName(w, value) })
			}
		}
		if !slices.ContainsFunc(g.valuesOf(s, name), isWanted) {
			return false
		}
	}
	return len(rule) > 0
}
