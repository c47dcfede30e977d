package cookie

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/sealer"
)

// A patch cookie holds what one response has written. Its name, N.w and four
// characters of its nonce, is its own, so no late response overwrites or deletes it.
const (
	// PatchPurpose is that of the sealer.
	PatchPurpose      = "reseal patch"
	patchSuffixLength = len(".wXXXX=")
	maxPatches        = 48 // that one request gets looked at
)

// A heldPatch is a patch cookie of the request.
type heldPatch struct {
	suffix, value string
	idHash        [16]byte
	patch         *lifecycle.Patch // nil unless it has opened, for that ID
}

// patchesOf returns the request's patch cookies, oldest first.
func (k *Codec) patchesOf(x *Exchange) []heldPatch {
	if x.had&patchName == 0 {
		return nil
	}
	rare := x.rarities()
	if rare.patches != nil {
		return rare.patches
	}
	for _, line := range x.Header {
		for pair := range strings.SplitSeq(line, ";") {
			if p, name := k.Jar.classify(trim(pair)); name == patchName && len(rare.patches) < maxPatches {
				rare.patches = append(rare.patches, heldPatch{suffix: trim(pair)[len(k.Jar.name):][:patchSuffixLength], value: p.Value})
			}
		}
	}
	return rare.patches
}

// readPatches gives a candidate the patches of its session. A bad one is ignored,
// since the client could as well have kept it back.
func (k *Codec) readPatches(x *Exchange, c *node.Candidate, now int64) {
	x.owed |= owesTidying
	all, binding := new(lifecycle.Patch), patchBinding(c.State)
	for i := range k.patchesOf(x) {
		held := &x.rare.patches[i]
		if held.idHash != c.State.IDHash && x.rare.opens < 2*maxPatches {
			x.rare.opens++
			if p := k.openPatch(c.State, binding, held.value, now); p != nil {
				held.patch, held.idHash = p, c.State.IDHash
			}
		}
		if held.idHash == c.State.IDHash {
			all.Add(*held.patch)
		}
	}
	c.Patch = all
}

// patchBinding names a session under all its IDs.
func patchBinding(st *lifecycle.State) []byte {
	return append(appendText(wire.AppendTime(slices.Clip(st.Handle[:]), st.Created), st.Issuer), st.Subject...)
}

func (k *Codec) openPatch(st *lifecycle.State, binding []byte, value string, now int64) *lifecycle.Patch {
	if len(value) > maxSetCookie {
		return nil
	}
	sealed, ok := wire.AppendDecoded(nil, value)
	if !ok {
		return nil
	}
	plaintext, envelope, err := k.Patches.Unwrap(nil, sealed, binding)
	if err != nil || envelope.Key != st.Key || envelope.Expires.UnixMilli()+k.Rules.Skew <= now {
		return nil
	}
	p := decodePatch(plaintext)
	if p != nil {
		k.Rules.Sift(st, p)
	}
	return p
}

// sealPatch returns the cookie's value, or "" if the key has left the ring.
func (k *Codec) sealPatch(st *lifecycle.State, plaintext []byte, expires int64) string {
	sealed, err := k.Patches.Wrap(nil, sealer.Envelope{Key: st.Key, Expires: time.UnixMilli(expires)}, plaintext, patchBinding(st))
	if err != nil {
		return ""
	}
	return encoding.EncodeToString(sealed)
}

func patchSuffix(value string) string { return ".w" + value[tagAt:tagAt+tagLength] + "=" }

// encodePatch leaves out the values that no cookie may hold, and all values if
// only their versions are asked for. The reader then awaits them from the store.
func encodePatch(p *lifecycle.Patch, versionsOnly bool) []byte {
	b := append(make([]byte, 0, 128), p.IDHash[:]...)
	for _, n := range [...]int64{int64(p.Generation), p.Written, int64(p.LockedAt), p.IdleTimeout} {
		b = binary.AppendUvarint(b, uint64(n))
	}
	for _, v := range p.Values {
		v.Awaited = versionsOnly || v.Local
		if b = v.Append(b); v.Awaited {
			continue
		}
		b = appendText(appendText(append(b, byte(v.Kind)), v.Name), v.Part)
		if v.Deleted {
			b = append(b, 0)
			continue
		}
		b = binary.AppendUvarint(b, uint64(len(v.Values)+1))
		for _, value := range v.Values {
			b = appendText(b, value)
		}
	}
	return b
}

// decodePatch returns nil for a plaintext that is malformed.
func decodePatch(b []byte) *lifecycle.Patch {
	p := new(lifecycle.Patch)
	in := reader{rest: b[copy(p.IDHash[:], b):]}
	p.Generation, p.Written = uint32(in.number(math.MaxUint32)), int64(in.number(1<<48))
	p.LockedAt, p.IdleTimeout = uint32(in.number(math.MaxUint32)), int64(in.number(1<<48))
	for len(in.rest) > 0 {
		var v lifecycle.Value
		var ok bool
		if v.Version, in.rest, ok = lifecycle.CutVersion(in.rest); !ok {
			return nil
		}
		if !v.Awaited {
			v.Kind, v.Name, v.Part = lifecycle.FieldKind(in.number(127)), in.text(), in.text()
			count := in.number(uint64(len(in.rest)))
			for v.Deleted = count == 0; count > 1; count-- {
				v.Values = append(v.Values, in.text())
			}
		}
		p.Values = append(p.Values, v)
	}
	if in.malformed {
		return nil
	}
	return p
}

func appendText(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

type reader struct {
	rest      []byte
	malformed bool
}

func (in *reader) number(limit uint64) uint64 {
	n, size := binary.Uvarint(in.rest)
	if size <= 0 || n > limit {
		*in = reader{malformed: true}
		return 0
	}
	in.rest = in.rest[size:]
	return n
}

func (in *reader) text() (s string) {
	n := in.number(maxSetCookie)
	if n > uint64(len(in.rest)) {
		*in = reader{malformed: true}
		return ""
	}
	s, in.rest = string(in.rest[:n]), in.rest[n:]
	return s
}
