package cookie

import (
	"net/http"
	"slices"
	"strconv"
)

// An Update is the cookies that one response sets.
type Update struct {
	Slot     Slot
	ID       string // empty leaves the ID alone
	NewID    bool   // it is not the same ID in another form
	Recovery Chunks // nil leaves the recovery cookie alone
	Activity string // empty leaves the activity cookie alone
	MaxAge   int64  // in seconds; 0 lasts until the browser closes

	// Had is what the request came with. What is no longer needed is deleted,
	// but only beside its replacement: a deletion on its own could land late
	// and take a chunk from a newer revision.
	Had Names
	// Alone asks to delete the other slot's cookies, as a new ID always does.
	Alone bool
}

// replaces returns the names whose earlier values the update makes needless,
// unless it has a new ID, which does that to all.
func (u Update) replaces() (names Names) {
	activity := nameOf(u.Slot, maxChunks)
	if u.Recovery != nil {
		names = slotNames(u.Slot) &^ activity
	}
	if u.Activity != "" {
		names |= activity
	}
	return names
}

// Write adds the update's Set-Cookie headers to h.
func (j *Jar) Write(h http.Header, u Update) {
	if len(u.Recovery) > maxChunks {
		u.Recovery = nil // there are no names for so many
	}
	lines := slices.Grow(setCookies(h), 4+len(u.Recovery))
	tail := j.tail(u.MaxAge)

	var stale Names
	if u.ID != "" {
		lines = append(lines, j.name+"="+u.ID+tail)
	}
	if u.NewID {
		stale = u.Had &^ (idName | spareName)
	}
	if u.Recovery != nil {
		stale |= u.Had & slotNames(u.Slot) &^ nameOf(u.Slot, maxChunks)
		if u.Alone {
			stale |= u.Had & slotNames(1-u.Slot)
		}
	}
	for i, chunk := range u.Recovery {
		lines = append(lines, j.name+suffixes[u.Slot][i]+chunk+tail)
		stale &^= nameOf(u.Slot, i)
	}
	if u.Activity != "" {
		lines = append(lines, j.name+suffixes[u.Slot][maxChunks]+u.Activity+tail)
		stale &^= nameOf(u.Slot, maxChunks)
	}
	setLines(h, j.appendDeletions(lines, stale))
}

// tail returns the attributes of a cookie that lasts so many seconds, or with 0
// until the browser closes.
func (j *Jar) tail(maxAge int64) string {
	if maxAge > 0 {
		return "; Max-Age=" + strconv.FormatInt(maxAge, 10) + j.attributes
	}
	return j.attributes
}

// deletion returns the line that deletes a cookie. The suffix ends in "=".
func (j *Jar) deletion(suffix string) string { return j.name + suffix + "; Max-Age=0" + j.attributes }

// possible returns the names of all chunks that the budget has room for: what a
// browser may hold when its request does not show it.
func (j *Jar) possible() (names Names) {
	for i := range min((j.budget+j.chunk-1)/j.chunk, maxChunks) {
		names |= nameOf(0, i) | nameOf(1, i)
	}
	return names
}

// allPossible adds the ID, spare and activity cookies to the possible chunks.
func (j *Jar) allPossible() Names {
	return j.possible() | idName | spareName | nameOf(0, maxChunks) | nameOf(1, maxChunks)
}

// Clear deletes the ID cookie and the others that the request had.
func (j *Jar) Clear(h http.Header, had Names) {
	h["Set-Cookie"] = j.appendDeletions(setCookies(h), had|idName)
}

func setLines(h http.Header, lines []string) {
	if len(lines) > 0 {
		h["Set-Cookie"] = lines
	}
}

// setCookies returns the handler's lines without spare room. A handler may give
// one slice to many responses, and an append would then cross their sessions.
func setCookies(h http.Header) []string { return slices.Clip(h["Set-Cookie"]) }

func (j *Jar) appendDeletions(lines []string, names Names) []string {
	if names == 0 {
		return lines
	}
	// The ID goes last, since some versions of curl honour only the last
	// deletion of a response.
	for slot := range Slot(len(suffixes)) {
		for i, suffix := range suffixes[slot] {
			if names&nameOf(slot, i) != 0 {
				lines = append(lines, j.deletion(suffix))
			}
		}
	}
	if names&spareName != 0 {
		lines = append(lines, j.deletion(spareSuffix))
	}
	if names.HasID() {
		lines = append(lines, j.deletion("="))
	}
	return lines
}

var suffixes = [2][slotWidth]string{
	{".a0=", ".a1=", ".a2=", ".a3=", ".a4=", ".a5=", ".a6=", ".a7=", ".a8=", ".at="},
	{".b0=", ".b1=", ".b2=", ".b3=", ".b4=", ".b5=", ".b6=", ".b7=", ".b8=", ".bt="},
}
