package gateway

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

const (
	maxRoutes = 1000
	maxHosts  = 64

	ownPath = "/reseal" // of the gateway's routes
)

// A route is a part of a site, with the rules that it has inherited filled in.
type route struct {
	routeSettings        // its Path has no final slash
	at            string // its path among the settings
	literal       string // Path as browsers send it
	loose         string

	application *application // nil if another proxy passes its requests on
	// These guard the route's request, and then pass it on or approve of it.
	proxy, approve http.Handler
}

// A table is the routes of one host, the most specific first.
type table []*route

// find returns the route that a request goes to, or nil, and the other routes whose
// rules it must meet too.
func (t table) find(r reading) (to *route, others []*route) {
	for _, rt := range t {
		literal := rt.covers(r.literal, rt.literal)
		switch {
		case to == nil && rt.covers(r.decoded, rt.Path):
			to = rt
		case literal, r.loose == nil && within(r.literal, rt.loose) && !rt.Exact,
			!rt.Exact && slices.ContainsFunc(r.loose, func(path string) bool { return within(path, rt.loose) }):
			others = append(others, rt)
		}
		if literal {
			return to, others
		}
	}
	return nil, nil // Some server takes it for none of the routes.
}

func (rt *route) covers(path, own string) bool {
	return within(path, own) && (!rt.Exact || len(path) <= len(own)+1)
}

// hostName is what tells hosts apart: no port, case or final dot does.
func hostName(host string) string {
	return strings.ToLower(strings.TrimSuffix((&url.URL{Host: host}).Hostname(), "."))
}

// tables checks the routes, and returns them by host. A host has the port of the
// public address, unless it names one.
func (c *Config) tables(public *url.URL) map[string]table {
	c.when(len(c.Routes) > maxRoutes, "routes", "has more than 1,000 entries; remove some")
	c.checkAllow("allow", c.Allow)
	tables, spelling := map[string]table{public.Host: nil}, map[string]string{hostName(public.Host): public.Host}
	for i, given := range c.Routes[:min(len(c.Routes), maxRoutes)] {
		rt := c.newRoute(element("routes", i), given)
		if rt.Host = strings.ToLower(cmp.Or(rt.Host, public.Host)); (&url.URL{Host: rt.Host}).Port() == "" && public.Port() != "" {
			rt.Host += ":" + public.Port()
		}
		first := cmp.Or(spelling[hostName(rt.Host)], rt.Host)
		spelling[hostName(rt.Host)] = first
		c.when(first != rt.Host, rt.at+".host", "differs from another host only by its port, which cookies ignore; give it a name of its own")
		c.when(slices.ContainsFunc(tables[rt.Host], func(o *route) bool { return o.loose == rt.loose && o.Exact == rt.Exact }),
			rt.at, "has the host and path of an earlier route; join the two")
		tables[rt.Host] = append(tables[rt.Host], rt)
	}
	c.when(len(tables) > maxHosts, "routes", "has more than 64 hosts; remove some")
	own := tables[public.Host]
	if root := slices.IndexFunc(own, func(rt *route) bool { return rt.Path == "" && !rt.Exact }); root >= 0 {
		for _, name := range []string{"allow", "upstream", "pass_token"} {
			c.when(c.isFlag(name) && c.has(join(own[root].at, name)), name, "has no effect, since the file's route for / has its own; remove one of them")
		}
	} else if c.Allow != nil || len(c.Routes) == 0 {
		tables[public.Host] = append(own, &route{routeSettings: routeSettings{rules: c.rules}})
	}
	for _, t := range tables {
		c.arrange(t)
	}
	for _, t := range tables {
		c.checkAlias(t, tables[public.Host])
	}
	return tables
}

// checkAlias finds a host that would reach the main host's application without its rules.
func (c *Config) checkAlias(t, main table) {
	for _, guarded := range main {
		if guarded.Public || guarded.Path == "" || guarded.Upstream == nil {
			continue
		}
		if rt, _ := t.find(reading{literal: guarded.literal, decoded: guarded.Path}); rt != nil && !rt.Exact && rt.loose != guarded.loose && rt.Upstream == guarded.Upstream {
			c.wrong(rt.at, "reaches the top-level upstream without the rules of "+guarded.at+"; repeat that route for this host, or give this one an upstream of its own")
		}
	}
}

func (c *Config) newRoute(at string, given routeSettings) *route {
	rt := &route{routeSettings: given, at: at}
	host, err := url.Parse("//" + rt.Host)
	c.when(err != nil || host.Host != rt.Host || strings.Contains(rt.Host, "*"), at+".host", "takes one host's name, such as wiki.example.org")

	c.when(rt.Host == "" && rt.Path == "", at, "has no path; give one, or remove the dash if it belongs to the route above")
	rt.Path = strings.TrimSuffix(rt.Path, "/")
	rt.literal = escapeAsBrowsers(rt.Path)
	rt.loose, _ = loosen(rt.Path)
	switch {
	case strings.Contains(rt.Path, "*"):
		c.wrong(at+".path", "has *, which is no wildcard; a path such as /admin covers all that is below it")
	case strings.ContainsAny(rt.Path, `%\;?#`) || rt.Path != "" && (rt.Path[0] != '/' || strings.Count(rt.Path, "/") != strings.Count(rt.loose, "/")):
		c.wrong(at+".path", "takes a plain path, such as /admin: no query, percent-encoding, empty segment or dots")
	case within(rt.Path, ownPath):
		c.wrong(at+".path", "is one of the gateway's own; remove the route")
	}
	c.when(rt.Exact && !rt.Public, at+".exact", "would leave what is below the path unguarded; remove it, or add public: true")
	for _, name := range []string{"level", "authn_contexts", "max_age", "idle_timeout", "lower_timeout", "device", "pass_token", "allow"} {
		c.when(rt.Public && c.has(join(at, name)), join(at, name), "has no effect on a public route; remove one of them")
	}
	c.checkAllow(at+".allow", rt.Allow)
	return rt
}

// arrange sorts a host's routes, and has each inherit from the nearest one around it.
func (c *Config) arrange(t table) {
	rank := func(rt *route) int {
		if rt.Exact {
			return 2*len(rt.loose) + 1
		}
		return 2 * len(rt.loose)
	}
	slices.SortStableFunc(t, func(a, b *route) int { return rank(b) - rank(a) })
	for i, rt := range slices.Backward(t) {
		outer := c.rules
		if j := slices.IndexFunc(t[i+1:], func(o *route) bool { return !o.Exact && within(rt.loose, o.loose) }); j >= 0 {
			outer = t[i+1+j].rules
		}
		inherit(&c.origins, rt.at, &rt.rules, outer)
		for _, d := range []*time.Duration{&rt.MaxAge, &rt.IdleTimeout} {
			*d = max(*d, 0) // off
		}
		c.when(!rt.Public && rt.Allow == nil, join(rt.at, "allow"), "is missing, and says who may enter; "+ruleForms)
	}
}
