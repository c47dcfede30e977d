package cookie

import (
	"hash/maphash"

	"github.com/reseal-go/reseal/internal/core/wire"
)

// A recovery cookie is the base64 of a sealed session, cut into chunks. The
// first starts with a digit, their count. Each later one starts with a tag, a
// few characters of the first one's nonce, which tells it from a chunk of the
// same name that belongs to another session or revision.
const (
	maxSetCookie = 4096
	maxChunks    = 9
	tagAt        = 17 // in the first chunk's value
	tagLength    = 4
)

// Chunks are the values of one recovery cookie, in order.
type Chunks []string

// Split returns the chunks of a sealed session. If it is over the budget they
// may be too many to write, but still tell its size.
func (j *Jar) Split(sealed []byte) Chunks {
	buf := wire.Borrow()
	defer buf.Release()
	count := j.chunks(len(sealed))
	buf.B = encoding.AppendEncode(append(buf.B, '0'+byte(count)), sealed)

	text := string(buf.B)
	end := min(1+j.chunk, len(text))
	chunks := append(make(Chunks, 0, count), text[:end])
	for at := end; at < len(text); at += j.chunk {
		chunks = append(chunks, text[tagAt:tagAt+tagLength]+text[at:min(at+j.chunk, len(text))])
	}
	return chunks
}

func (j *Jar) chunks(sealedSize int) int {
	return (encoding.EncodedLen(sealedSize) + j.chunk - 1) / j.chunk
}

// Gather appends to dst the chunks that start with head. It reports false if
// one is missing.
func Gather(dst Chunks, head Part, parts []Part) (Chunks, bool) {
	dst = append(dst, head.Value)
	tag := head.Value[tagAt : tagAt+tagLength]
next:
	for index := uint8(1); index < head.Value[0]-'0'; index++ {
		for _, p := range parts {
			if p.Kind == Tail && p.Slot == head.Slot && p.Index == index && p.Value[:tagLength] == tag {
				dst = append(dst, p.Value)
				continue next
			}
		}
		return dst, false
	}
	return dst, true
}

// SealedSize returns the size of the sealed session in the chunks.
func (c Chunks) SealedSize() int {
	n := tagLength - 1
	for _, chunk := range c {
		n += len(chunk) - tagLength
	}
	return encoding.DecodedLen(n)
}

// Join appends the sealed session in chunks to dst.
func Join(dst []byte, chunks Chunks) ([]byte, bool) {
	text := chunks[0][1:]
	for _, chunk := range chunks[1:] {
		whole, next := len(text)&^3, chunk[tagLength:]
		split := min(-len(text)&3, len(next)) // what completes a group of four characters
		var ok, joined bool
		dst, ok = wire.AppendDecoded(dst, text[:whole])
		if dst, joined = wire.AppendDecoded(dst, text[whole:]+next[:split]); !ok || !joined {
			return dst, false
		}
		text = next[split:]
	}
	return wire.AppendDecoded(dst, text)
}

// Digest lets a node notice a recovery cookie that it has opened before. It
// authenticates nothing, and need not: a match only selects the cached session,
// which the ID alone would select too.
func (j *Jar) Digest(chunks Chunks) (digest uint64) {
	for _, chunk := range chunks {
		digest = 31*digest + maphash.Comparable(j.seed, chunk) // which, unlike String, takes it in one piece
	}
	return digest
}

// Size returns the bytes that all cookies of a session, whose sealed
// form has the given size, add to a Cookie header. The largest budget is too
// small for more than maxChunks chunks.
func (j *Jar) Size(sealedSize int) int {
	count, framing := j.chunks(sealedSize), len(j.name)+len(".a0=; ")
	return len(j.name) + len("=") + idLength + j.reserved +
		count*(framing+tagLength) + encoding.EncodedLen(sealedSize) +
		framing + activityLength
}
