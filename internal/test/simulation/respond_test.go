package simulation

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// respond notes the cookies that the node has set, and checks that none is missing.
func (v *visit) respond(header http.Header) *response {
	r := &response{to: v.from, step: v.step, id: v.id, offer: v.offerIn(header)}
	sealed := &seal{version: v.version}
	var set [3]bool
	for _, line := range header.Values("Set-Cookie") {
		h, err := http.ParseSetCookie(line)
		v.must(err)
		if v.ended && h.Name == farewellName {
			continue // These clients drop it, so a node may go on refreshing after a logout.
		}
		if v.id == nil && (!v.ended || h.MaxAge >= 0) {
			v.fail("a response that must change nothing sets %s", h.Name)
		}
		if isBackup(h.Name) {
			v.keepBackup(h)
			continue
		}
		if h.MaxAge < 0 {
			r.changes = append(r.changes, change{name: h.Name})
			continue
		}
		c := &cookie{name: h.Name, value: h.Value, id: v.id, use: v.used(), step: v.step}
		switch {
		case strings.HasSuffix(h.Name, "t"):
			c.kind = activityCookie
		case strings.Contains(h.Name, "."):
			c.kind, c.seal, c.use.earliest = recoveryCookie, sealed, 0
			sealed.chunks = append(sealed.chunks, c)
		default:
			c.masked = v.version.device != nil || v.proves(v.id.login)
		}
		maxAge := time.Duration(h.MaxAge) * time.Second
		if v.id.remember != (maxAge > 0) || maxAge > 0 && v.node.now()+maxAge+time.Second < v.id.expires {
			v.fail("%s has Max-Age %d, and remember is %t", h.Name, h.MaxAge, v.id.remember)
		}
		set[c.kind] = true
		v.seen = append(v.seen, c)
		r.changes = append(r.changes, change{h.Name, c, maxAge})
	}
	if v.id != nil {
		v.id.large = v.id.large || len(sealed.chunks) > 1
		v.checkCookies(set, sealed)
	}
	return r
}

// isBackup reports whether a cookie is a patch or a spare. A node may leave those out
// for lack of room, so the rules must hold without them, and only the client that replays keeps them.
func isBackup(name string) bool { return strings.Contains(name, ".w") || strings.HasSuffix(name, ".s") }

func (v *visit) checkCookies(set [3]bool, sealed *seal) {
	came := &verdict{}
	if v.id == v.brought() {
		came = v.verdict
	}
	if due := came.id == nil || came.proof != nil && !came.masked; set[idCookie] != due {
		v.fail("the ID cookie is set: %t, but the ID is new or is to be masked: %t", set[idCookie], due)
	}
	isServed := func(x version) bool {
		if x.device != nil && v.version.device == eitherKey {
			x.device = eitherKey
		}
		return x == v.version
	}
	if !set[recoveryCookie] && !slices.ContainsFunc(came.brought, isServed) {
		v.fail("the response lacks revision %v, and the request had %v", v.version, came.brought)
	}
	// Afterwards the client's cookies must tell of a use within the refresh interval.
	due := v.used().earliest - refresh(v.id.login)
	switch {
	case v.id.idle == 0 && v.lockAfter == 0, set[activityCookie] || came.activity.latest >= due:
	case set[recoveryCookie]:
		for _, c := range sealed.chunks {
			c.use.earliest = due
		}
	case came.cookies.latest < due && !v.hasStrayActivity(due):
		v.fail("the activity cookie is %v overdue", due-came.cookies.latest)
	}
}

// hasStrayActivity reports whether the request has another ID's activity cookie that is not
// due yet, and tells of no later use than the node knows. A node need not verify that one:
// at worst the session looks idle sooner.
func (v *visit) hasStrayActivity(due instant) bool {
	return slices.ContainsFunc(v.cookies, func(c *cookie) bool {
		return c.kind == activityCookie && c.id != v.id && c.use.latest >= due && c.use.earliest <= v.verdict.use.latest
	})
}
