package cookie

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/sealer"
)

// A patch cookie holds what one response has written. Its name, N.w and four
// characters, is its own, so no late response overwrites or deletes it.
const (
	patchSuffixLength = len(".wXXXX=")
	maxPatches        = 48 // that one request gets looked at
)

// A heldPatch is a patch cookie of the request.
type heldPatch struct {
	suffix, value string
	idHash        [16]byte
	patch         *lifecycle.Patch // nil unless it has opened, for that ID
}

// isRecent reports whether the patch is of st's session, and may still be needed.
func (p heldPatch) isRecent(st *lifecycle.State, now int64) bool {
	return p.idHash == st.IDHash && now-p.patch.Sent() < keepBackups
}

// patchesOf returns the request's patch cookies, oldest first.
func (k *Codec) patchesOf(x *Exchange) []heldPatch {
	if x.had&patchName == 0 {
		return nil
	}
	d := x.detail()
	if d.patches != nil {
		return d.patches
	}
	for _, line := range x.Header {
		for pair := range strings.SplitSeq(line, ";") {
			p, name := k.Jar.classify(trim(pair))
			if name == patchName && len(d.patches) < maxPatches {
				d.patches = append(d.patches, heldPatch{suffix: trim(pair)[len(k.Jar.name):][:patchSuffixLength], value: p.Value})
			}
		}
	}
	return d.patches
}

// readPatches returns those of st's session, under any of its IDs.
func (k *Codec) readPatches(x *Exchange, st *lifecycle.State, now int64) (patches []*lifecycle.Patch) {
	all, binding := k.patchesOf(x), patchBinding(st)
	for i := range all {
		held := &all[i]
		if held.idHash != st.IDHash && x.details.patchOpens < 2*maxPatches {
			x.details.patchOpens++
			p := k.openPatch(st, binding, held.value, now)
			if p != nil {
				held.patch, held.idHash = p, st.IDHash
			}
		}
		if held.idHash == st.IDHash {
			patches = append(patches, held.patch)
		}
	}
	return patches
}

// patchBinding names a session under all its IDs.
func patchBinding(st *lifecycle.State) []byte {
	b := wire.AppendTime(slices.Clip(st.Handle[:]), st.Created)
	return append(append(binary.AppendUvarint(b, uint64(len(st.Issuer))), st.Issuer...), st.Subject...)
}

func (k *Codec) openPatch(st *lifecycle.State, binding []byte, value string, now int64) *lifecycle.Patch {
	if len(value) > maxSetCookie {
		return nil
	}
	sealed, ok := wire.AppendDecoded(nil, value)
	if !ok {
		return nil
	}
	plaintext, envelope, err := k.patches.Unwrap(nil, sealed, binding)
	if err != nil || envelope.Key != st.Key || envelope.Expires.UnixMilli()+k.Rules.Skew <= now {
		return nil
	}
	return lifecycle.ParsePatch(plaintext)
}

// patchSize returns what a patch adds to a request.
func (k *Codec) patchSize(plaintext []byte) int {
	return k.Jar.size("", patchSuffixLength+encoding.EncodedLen(len(plaintext)+sealer.Overhead))
}

// patchLine returns the Set-Cookie line of a patch, or "" if the key has left the ring.
func (k *Codec) patchLine(st *lifecycle.State, suffix string, plaintext []byte, life, now int64) string {
	sealed, err := k.patches.Wrap(nil, sealer.Envelope{Key: st.Key, Expires: time.UnixMilli(now + life)}, plaintext, patchBinding(st))
	if err != nil {
		return ""
	}
	return k.Jar.name + suffix + encoding.EncodeToString(sealed) + k.Jar.tail(max(min(life, st.Expires-now)/1000, 1))
}
