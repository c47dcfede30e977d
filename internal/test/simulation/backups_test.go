package simulation

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	// A patch works for at least shortPatchLife, and for at most longPatchLife.
	shortPatchLife, longPatchLife = 10 * time.Minute, time.Hour
	// overlap is how far from a renewal a write can be, and count as parallel to it.
	overlap = time.Minute
)

// A backup is what a patch or a spare stands for.
type backup struct {
	version // after its request
	action  action
	sent    instant
}

// keepBackup gives a patch or a spare to the client that replays.
func (v *visit) keepBackup(h *http.Cookie) {
	if h.MaxAge < 0 {
		return
	}
	c := &cookie{name: h.Name, value: h.Value, kind: patchCookie, id: v.id, use: v.used(), step: v.step}
	c.backup = &backup{v.version, v.action, v.node.now()}
	if strings.HasSuffix(h.Name, ".s") {
		c.kind = spareCookie
	}
	v.backups = append(v.backups, c)
}

// drawBackups returns a few of the backups that were ever set, most of them for i's session.
func (w *world) drawBackups(i *id, d dice) (cookies []*cookie) {
	related := slices.DeleteFunc(slices.Clone(w.backups), func(c *cookie) bool { return c.id.login != i.login })
	for range pick(d, 0, 0, 1, 2, 4) {
		if pool := pick(d, related, related, related, w.backups); len(pool) > 0 {
			cookies = append(cookies, pick(d, pool...))
		}
	}
	return cookies
}

// readSpares returns the versions that may stand in for a recovery cookie.
func (v *verdict) readSpares(cookies []*cookie, recoverable truth) (spares []version) {
	for _, c := range cookies {
		if c.kind == spareCookie && c.id == v.id && recoverable == no {
			spares = append(spares, c.backup.version)
			v.cookies = v.cookies.join(span{latest: c.use.latest})
			v.patched = true
		}
	}
	return spares
}

// applyPatches adds the request's patches to the verdict's versions, and says whether one locks.
func (s settings) applyPatches(v *verdict, cookies []*cookie, now instant) (locks truth) {
	for _, c := range cookies {
		if c.kind != patchCookie || c.id.login != v.id.login {
			continue
		}
		applies := s.patchApplies(c, v.id, now)
		var patched []version
		if applies != yes {
			patched = slices.Clone(v.versions)
		}
		if applies == no {
			continue
		}
		for _, x := range v.versions {
			with := x
			if c.backup.action == lock {
				with.locked = true
				locks = max(locks, applies)
			} else {
				with.value = c.backup.value
			}
			patched = union(patched, x.mergedWith(with, s, v.id.login)...)
		}
		v.versions, v.patched = patched, true
	}
	return locks
}

// patchApplies says whether a patch of its session changes an ID.
func (s settings) patchApplies(c *cookie, i *id, now instant) truth {
	b := c.backup
	if b.action == lock {
		return known(c.id.generation >= i.unlocked)
	}
	fresh := max(known(now < b.sent+shortPatchLife), min(maybe, known(now <= b.sent+longPatchLife+s.skew)))
	apart := (b.sent - i.renewedAt).Abs()
	switch {
	case b.action != write:
		return no
	case c.id == i:
		return fresh
	case c.id.generation+1 != i.generation || apart > overlap+s.skew:
		return no
	}
	return min(fresh, max(maybe, known(c.id == i.parent && apart <= overlap)))
}
