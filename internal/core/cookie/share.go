package cookie

import (
	"encoding/binary"
	"log/slog"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
)

// Parallel responses cannot see each other's patches. So each node keeps to a share of the
// room, and counts against that every patch of its own that the browser may have or yet get.
// It makes room only by deleting one that the request has shown, in the response that sets the
// next. However many requests overlap, a browser thus never has more than a share from one node.
//
// The room shrinks when the session grows. A response that leaves too little for the patches
// which may be on their way deletes them unseen. It can, since each node numbers its own.
const (
	// A request that shows none of this node's patches may be one of a burst to assumedNodes.
	// One that does has been around, and tells how many nodes there are.
	assumedNodes, fewestNodes = 7, 4

	maxUnderway = 12 // patches of one node
	maxWriters  = 32 // other nodes in the log of one session

	// A patch that is larger than a share goes under one name that all nodes use.
	commonSuffix = ".w----="
)

// A sentPatch is one that counts against this node's share.
type sentPatch struct {
	suffix string
	size   int
	at     int64
	landed bool // some request has shown it
}

// A writer is another node, as its recent patches in the session's requests show it.
type writer struct {
	name         string
	sequence     uint16 // the highest
	count, bytes int    // the most in one request
	at           int64
}

func patchSuffix(writer string, sequence uint16) string {
	return ".w" + writer + twoCharacters(sequence) + "="
}

func splitSuffix(suffix string) (writer string, sequence uint16) {
	b, _ := encoding.DecodeString(suffix[len(".w") : patchSuffixLength-1])
	b = append(b, 0, 0, 0)
	return suffix[len(".w"):len(".wXX")], binary.BigEndian.Uint16(b[1:]) % (1 << 12)
}

// A share is a node's account for one session, during one response.
type share struct {
	*sent
	room, bytes int                         // of all nodes, and of this one
	shown       map[string]*lifecycle.Patch // the recent patches of the request, by suffix
}

// openShare returns the account with its mutex held.
func (k *Codec) openShare(x *Exchange, st *lifecycle.State, room int, now int64) share {
	s := share{sent: k.sent.lock(st), room: room, shown: map[string]*lifecycle.Patch{}}
	var writers []writer
	for _, held := range k.patchesOf(x) {
		if held.isRecent(st, now) {
			s.shown[held.suffix] = held.patch
			name, sequence := splitSuffix(held.suffix)
			writers = addPatch(writers, writer{strings.Clone(name), sequence, 1, k.Jar.size(held.suffix, len(held.value)), now})
		}
	}
	s.noteWriters(writers, k.sent.writer, now)
	if room >= s.mostRoom || now-s.mostRoomAt >= keepBackups {
		s.mostRoom, s.mostRoomAt = room, now
	}
	s.bytes = room / max(estimateNodes(writers, k.sent.writer), len(s.writers)+1)

	// Any response deletes a patch that is old. One that has landed and is not shown is gone.
	s.patches = slices.DeleteFunc(s.patches, func(p sentPatch) bool { return now-p.at >= keepBackups || p.landed && s.shown[p.suffix] == nil })
	for i, p := range s.patches {
		s.patches[i].landed = s.shown[p.suffix] != nil
	}
	return s
}

func indexOfWriter(writers []writer, name string) int {
	return slices.IndexFunc(writers, func(w writer) bool { return w.name == name })
}

func addPatch(writers []writer, one writer) []writer {
	i := indexOfWriter(writers, one.name)
	if i < 0 {
		return append(writers, one)
	}
	writers[i].sequence = one.sequence // A browser sends the latest last.
	writers[i].count++
	writers[i].bytes += one.bytes
	return writers
}

// estimateNodes takes each node that shows only one patch as a sign of one that shows none yet.
func estimateNodes(writers []writer, own string) int {
	if indexOfWriter(writers, own) < 0 {
		return assumedNodes
	}
	nodes := len(writers) + 1
	for _, w := range writers {
		if w.count == 1 {
			nodes++
		}
	}
	return min(max(nodes, fewestNodes), assumedNodes)
}

func (s *share) noteWriters(shown []writer, own string, now int64) {
	s.writers = slices.DeleteFunc(s.writers, func(w writer) bool { return now-w.at >= keepBackups })
	for _, w := range shown {
		i := indexOfWriter(s.writers, w.name)
		switch {
		case i >= 0:
			w.count, w.bytes = max(w.count, s.writers[i].count), max(w.bytes, s.writers[i].bytes)
			s.writers[i] = w
		case w.name != own && len(s.writers) < maxWriters:
			s.writers = append(s.writers, w)
		}
	}
}

// unseenSurplus returns the patches that may be on their way, if the room is too small for them.
func (s *share) unseenSurplus() (suffixes []string) {
	largest := 0 // of what one node has sent
	for _, p := range s.patches {
		largest += p.size
		suffixes = append(suffixes, p.suffix)
	}
	for _, w := range s.writers {
		largest = max(largest, w.bytes)
		for i := -w.count; i <= w.count+2; i++ {
			suffixes = append(suffixes, patchSuffix(w.name, w.sequence+uint16(i)))
		}
	}
	if largest*(len(s.writers)+1) <= s.room && s.room >= s.mostRoom/2 {
		return nil
	}
	return slices.DeleteFunc(append(suffixes, commonSuffix), func(suffix string) bool { return s.shown[suffix] != nil })
}

// overlaps reports whether there is a sign of other responses on their way.
func (s *share) overlaps() bool {
	return len(s.writers) > 0 || slices.ContainsFunc(s.patches, func(p sentPatch) bool { return !p.landed })
}

// hasRoom reports whether one more patch fits, once some are deleted.
func (s *share) hasRoom(size int, deleted []string) bool {
	for _, p := range s.patches {
		if !slices.Contains(deleted, p.suffix) {
			size += p.size
		}
	}
	return size <= s.bytes && len(s.patches)-len(deleted) < maxUnderway
}

// landed returns the suffixes of this node's patches in the request, oldest first.
func (s *share) landed() (suffixes []string) {
	for _, p := range s.patches {
		if p.landed {
			suffixes = append(suffixes, p.suffix)
		}
	}
	return suffixes
}

// writePatches sets the patches of the request's writes and of its lock. It returns the
// suffixes of the cookies that it has replaced.
func (k *Codec) writePatches(x *Exchange, out *response, st *lifecycle.State, room int, now int64) (replaced []string) {
	lock, p := x.Written().CutLock()
	hasWrites := !p.Empty() && (!x.IssuesID() || x.details.sharesID) // No parallel request has a new ID.
	resends := k.resent(x, st) != nil && (x.had&patchName != 0 || k.sent.find(st) != nil)
	if lock == nil && !hasWrites && !resends {
		return nil
	}
	s := k.openShare(x, st, room, now)
	defer s.mu.Unlock()
	if resends {
		for _, suffix := range s.unseenSurplus() {
			out.add(k.Jar.deletion(suffix))
		}
	}
	if resends && s.overlaps() { // If this response lands after that of a larger revision, a chunk would stay.
		out.lines = k.Jar.appendDeletions(out.lines, k.Jar.possible()&chunksFrom(st.Cookie.Slot, len(k.resent(x, st)))&^x.had)
	}
	if lock != nil { // A node makes only one for an ID, and it lasts as long as the session.
		k.sendPatch(x, out, &s, st, k.Rules.PatchForms(lock.For(st, now))[0], nil, st.Expires-now, now)
	}
	if !hasWrites {
		return nil
	}
	replaced, sent := k.sendWithinShare(x, out, &s, st, p, now)
	if sent {
		return replaced
	}
	plaintext := k.Rules.PatchForms(p.For(st, now))[0]
	if k.patchSize(plaintext) > s.bytes && k.patchSize(plaintext) <= room/fewestNodes && out.add(k.patchLine(st, commonSuffix, plaintext, shortLife, now)) {
		return []string{commonSuffix}
	}
	k.Log.Log(slog.LevelInfo, "reseal: a write has no backup cookie, so a parallel write can hide it from other nodes; raise Cookie.Budget or Cookie.ProxyBuffer")
	return nil
}

// sendWithinShare prefers to delete nothing. Next it replaces the node's patches with one that
// has their writes too, if that leaves room for parallel ones. Last, the oldest give way.
func (k *Codec) sendWithinShare(x *Exchange, out *response, s *share, st *lifecycle.State, p lifecycle.Patch, now int64) (replaced []string, sent bool) {
	send := func(p lifecycle.Patch, deleted []string, limit int) bool {
		for _, plaintext := range k.Rules.PatchForms(p.For(st, now)) {
			size, life := k.patchSize(plaintext), int64(shortLife)
			if s.hasRoom(2*size, nil) {
				life = longLife
			}
			if size <= limit && s.hasRoom(size, deleted) && k.sendPatch(x, out, s, st, plaintext, deleted, life, now) {
				return true
			}
		}
		return false
	}
	if send(p, nil, s.bytes) {
		return nil, true
	}
	combined := p
	for _, suffix := range slices.Backward(s.landed()) {
		with, ok := combined.Replacing(s.shown[suffix], st, now)
		if ok {
			combined = with
			replaced = append(replaced, suffix)
		}
	}
	if replaced != nil && send(combined, replaced, s.bytes/2) {
		return replaced, true
	}
	landed := s.landed()
	for i := range landed {
		if send(p, landed[:i+1], s.bytes) {
			return landed[:i+1], true
		}
	}
	return nil, false
}

// sendPatch sets a patch and deletes others, unless the response has no room for all that.
func (k *Codec) sendPatch(x *Exchange, out *response, s *share, st *lifecycle.State, plaintext []byte, deleted []string, life, now int64) bool {
	suffix := patchSuffix(k.sent.writer, s.sequence)
	lines := []string{k.patchLine(st, suffix, plaintext, life, now)}
	for _, old := range deleted {
		lines = append(lines, k.deletions(x, old)...)
	}
	if !out.add(lines...) {
		return false
	}
	s.sequence++
	s.patches = slices.DeleteFunc(s.patches, func(p sentPatch) bool { return slices.Contains(deleted, p.suffix) })
	s.patches = append(s.patches, sentPatch{suffix: suffix, size: k.patchSize(plaintext), at: now})
	return true
}
