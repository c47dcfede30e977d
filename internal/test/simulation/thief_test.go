package simulation

import (
	"maps"
	"net/netip"
	"slices"
)

// raceThief copies a browser. The owner and the thief then take turns on any nodes, each
// from an address of their own in the family that the login did not use.
func (w *world) raceThief(d dice) {
	owner := pick(d, w.browsers...)
	i, _ := owner.session(w.now())
	if i == nil {
		return
	}
	thief := &browser{number: 9, jar: slices.Clone(owner.jar), keys: maps.Clone(owner.keys)}
	second := map[*browser]string{owner: "2001:db8::1", thief: "2001:db8:1::1"}
	if i.origin.Is6() {
		second = map[*browser]string{owner: "192.0.2.1", thief: "192.0.2.2"}
	}
	w.log("browser 9 is a thief with the cookies of browser %d", owner.number)
	for range 3 + d.IntN(6) {
		w.pass(pick(d, 0, d.upTo(w.skew), d.upTo(overlap/10)))
		b := pick(d, owner, thief)
		peer := netip.MustParseAddr(second[b])
		if d.percent(20) {
			peer = i.origin
		}
		w.send(newRequest(b, pick(d, read, read, write, write, drawAction(d)), peer, b.cookies(w.now())), pick(d, w.nodes...), d)
		if d.percent(20) {
			w.deliverRecords(d)
		}
	}
}

// replaySpentID shows a node a browser's cookies, and then those of the ID before.
func (w *world) replaySpentID(d dice) {
	b, n := pick(d, w.browsers...), pick(d, w.nodes...)
	i, _ := b.session(w.now())
	if i == nil || i.parent == nil {
		return
	}
	w.send(newRequest(b, read, b.peer, b.cookies(w.now())), n, d)
	spent := w.latestCookies(&record{login: i.login, generation: i.parent.generation})
	w.send(newRequest(nil, read, i.origin, spent), n, d)
}

// replayBackup sends a backup with the first cookies of some ID of its session, and now and
// then with the recovery cookie of another ID in the place of that one's.
func (w *world) replayBackup(d dice) {
	if len(w.backups) == 0 {
		return
	}
	backup := w.backups[len(w.backups)-1-d.recent(len(w.backups))]
	ids := slices.DeleteFunc(slices.Clone(w.seen), func(c *cookie) bool { return c.kind != idCookie || c.id.login != backup.id.login })
	first := ids[len(ids)-1-d.recent(len(ids))]
	step := first.step
	if d.percent(25) {
		step = pick(d, ids...).step
	}
	cookies := []*cookie{first, backup}
	for _, c := range w.seen {
		if c.step == step && c.kind == recoveryCookie {
			cookies = append(cookies, c)
		}
	}
	w.send(newRequest(nil, pick(d, read, read, drawAction(d)), first.id.origin, cookies), pick(d, w.nodes...), d)
}
