package cookie

import (
	"log/slog"
	"math"
	"net/http"
	"slices"
	"strconv"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/respond"
	"github.com/reseal-go/reseal/sealer"
)

// Of two responses that set the recovery cookie, a browser keeps the later. The
// backups hold what the other had: a patch for each write, and a spare copy of a
// new ID's recovery cookie. They get only the room that the other cookies leave.
const (
	keepBackups = lifecycle.Overlap
	// A browser drops a patch by itself after longLife or shortLife. The short one
	// is for those that could pass a server's header limit together.
	longLife, shortLife = 3_600_000, 600_000

	writers     = 3  // nodes whose parallel patches always fit the budget together
	maxKept     = 16 // patches that a response leaves in the browser
	maxUnderway = 12 // patches that one node sends for one revision

	// maxBesideRow is the most bytes of a patch whose values the store has too.
	maxBesideRow = 200

	// The spare's value is its slot's letter, the second of issue, and the one chunk.
	spareSuffix = ".s="
	sparePrefix = 8
	// A larger spare expires, since nodes of the first release neither count nor delete it.
	maxLastingSpare = 1000
)

// AsHead returns the chunk in a spare.
func (p Part) AsHead() Part {
	return Part{Value: p.Value[sparePrefix:], Kind: Head, Slot: p.Value[0] - 'a'}
}

// spareAge is not authenticated, and only says when to delete the spare.
func (p Part) spareAge(now int64) int64 {
	issued, _ := strconv.ParseInt(p.Value[1:sparePrefix], 36, 64)
	return max(now-1000*issued, 1000*issued-now)
}

// OwesBackups reports whether the response may have backups to set or delete.
func (x *Exchange) OwesBackups() bool {
	return x.rare != nil && !x.rare.written.Empty() || x.owed&(settled|overdrawn) != 0 && (x.IssuesID() || x.had&(spareName|patchName) != 0)
}

// A ledger is the Set-Cookie lines of a response, and the room that they leave.
type ledger struct {
	lines    []string
	request  int // bytes of the budget
	response int // bytes of a proxy's buffer
}

func (k *Codec) newLedger(r *http.Request, h http.Header) ledger {
	l := ledger{lines: setCookies(h), response: math.MaxInt}
	if proxied(r) {
		// If the headers pass the buffer already, it must have been raised.
		buffer, size := k.Jar.buffer, respond.Size(h)
		for buffer < size {
			buffer *= 2
		}
		l.response = buffer - size
	}
	return l
}

func proxied(r *http.Request) bool {
	return !r.ProtoAtLeast(1, 1) || r.Header["X-Forwarded-For"] != nil || r.Header["Forwarded"] != nil || r.Header["X-Real-Ip"] != nil
}

func (l *ledger) add(line string) bool {
	size := len("Set-Cookie: \r\n") + len(line)
	if size > min(l.response, maxSetCookie) {
		return false
	}
	l.lines, l.response = append(l.lines, line), l.response-size
	return true
}

// size returns what a cookie adds to a request.
func (j *Jar) size(suffix string, valueLength int) int {
	return len(j.name) + len(suffix) + valueLength + len("; ")
}

// WriteBackups follows [Codec.Write], and all else that adds to h.
func (k *Codec) WriteBackups(x *Exchange, r *http.Request, h http.Header, e *node.Entry, now int64) {
	if !k.Rules.Recovery {
		return
	}
	st, l := e.State(), k.newLedger(r, h)
	resent, size := x.owed&settled != 0 && k.outdated(x, st) && x.rare != nil && x.rare.sealed != nil, st.Size
	if resent {
		size = x.rare.sealed.SealedSize()
	}
	l.request = k.Jar.budget - k.Jar.Size(size) - k.Neighbour.Used(x.Header) - k.Twin.Used(x.Header)
	if x.owed&settled == 0 { // the browser keeps all that it has
		l.request = min(k.Jar.budget-k.Jar.Used(x.Header), k.Jar.budget-k.Jar.Size(0))
	}
	sent := k.writePatch(x, &l, e, now)
	if x.owed&settled != 0 {
		k.tidyPatches(x, &l, st, sent, now)
		if spare := k.writeSpare(x, &l, st, resent, now); !spare && x.had&spareName != 0 {
			k.deleteBackup(x, &l, spareSuffix)
		}
	} else if x.owed&overdrawn != 0 && l.request < 0 {
		if x.had&spareName != 0 {
			k.deleteBackup(x, &l, spareSuffix)
		}
		for _, held := range k.patchesOf(x) {
			k.deleteBackup(x, &l, held.suffix)
		}
	}
	setLines(h, l.lines)
}

// writePatch sets the patch of the request's writes, and reports whether it had room.
func (k *Codec) writePatch(x *Exchange, l *ledger, e *node.Entry, now int64) bool {
	if x.rare == nil {
		return false
	}
	st, p := e.State(), x.rare.written
	send := func(p lifecycle.Patch, versionsOnly bool) bool {
		p.IDHash, p.Generation, p.Written = [8]byte(st.IDHash[:]), st.Generation, now
		plaintext, life := encodePatch(&p, versionsOnly), st.Expires-now
		size := k.Jar.size("", patchSuffixLength+encoding.EncodedLen(len(plaintext)+sealer.Overhead))
		if p.LockedAt == 0 {
			life, size = allot(e, x.held, size, l.request/writers)
		}
		if life <= 0 {
			return false
		}
		value := k.sealPatch(st, plaintext, now+life)
		if value == "" || !l.add(k.Jar.name+patchSuffix(value)+value+k.Jar.tail(max(min(life, st.Expires-now)/1000, 1))) {
			return false
		}
		l.request -= writers * size
		return true
	}
	if p.LockedAt != 0 { // it has a patch of its own, which needs no allotment and lasts as long as the session
		send(lifecycle.Patch{LockedAt: p.LockedAt}, false)
	}
	if p.LockedAt = 0; p.Empty() || x.IssuesID() && !x.rare.sharesID {
		return false
	}
	large := k.Rules.Stored && len(encodePatch(&p, false)) > maxBesideRow
	if !large && send(p, false) || k.Rules.Stored && send(p, true) {
		return true
	}
	k.Log.Log(slog.LevelInfo, "reseal: a write has no backup cookie, so a parallel write can hide it from other nodes; raise Cookie.Budget or Cookie.ProxyBuffer")
	return false
}

// allot returns how long a patch may live, or 0 if it has no room, and how much of
// the node's share is then taken. Parallel responses cannot see each other's
// patches, so the node counts for all requests that came with one revision.
func allot(e *node.Entry, held uint64, size, share int) (life int64, taken int) {
	for {
		old, count := e.Patches.Load(), 1
		if taken = size; uint32(old>>32) == uint32(held) {
			count, taken = count+int(uint16(old>>16)), taken+int(uint16(old))
		}
		switch {
		case count > maxUnderway || taken > share:
			return 0, 0
		case !e.Patches.CompareAndSwap(old, held<<32|uint64(count)<<16|uint64(taken)):
		case taken > share/4:
			return shortLife, taken
		default:
			return longLife, taken
		}
	}
}

// tidyPatches deletes the request's patches that have served their time, and then
// the oldest that have no room.
func (k *Codec) tidyPatches(x *Exchange, l *ledger, st *lifecycle.State, sentOwn bool, now int64) {
	// Only a patch outdates another. A write that is in the recovery cookie alone
	// may be lost with that.
	var latest lifecycle.Patch
	if sentOwn {
		latest.Add(x.rare.written)
	}
	for _, held := range k.patchesOf(x) {
		if held.idHash == st.IDHash {
			latest.Add(*held.patch)
		}
	}
	kept, room := 0, l.request/2
	for _, held := range slices.Backward(k.patchesOf(x)) {
		size := k.Jar.size(held.suffix, len(held.value))
		needed := held.idHash == st.IDHash && now-held.patch.Written < keepBackups && !latest.Outdates(held.patch)
		if needed && kept < maxKept && size <= room || !k.deleteBackup(x, l, held.suffix) {
			kept, room, l.request = kept+1, room-size, l.request-size
		}
	}
}

// deleteBackup also deletes in the scopes that the request's sessions began in.
func (k *Codec) deleteBackup(x *Exchange, l *ledger, suffix string) bool {
	for _, s := range x.strays() {
		if other := *k.Jar; s.scope != other.scope {
			other.setScope(s.scope)
			l.add(other.deletion(suffix))
		}
	}
	return l.add(k.Jar.deletion(suffix))
}

// deletePatches is for a logout. Those that a proxy has no room for expire.
func (k *Codec) deletePatches(x *Exchange, r *http.Request, h http.Header) {
	l := k.newLedger(r, h)
	l.response -= 1024 // for the other deletions
	for _, held := range k.patchesOf(x) {
		k.deleteBackup(x, &l, held.suffix)
	}
	setLines(h, l.lines)
}

// writeSpare reports whether the browser is to have a spare, and sets it for a new ID.
func (k *Codec) writeSpare(x *Exchange, l *ledger, st *lifecycle.State, resent bool, now int64) bool {
	switch {
	case k.Rules.Stored && !k.Rules.WriteBehind: // then the row serves
		return false
	case x.IssuesID():
		// A late response may yet add the previous session's cookies, in the other slot.
		if !resent || len(x.rare.sealed) > 1 ||
			k.Jar.size(spareSuffix, sparePrefix+len(x.rare.sealed[0]))+k.Jar.Size(max(st.Size, x.rare.previousSize)) > l.request {
			return false
		}
		prefix := strconv.AppendInt(make([]byte, 0, 16), now/1000+pow36to7, 36) // the leading 1 makes way for the slot
		prefix[0] = 'a' + st.Slot
		maxAge := min(k.maxAge(st, now), longLife/1000)
		if len(x.rare.sealed[0]) > maxLastingSpare {
			maxAge = shortLife / 1000
		}
		return l.add(k.Jar.name + spareSuffix + string(prefix) + x.rare.sealed[0] + k.Jar.tail(maxAge))
	}
	// A response that sets the recovery cookie may itself be late, and so leaves the spare for longer.
	keep := int64(keepBackups)
	if resent {
		keep = shortLife
	}
	parts, _ := k.Jar.Scan(make([]Part, 0, 4), x.Header)
	return slices.ContainsFunc(parts, func(p Part) bool {
		return p.Kind == Spare && p.spareAge(now) < keep && k.Jar.size(spareSuffix, len(p.Value)) <= l.request
	})
}

const pow36to7 = 36 * 36 * 36 * 36 * 36 * 36 * 36
