package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/reseal-go/reseal"
	"github.com/reseal-go/reseal/keys"
)

// An action is what a handler does after it has asked for the session.
type action string

const (
	read         action = "read"
	write        action = "write"
	logIn        action = "login"
	logOut       action = "logout"
	renew        action = "renew"
	stepUp       action = "step up"
	lock         action = "lock"
	unlock       action = "unlock"
	logOutOthers action = "logout of others"
)

func drawAction(d dice) action {
	return weighted(d, []weight[action]{
		{40, read}, {30, write}, {2, logIn}, {3, logOut}, {5, renew}, {6, stepUp}, {4, lock}, {3, unlock}, {2, logOutOthers},
	})
}

func (v *visit) act(ctx context.Context) {
	switch {
	case v.action == read:
	case v.action == logIn:
		v.logIn(ctx)
	case v.action == logOut:
		v.logOut(ctx)
	case v.action == unlock:
		v.unlock(ctx)
	case v.session != nil:
		v.change(ctx)
	}
}

// expect holds an action's outcome to the model, and reports whether it was done.
func (v *visit) expect(fails truth, err error) bool {
	if fails != maybe && fails != known(err != nil) {
		v.fail("%s returned %v, against the rules", v.action, err)
	}
	if err == nil {
		v.tally.add("done: " + string(v.action))
	}
	return err == nil
}

// change runs an action that needs an accepted session. During a grace each must fail.
func (v *visit) change(ctx context.Context) {
	s, graced := v.session, v.verdict.graced
	switch v.action {
	case write:
		v.write(graced)
	case renew:
		if v.expect(graced, s.Renew()) {
			v.renewed(v.id, 0)
		}
	case stepUp:
		level := v.dice.IntN(3)
		if v.expect(graced, s.StepUp(reseal.Authentication{Level: level})) {
			var grace instant
			if v.grace > 0 && level >= v.version.level {
				grace = v.node.now() + v.grace
			}
			v.version.level = level
			v.renewed(v.id, grace)
		}
	case lock:
		if v.expect(graced, s.Lock()) {
			v.version.locked = true
			v.node.memory(v.id).versions = []version{v.version}
			v.records = append(v.records, &record{kind: locksID, made: yes, login: v.id.login, generation: v.id.generation})
		}
	case logOutOthers:
		if v.expect(graced, v.node.manager.LogoutOthers(ctx)) {
			v.renewed(v.id, 0)
			others := &record{kind: endsSubject, made: yes, account: v.id.account}
			v.id.spared = append(slices.Clip(v.id.spared), others)
			v.records = append(v.records, others)
		}
	}
}

func (v *visit) write(fails truth) {
	value := fmt.Sprint(v.step)
	values := []string{value}
	if v.dice.percent(6) {
		// Too much for one cookie, and it does not compress.
		padding := make([]byte, 3300)
		for i := range padding {
			padding[i] = byte(v.dice.Uint32())
		}
		values = append(values, string(padding))
	}
	if v.expect(fails, v.session.Set("value", values...)) {
		v.version.value = &assignment{value, v.version.value}
		v.node.memory(v.id).versions = []version{v.version}
	}
}

// renewed notes that old has given way to a new ID.
func (v *visit) renewed(old *id, grace instant) {
	v.records = append(v.records, &record{kind: endsID, made: yes, login: old.login, generation: old.generation, grace: grace})
	v.id = &id{
		login: old.login, name: fmt.Sprintf("s%d.%d", old.step, v.step),
		parent: old, generation: old.generation + 1, unlocked: old.unlocked, spared: old.spared,
		renewedAt: max(v.node.now(), old.created), graced: grace > 0,
	}
}

func (v *visit) unlock(ctx context.Context) {
	s, err := v.node.manager.Unlock(ctx)
	x := v.verdict
	if !errors.Is(v.refusal, reseal.ErrLocked) {
		if (err == nil) != (v.refusal == nil) {
			v.fail("unlock returned %v for a session that was not locked but %v", err, v.refusal)
		}
		return
	}
	others := *x
	others.fails[locked] = no
	if !v.expect(max(others.refused(), x.graced), err) {
		return
	}
	for _, candidate := range x.versions {
		for _, served := range append(v.afterUse(candidate, v.address), candidate) {
			if v.admits(x, candidate, v.address) != no && v.lacksProof(x, candidate, v.node.now()) != yes && v.shows(s, served) && s.Handle() == x.id.handle {
				v.version = served
				v.version.locked = false
				if served.device != nil {
					v.version.device = x.servedKey(served)
				}
				v.renewed(x.id, 0)
				v.id.unlocked = v.id.generation
				return
			}
		}
	}
	v.fail("unlocked %v at revision {value %q, %v}, not one of %v", x.id, s.Get("value"), s.Addresses(), x.versions)
}

func (v *visit) logIn(ctx context.Context) {
	d, n := v.dice, v.node
	l := &login{
		account: pick(d, accounts...), step: v.step, index: pick(d, "", v.drawIndex(d)),
		origin: v.address, created: n.now(), expires: n.now() + v.lifetime, idle: v.idle, remember: v.remember && d.percent(40),
	}
	if l.remember {
		l.expires, l.idle = n.now()+rememberFor, rememberIdle
	}
	identity := reseal.Identity{Issuer: l.issuer, Subject: l.subject, SessionIndex: l.index, Remember: l.remember}
	if d.percent(20) {
		limit := n.now() + time.Second + d.upTo(15*time.Minute)
		identity.NotOnOrAfter, l.expires = epoch.Add(limit), min(l.expires, limit)
	}
	fresh := &id{login: l, name: fmt.Sprint("s", v.step)}
	sealers := n.ring.sealers(n.now())
	fails := known(len(sealers) == 0)
	for _, r := range n.records {
		switch r.kind {
		case endsIndex:
			fails = max(fails, v.covers(r, fresh, n.now()))
		case endsSubject, endsAll:
			fresh.spared = append(fresh.spared, r)
		}
	}

	s, err := n.manager.Login(ctx, identity)
	v.log("  %v, index %q, remember %t, expires %v -> %v", l.account, l.index, l.remember, l.expires, err)
	if !v.expect(fails, err) {
		v.tally.add("event: login refused")
		return
	}
	at := slices.IndexFunc(sealers, func(k int) bool { return keyID(k) == s.KeyID() })
	if at < 0 {
		v.fail("the login was not sealed under key %v of %v", sealers, n.ring.keys)
	}
	l.key, l.handle = sealers[at], s.Handle()
	v.endBrought(l.account)
	v.id, v.version = fresh, version{}.usedFrom(v.address)
	v.logins = append(v.logins, l)
	v.origins[l] = v.peer
}

func (v *visit) logOut(ctx context.Context) {
	err := v.node.manager.Logout(ctx)
	fails := no
	if x := v.verdict; x != nil {
		fails = min(max(x.fails[unknownKey], x.fails[address], x.spentAndUnbound, x.fails[unproven]), yes-x.identified(), max(maybe, yes-max(x.fails[invalid], x.fails[expired])))
	}
	if v.expect(fails, err) {
		v.endBrought(account{})
	}
	v.id, v.ended = nil, true
}

// endBrought notes the end of the session that the request came with, if it is the
// client's, or of the account that has just logged in.
func (v *visit) endBrought(by account) {
	if v.verdict != nil {
		x := *v.verdict
		if x.id.account == by {
			x.fails[address], x.spentAndUnbound, x.fails[unproven] = no, no, no
		}
		if made := max(x.identified(), known(v.session != nil)); made != no {
			redundant := slices.ContainsFunc(v.node.records, func(r *record) bool {
				return r.kind != endsID && r.kind != locksID && v.covers(r, x.id, v.node.now()) != no
			})
			v.records = append(v.records, &record{kind: endsSession, made: made, login: x.id.login, redundant: redundant})
		}
	}
}

// drawIndex returns a session index. They change over time, so that some are not logged out.
func (w *world) drawIndex(d dice) string { return fmt.Sprint("index", w.step/40+d.IntN(2)) }

// logOutByName runs one of the logouts that need no request.
func (w *world) logOutByName(d dice) {
	if len(w.logins) == 0 {
		return
	}
	n, l, ctx := pick(d, w.nodes...), w.logins[len(w.logins)-1-d.recent(len(w.logins))], context.Background()
	r := &record{account: l.account, made: yes, login: l}
	switch r.kind = pick(d, endsSession, endsSession, endsSubject, endsSubject, endsIndex, endsIndex, endsAll); r.kind {
	case endsSession:
		if r.account = pick(d, l.account, pick(d, accounts...)); r.account != l.account {
			r.made = no
		}
		w.must(n.manager.LogoutSession(ctx, r.issuer, r.subject, l.handle))
	case endsSubject:
		w.must(n.manager.LogoutSubject(ctx, r.issuer, r.subject))
	case endsIndex:
		if r.subject, r.index = pick(d, l.subject, ""), l.index; r.index == "" {
			r.index = w.drawIndex(d)
		}
		w.must(n.manager.LogoutSubject(ctx, r.issuer, r.subject, r.index))
	default:
		w.must(n.manager.LogoutAll(ctx))
	}
	w.log("node %d: %s of %v, index %q, s%d", n.number, r.kind, r.account, r.index, l.step)
	n.revoke(r)
}

func keyID(key int) keys.ID {
	if _, ok := keyIDs[key]; !ok {
		k, err := keys.NewKey("key", material(key))
		if err != nil {
			panic(err)
		}
		keyIDs[key] = k.ID()
	}
	return keyIDs[key]
}

var keyIDs = map[int]keys.ID{}
