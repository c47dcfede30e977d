package cookie

import (
	"math"
	"net/http"
	"slices"
	"strconv"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/respond"
)

// Of two responses that set the recovery cookie, a browser keeps the later. The
// backups hold what the other had: a patch for each write, and a spare copy of a
// new ID's recovery cookie. They get only the room that the other cookies leave.
const (
	keepBackups = lifecycle.Overlap
	// A browser drops a backup by itself after longLife or shortLife. The short one
	// is for those that are large.
	longLife, shortLife = 3_600_000, 600_000

	// roomForDeletions gives each node a share that holds one small patch.
	roomForDeletions = 200 * assumedNodes

	maxKept = 24 // patches that a response leaves in the browser

	// The spare's value is its slot's letter, the second of issue, and the one chunk.
	spareSuffix = ".s="
	sparePrefix = 8
	// A larger spare expires, since nodes of the first release neither count nor delete it.
	maxLastingSpare = 1000
)

// asHead returns the chunk in a spare.
func (p Part) asHead() Part {
	return Part{Value: p.Value[sparePrefix:], Kind: Head, Slot: p.Value[0] - 'a'}
}

// spareAge is not authenticated, and only says when to delete the spare.
func (p Part) spareAge(now int64) int64 {
	issued, _ := strconv.ParseInt(p.Value[1:sparePrefix], 36, 64)
	return max(now-1000*issued, 1000*issued-now)
}

// OwesBackups reports whether the response may have backups to set or delete.
func (x *Exchange) OwesBackups() bool {
	if x.details != nil && !x.details.written.Empty() {
		return true
	}
	return x.pending.has(upToDate|overBudget) && (x.IssuesID() || x.had&(spareName|patchName) != 0)
}

// A response is the Set-Cookie lines so far, and the bytes of a proxy's buffer that they leave.
type response struct {
	lines []string
	room  int
}

func (k *Codec) newResponse(r *http.Request, h http.Header) response {
	if !proxied(r) {
		return response{setCookies(h), math.MaxInt}
	}
	// If the headers pass the buffer already, it must have been raised.
	buffer, size := k.Jar.buffer, respond.Size(h)
	for buffer < size {
		buffer *= 2
	}
	return response{setCookies(h), buffer - size}
}

func proxied(r *http.Request) bool {
	return !r.ProtoAtLeast(1, 1) || r.Header["X-Forwarded-For"] != nil || r.Header["Forwarded"] != nil || r.Header["X-Real-Ip"] != nil
}

// add adds all of the lines, or reports that it has added none.
func (out *response) add(lines ...string) bool {
	room := out.room
	for _, line := range lines {
		size := len("Set-Cookie: \r\n") + len(line)
		room -= size
		if line == "" || size > maxSetCookie || room < 0 {
			return false
		}
	}
	out.lines = append(out.lines, lines...)
	out.room = room
	return true
}

// size returns what a cookie adds to a request.
func (j *Jar) size(suffix string, valueLength int) int {
	return len(j.name) + len(suffix) + valueLength + len("; ")
}

// WriteBackups follows [Codec.Write], and all else that adds to h.
func (k *Codec) WriteBackups(x *Exchange, r *http.Request, h http.Header, st *lifecycle.State, now int64) {
	if !k.Rules.Recovery {
		return
	}
	out := k.newResponse(r, h)
	switch {
	case x.pending.has(upToDate):
		room := k.roomBeside(x, st)
		room -= k.writeSpare(x, &out, st, room, now)
		replaced := k.writePatches(x, &out, st, room, now)
		k.tidyPatches(x, &out, st, replaced, room, now)
	case x.pending.has(overBudget) && k.Jar.Used(x.Header) > k.Jar.budget:
		k.deleteBackups(x, &out)
	case x.pending.has(overBudget): // A cookie that nearly fills the budget may be on its way.
		k.writePatches(x, &out, st, min(k.roomBesideHeld(x), roomForDeletions), now)
	default:
		k.writePatches(x, &out, st, k.roomBesideHeld(x), now)
	}
	setLines(h, out.lines)
}

// resent returns the recovery cookie that the response sets, or nil.
func (k *Codec) resent(x *Exchange, st *lifecycle.State) Chunks {
	if x.details == nil || !k.outdated(x, st) {
		return nil
	}
	return x.details.sealed
}

// roomBeside returns the bytes of the budget that are left for backups once the browser has st.
func (k *Codec) roomBeside(x *Exchange, st *lifecycle.State) int {
	used := k.sizeOf(st)
	resent := k.resent(x, st)
	if resent != nil {
		used = k.Jar.Size(resent.SealedSize())
	}
	if !x.IssuesID() && k.fitTogether(st, st) {
		used += k.Jar.usedBy(x.Header, slotNames(1-st.Cookie.Slot)) // which a late response has left
	}
	return k.Jar.budget - used - k.Neighbour.Used(x.Header) - k.Twin.Used(x.Header)
}

// roomBesideHeld is roomBeside for a browser that keeps the cookies which it has.
func (k *Codec) roomBesideHeld(x *Exchange) int {
	used := max(k.Jar.usedBy(x.Header, ^patchName), k.Jar.Size(0))
	return k.Jar.budget - used - k.Neighbour.Used(x.Header) - k.Twin.Used(x.Header)
}

// tidyPatches deletes the request's patches that have served their time, and then the oldest
// until half of the room is free for those that are on their way.
func (k *Codec) tidyPatches(x *Exchange, out *response, st *lifecycle.State, replaced []string, room int, now int64) {
	kept, room := 0, room/2
	for _, held := range slices.Backward(k.patchesOf(x)) {
		size := k.Jar.size(held.suffix, len(held.value))
		switch {
		case slices.Contains(replaced, held.suffix):
		case held.isRecent(st, now) && kept < maxKept && size <= room:
			kept++
			room -= size
		default:
			out.add(k.deletions(x, held.suffix)...)
		}
	}
}

// deletions also delete a backup in the scopes that the request's sessions began in.
func (k *Codec) deletions(x *Exchange, suffix string) (lines []string) {
	for _, s := range x.strays() {
		if s.scope != k.Jar.scope {
			other := *k.Jar
			other.setScope(s.scope)
			lines = append(lines, other.deletion(suffix))
		}
	}
	return append(lines, k.Jar.deletion(suffix))
}

func (k *Codec) deleteBackups(x *Exchange, out *response) {
	if x.had&spareName != 0 {
		out.add(k.deletions(x, spareSuffix)...)
	}
	for _, held := range k.patchesOf(x) {
		out.add(k.deletions(x, held.suffix)...)
	}
}

// deletePatches is for a logout. Those that a proxy has no room for expire.
func (k *Codec) deletePatches(x *Exchange, r *http.Request, h http.Header) {
	out := k.newResponse(r, h)
	out.room -= 1024 // for the other deletions
	for _, held := range k.patchesOf(x) {
		out.add(k.deletions(x, held.suffix)...)
	}
	setLines(h, out.lines)
}

// writeSpare sets the spare for a new ID, and deletes one that has served its time. It
// returns the bytes that the browser's spare then takes.
func (k *Codec) writeSpare(x *Exchange, out *response, st *lifecycle.State, room int, now int64) int {
	var size int
	if k.Spares && x.IssuesID() {
		size = k.setSpare(x, out, st, room, now)
	} else if k.Spares {
		size = k.keptSpare(x, st, room, now)
	}
	if size == 0 && x.had&spareName != 0 {
		out.add(k.deletions(x, spareSuffix)...)
	}
	return size
}

func (k *Codec) setSpare(x *Exchange, out *response, st *lifecycle.State, room int, now int64) int {
	chunks := k.resent(x, st)
	if len(chunks) != 1 {
		return 0
	}
	// A late response may yet add the previous session's cookies, in the other slot.
	size := k.Jar.size(spareSuffix, sparePrefix+len(chunks[0]))
	if size+k.Jar.Size(max(int(st.Cookie.Size), x.details.previousSize)) > room {
		return 0
	}
	const pow36to7 = 36 * 36 * 36 * 36 * 36 * 36 * 36
	prefix := strconv.AppendInt(make([]byte, 0, 16), now/1000+pow36to7, 36) // The leading 1 makes way for the slot.
	prefix[0] = 'a' + st.Cookie.Slot
	maxAge := min(k.maxAge(st, now), longLife/1000)
	if len(chunks[0]) > maxLastingSpare {
		maxAge = shortLife / 1000
	}
	if !out.add(k.Jar.name + spareSuffix + string(prefix) + chunks[0] + k.Jar.tail(maxAge)) {
		return 0
	}
	return size
}

func (k *Codec) keptSpare(x *Exchange, st *lifecycle.State, room int, now int64) int {
	if x.had&spareName == 0 {
		return 0
	}
	// A response that sets the recovery cookie may itself be late, and so leaves the spare for longer.
	keep := int64(keepBackups)
	if k.resent(x, st) != nil {
		keep = shortLife
	}
	parts, _ := k.Jar.Scan(make([]Part, 0, 4), x.Header)
	for _, p := range parts {
		size := k.Jar.size(spareSuffix, len(p.Value))
		if p.Kind == Spare && p.spareAge(now) < keep && size <= room {
			return size
		}
	}
	return 0
}
