package simulation

import (
	"slices"
	"time"
)

// A cause is a check that can refuse a request, named as reseal.Reason names it.
type cause int

const (
	noCookie cause = iota
	invalid
	unknownKey
	expired
	idle
	address
	revoked
	locked
	unproven
	causes
)

func (c cause) String() string {
	return [causes]string{"none", "invalid", "unknown_key", "expired", "idle", "address", "revoked", "locked", "device"}[c]
}

// A verdict is what the manual says of one ID in one request to one node.
type verdict struct {
	id       *id
	fails    [causes]truth
	cached   truth
	graced   truth        // the ID is from before a step-up, and can only read
	by       []recordKind // the records that certainly refuse it
	versions []version    // the node must serve one of these
	brought  []version    // those in the request's cookies
	cookies  span         // the last use by the request's cookies
	activity span         // by its activity cookies alone
	use      span         // by the cookies and the node together

	claims []claim // of those that the node knows, the ones that may be the first
	// spentAndUnbound means that a spent ID comes from a family that it has not bound. It
	// cannot bind one, so the client may be a thief.
	spentAndUnbound truth
	patched         bool // a patch or a spare may count

	masked   bool
	proof    *deviceKey // that of the first proof that has not expired
	bindings []*record  // the node's, of this session
}

func (v *verdict) refused() truth { return slices.Max(v.fails[:]) }

// identified says whether a logout or login can tell that the session is the client's.
func (v *verdict) identified() truth {
	// The cache vouches for a session whose key has left the ring.
	keyless := min(v.fails[unknownKey], yes-min(v.cached, maybe))
	return yes - max(v.fails[invalid], keyless, v.fails[address], v.spentAndUnbound, v.fails[unproven], min(v.fails[expired], maybe))
}

// judge is the reference model. It changes nothing.
func (s settings) judge(node *view, now instant, i *id, r *request) *verdict {
	v := &verdict{id: i, cookies: span{i.created, i.created}}
	m := node.memories[i]
	if m == nil {
		m = &memory{}
	}
	if now >= i.expires || unusedFor(i.idle, m.use, now) != no {
		// A node may drop at any time what has timed out as far as it knows.
		m = &memory{versions: m.versions, use: m.use, sawLock: m.sawLock}
	}
	recoverable := v.read(r.cookies)
	spares := v.readSpares(r.cookies, recoverable)
	v.versions = s.newest(i.login, m, slices.Concat(v.brought, spares), recoverable)
	if !node.ring.has(i.key) {
		v.versions = append(v.versions, m.versions...) // it cannot open the cookie
	}
	patchLocks := s.applyPatches(v, r.cookies, now)
	v.use = v.cookies.join(span{latest: m.use.latest})
	if m.held {
		v.use = v.use.join(m.use)
	}

	v.cached = max(known(m.held), min(maybe, known(len(m.versions) > 0)))
	v.fails[invalid] = max(yes-max(recoverable, v.cached, min(maybe, known(spares != nil))), known(i.created > now+s.skew))
	v.fails[unknownKey] = known(!node.ring.has(i.key))
	if recoverable == no {
		// The cache stands in for a recovery cookie that is absent or displaced.
		// One that the node cannot open may have been a newer revision.
		for _, c := range r.cookies {
			if c.kind == recoveryCookie {
				v.fails[invalid] = max(v.fails[invalid], min(maybe, known(!whole(c.seal, r.cookies) || !node.ring.has(c.id.key))))
				v.fails[unknownKey] = max(v.fails[unknownKey], min(maybe, known(!node.ring.has(c.id.key))))
			}
		}
	}
	v.fails[expired] = known(now >= i.expires)
	v.fails[idle] = unusedFor(i.idle, v.use, now)
	v.claims = node.firstClaims(i.login)
	v.fails[address] = s.refusesAddress(v, r.address)
	v.fails[locked] = max(
		unusedFor(s.lockAfter, v.use, now),
		min(recoverable, ofAll(v.brought, func(x version) bool { return x.locked })),
		min(maybe, ofAll(spares, func(x version) bool { return x.locked })),
		patchLocks,
		min(maybe, known(m.sawLock)))
	s.applyRecords(v, node.records, now)
	v.spentAndUnbound = s.isSpentAndUnbound(v, node.records, r.address)
	if s.devices {
		s.judgeDevice(v, node, now, r.cookies)
	}
	if v.graced == yes && !s.anyAddress {
		// To bind an address is to write, which a grace does not allow.
		binds := ofAll(v.versions, func(x version) bool { return !s.sameClient(x.boundTo(r.address), r.address) })
		v.fails[revoked] = max(v.fails[revoked], min(maybe, binds))
	}
	return v
}

// read takes in the cookies of the verdict's ID, and says whether they hold a whole session.
func (v *verdict) read(cookies []*cookie) (recoverable truth) {
	for _, c := range cookies {
		switch {
		case c.id != v.id:
		case c.kind == activityCookie:
			v.activity = v.activity.join(c.use)
			v.cookies = v.cookies.join(c.use)
		case c.kind == recoveryCookie && c == c.seal.chunks[0] && whole(c.seal, cookies):
			// Which of several versions in one request counts is not said, so none is the sure one.
			v.brought = append(v.brought, c.seal.version)
			v.cookies = v.cookies.join(span{latest: c.use.latest})
			recoverable = yes
		}
	}
	if len(v.brought) == 1 {
		for _, c := range cookies {
			if c.id == v.id && c.kind == recoveryCookie && whole(c.seal, cookies) {
				v.cookies = v.cookies.join(c.use)
			}
		}
	}
	return recoverable
}

func whole(s *seal, cookies []*cookie) bool {
	return ofAll(s.chunks, func(c *cookie) bool { return slices.Contains(cookies, c) }) == yes
}

// newest returns the versions that can come of a node's and a request's.
func (s settings) newest(l *login, m *memory, brought []version, recoverable truth) (winners []version) {
	var offered []version // by any of the request's cookies together
	for _, b := range brought {
		for _, other := range offered {
			offered = union(offered, b.mergedWith(other, s, l)...)
		}
		offered = union(offered, b)
	}
	if !m.held {
		winners = union(winners, brought...)
	}
	if recoverable != yes {
		winners = union(winners, m.versions...)
	}
	for _, own := range m.versions {
		for _, other := range offered {
			winners = union(winners, own.mergedWith(other, s, l)...)
		}
	}
	return winners
}

// unusedFor says whether a limit has passed. Its very last millisecond is open.
func unusedFor(limit time.Duration, use span, now instant) truth {
	switch {
	case limit == 0 || now-use.earliest < limit:
		return no
	case now-use.latest > limit:
		return yes
	}
	return maybe
}

// applyRecords adds to v what the node's revocation records say.
func (s settings) applyRecords(v *verdict, records []*record, now instant) {
	var graces []instant
	for _, r := range records {
		c, t := revoked, min(r.made, s.covers(r, v.id, now))
		if t == no {
			continue
		}
		switch own := r.generation == v.id.generation; {
		case r.kind == locksID && r.generation <= v.id.generation:
			// A lock ends the grace of an ID that was renewed.
			if !slices.ContainsFunc(records, func(o *record) bool {
				return o.kind == endsID && o.login == r.login && o.generation == v.id.generation
			}) {
				c = locked
			}
		case r.kind == endsID && own && now <= r.grace && r.grace > 0:
			// Another renewal ends a grace. Whether a second step-up of the same ID does is not said.
			graces = append(graces, r.grace)
			v.graced = yes
			t = min(maybe, known(now == r.grace || graces[0] != r.grace))
		}
		v.fails[c] = max(v.fails[c], t)
		if t == yes {
			v.by = append(v.by, r.kind)
		}
	}
}

// covers says whether a record applies to an ID.
func (s settings) covers(r *record, i *id, now instant) truth {
	switch r.kind {
	case bindsDevice, bindsAddress:
		return no // it ends nothing
	case endsSession:
		return known(r.login == i.login)
	case locksID:
		// Only an unlock gets past it, and no renewal that the lock had not reached.
		return known(r.login == i.login && i.unlocked <= r.generation)
	case endsID:
		return known(r.login == i.login && i.generation <= r.generation)
	case endsIndex:
		if r.index != i.index || r.issuer != i.issuer || r.subject != "" && r.subject != i.subject {
			return no
		}
		// The record lasts as long as the sessions that existed at the logout.
		return max(maybe, known(i.step < r.step || now < r.at+s.longest()))
	}
	switch {
	case r.kind == endsSubject && r.account != i.account, slices.Contains(i.spared, r):
		return no
	case i.step < r.step:
		// Two such logouts in one millisecond, by their nodes' clocks, may count as one.
		twin := func(o *record) bool { return o.kind == r.kind && o.at == r.at && o.step < i.step }
		return max(maybe, known(!slices.ContainsFunc(i.spared, twin)))
	}
	// A later login, on a node that lacked the record, may look like an earlier one.
	return min(maybe, known(i.created <= r.at+s.skew+time.Second))
}
