package simulation

import (
	"net/netip"
	"slices"
)

// A claim is the first use of a session from the address family that its login did not
// use. Nodes that do not know of each other's claims can make several.
type claim struct {
	address netip.Addr
	at      span // by the clock of the node that made it
}

func (c claim) precedes(other claim) bool { return c.at.latest < other.at.earliest }

// sameClient reports whether a session that is bound to one address may be used from another.
func (s settings) sameClient(bound, a netip.Addr) bool {
	if a == bound || a.Is6() && s.ipv6Prefix > 0 && netip.PrefixFrom(bound, s.ipv6Prefix).Contains(a) {
		return true
	}
	return slices.ContainsFunc(unreliableNetworks, func(text string) bool {
		network := netip.MustParsePrefix(text)
		return network.Contains(a) && network.Contains(bound)
	})
}

// secondAddress returns what a version has bound of the family that the login did not use.
func (l *login) secondAddress(v version) netip.Addr {
	if l.origin.Is4() {
		return v.v6
	}
	return v.v4
}

// claimOf covers all the claims of one client, since no answer shows which of them a version has.
func (s settings) claimOf(l *login, a netip.Addr) claim {
	all := claim{address: a}
	for _, c := range l.claims {
		switch {
		case !s.sameClient(c.address, a):
		case all.at == span{}:
			all.at = c.at
		default:
			all.at = span{min(all.at.earliest, c.at.earliest), max(all.at.latest, c.at.latest)}
		}
	}
	return all
}

// boundFirst returns those of two versions whose addresses may win.
func (s settings) boundFirst(l *login, v, o version) []version {
	mine, theirs := l.secondAddress(v), l.secondAddress(o)
	switch {
	case mine == theirs, !theirs.IsValid(), mine.IsValid() && s.claimOf(l, mine).precedes(s.claimOf(l, theirs)):
		return []version{v}
	case !mine.IsValid(), s.claimOf(l, theirs).precedes(s.claimOf(l, mine)):
		return []version{o}
	}
	return []version{v, o}
}

// firstClaims returns the claims in the node's records, except those that certainly came after another.
func (v *view) firstClaims(l *login) []claim {
	var all []claim
	for _, r := range v.records {
		if r.kind == bindsAddress && r.login == l {
			all = append(all, r.claim)
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(c claim) bool {
		return slices.ContainsFunc(all, func(other claim) bool { return other.precedes(c) })
	})
}

// admits says whether a request's address is accepted, if x is the session. A claim that
// the node knows counts, whatever the cookies say.
func (s settings) admits(v *verdict, x version, a netip.Addr) truth {
	switch bound := x.boundTo(a); {
	case s.anyAddress:
		return yes
	case len(v.claims) > 0 && a.Is4() != v.id.origin.Is4():
		return ofAll(v.claims, func(c claim) bool { return s.sameClient(c.address, a) })
	case !bound.IsValid():
		return known(!s.strict)
	default:
		return known(s.sameClient(bound, a))
	}
}

func (s settings) refusesAddress(v *verdict, a netip.Addr) truth {
	mayRefuse := ofAll(v.versions, func(x version) bool { return s.admits(v, x, a) != yes })
	mustRefuse := ofAll(v.versions, func(x version) bool { return s.admits(v, x, a) == no })
	return max(mustRefuse, min(maybe, mayRefuse))
}

func (s settings) isSpentAndUnbound(v *verdict, records []*record, a netip.Addr) truth {
	if s.anyAddress || len(v.claims) > 0 {
		return no
	}
	isSpent := slices.ContainsFunc(records, func(r *record) bool {
		return r.login == v.id.login && (r.kind == endsID && r.generation >= v.id.generation || r.kind == locksID && r.generation > v.id.generation)
	})
	// If the session may have ended as well, it is open which of the two counts.
	mayHaveEnded := slices.ContainsFunc(records, func(r *record) bool {
		return r.kind != endsID && r.kind != locksID && s.covers(r, v.id, 0) != no
	})
	unbound := ofAll(v.versions, func(x version) bool { return !x.boundTo(a).IsValid() })
	return min(known(isSpent), v.fails[revoked], unbound, max(maybe, known(!mayHaveEnded)))
}

// afterUse returns what a version can be once a request from a has been accepted. It can
// show the loser of a race, whose place the winner then takes.
func (s settings) afterUse(x version, a netip.Addr) []version {
	switch bound := x.boundTo(a); {
	case s.anyAddress:
		return []version{x}
	case bound.IsValid() && !s.sameClient(bound, a):
		return []version{x.movedTo(a), x}
	}
	return []version{x.usedFrom(a)}
}

// noteClaim notes the record of a node that has accepted a session with a second address.
func (v *visit) noteClaim(x *verdict, addresses []netip.Addr) {
	l, now := x.id.login, v.node.now()
	at := slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Is4() != l.origin.Is4() })
	if at < 0 || len(x.claims) > 0 {
		return
	}
	r := &record{kind: bindsAddress, made: yes, login: l, claim: claim{addresses[at], span{now, now}}}
	isNew := ofAll(x.versions, func(x version) bool { return !l.secondAddress(x).IsValid() })
	if isNew != no && addresses[at] == v.address {
		if slices.ContainsFunc(l.claims, func(c claim) bool { return !v.sameClient(c.address, v.address) }) {
			v.tally.add("event: rival addresses")
		}
		l.claims = append(l.claims, r.claim)
	}
	if isNew != yes {
		r.claim, r.witnessed = v.claimOf(l, addresses[at]), true
		v.tally.add("witnessed: " + string(bindsAddress))
	}
	v.records = append(v.records, r)
}
