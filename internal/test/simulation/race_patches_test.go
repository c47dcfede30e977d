package simulation

import (
	"net/http"
	"slices"
	"strings"
)

// A node's share for patches is a fraction of what the other cookies leave of the budget.
// In a race, it has room for one more while its patches of the last minute take less than this.
const roomForPatches = 400

// A sentPatch counts against a node's share for a minute, since the node cannot tell
// whether it is still on its way.
type sentPatch struct {
	node *server
	size int
	at   instant
}

func isPatch(name string) bool { return strings.Contains(name, ".w") }

func (c change) setsPatch() bool { return c.cookie != nil && isPatch(c.name) }

// mayLackRow reports whether a write can be acknowledged before the store has it. A patch
// that has no room for its values, and only points to the row, is then of no use yet.
func (w *race) mayLackRow() bool { return w.backEnd == writeBehind || w.afterOutage }

// notePatches follows a request's answer.
func (f *flight) notePatches() {
	if f.id == nil {
		return
	}
	now, used := f.race.now(), 0
	f.id.patches = slices.DeleteFunc(f.id.patches, func(p sentPatch) bool { return now-p.at > overlap })
	for _, p := range f.id.patches {
		if p.node == f.node {
			used += p.size
		}
	}
	f.shareIsFull = used >= roomForPatches
	for _, line := range f.response.Header().Values("Set-Cookie") {
		h, err := http.ParseSetCookie(line)
		if err == nil && h.MaxAge >= 0 && isPatch(h.Name) {
			f.id.patches = append(f.id.patches, sentPatch{f.node, len(h.Name) + len(h.Value), now})
		}
	}
}

// forgetLanding is for writes without a patch. A parallel response can hide them, so they
// count as those of a lost response do: their node and the store still have them.
func (f *flight) forgetLanding() {
	for _, updates := range f.id.updates {
		for _, u := range updates {
			if slices.Contains(f.effects, &u.effect) {
				u.landed = 0
			}
		}
	}
}
