package recovery

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/sealer"
)

func number(n int) []byte { return binary.AppendUvarint(nil, uint64(n)) }

func raw(s string) []byte { return appendRaw(nil, s) }

func field(tag int, body ...[]byte) []byte {
	b := slices.Concat(body...)
	return slices.Concat(number(tag), number(len(b)), b)
}

func deflated(head, size int, stream []byte) []byte {
	return field(tagAttribute, raw("a"), number(head|packDeflated), number(size), stream)
}

func withFields(fields []byte) []byte {
	s := minimal()
	return append(s.encode(nil), fields...)
}

// sealPlaintext seals any plaintext, as the holder of a key could.
func sealPlaintext(plaintext []byte) []byte {
	return must(codec.sealer.Wrap(nil, sealer.Envelope{Key: key.ID(), Expires: time.UnixMilli(expires)}, plaintext, nil))
}

func malformedFields() map[string][]byte {
	address, value := field(tagIPv4, make([]byte, 4)), raw("value")
	empty := func(tag int, name string) []byte { return field(tag, raw(name), number(0)) }
	unused := slices.Concat(raw(strings.Repeat("x", MaxSize/2)), raw(""))
	return map[string][]byte{
		"an unknown odd tag":           field(29),
		"a large odd tag":              field(257),
		"tags out of order":            slices.Concat(appendNumber(nil, tagLevel, 1), field(2), address),
		"a repeated tag":               slices.Concat(address, address),
		"a field past the end":         {2, 5, 0},
		"a tag alone":                  {2},
		"an endless number":            bytes.Repeat([]byte{0x80}, 11),
		"a short address":              field(tagIPv4, make([]byte, 3)),
		"a long address":               field(tagIPv4, make([]byte, 16)),
		"an unknown flag":              appendNumber(nil, tagFlags, 32),
		"a level out of range":         appendNumber(nil, tagLevel, 1<<16),
		"a negative generation":        appendNumber(nil, tagGeneration, -1),
		"authenticated before 1970":    appendNumber(nil, tagAuthnTime, -created-1),
		"a mark past the last time":    appendNumber(nil, tagSubjectLogouts, wire.MaxTime),
		"too many marks":               field(tagEveryoneLogouts, make([]byte, maxMarks+1)),
		"a long channel":               field(tagChannel, make([]byte, maxChannel+1)),
		"names out of order":           slices.Concat(empty(tagAttribute, "b"), empty(tagAttribute, "a")),
		"a repeated name":              slices.Concat(empty(tagNote, "a"), empty(tagNote, "a")),
		"an attribute after a note":    slices.Concat(empty(tagNote, "a"), empty(tagAttribute, "b")),
		"an unknown word":              field(tagAttribute, number(len(words)<<formBits|formWord), number(0)),
		"a UUID with a count":          field(tagAttribute, number(1<<formBits|formUUID), make([]byte, 16), number(0)),
		"more values than there are":   field(tagAttribute, raw("a"), number(1<<30), value),
		"bytes after the values":       field(tagAttribute, raw("a"), number(0), value),
		"a stream that is too short":   deflated(1<<packBits, len(value)+1, deflate(value)),
		"a stream that is too long":    deflated(1<<packBits, len(value), deflate(append(raw("value"), 0))),
		"bytes after the stream":       deflated(1<<packBits, len(value), append(deflate(value), 0)),
		"inflated affixes of no value": deflated(packAffixes, len(unused), deflate(unused)),
	}
}

func TestMalformedContentIsRefused(t *testing.T) {
	for name, fields := range malformedFields() {
		t.Run(name, func(t *testing.T) {
			_, err := codec.Open(sealPlaintext(withFields(fields)))
			require.ErrorIs(t, err, sealer.ErrInvalid)
		})
	}
	whole := withFields(nil)
	require.Equal(t, minimal(), must(codec.Open(sealPlaintext(whole))))
	for n := range len(whole) {
		_, err := codec.Open(sealPlaintext(whole[:n]))
		require.ErrorIs(t, err, sealer.ErrInvalid, "cut to %d", n)
	}
}

func TestUnknownEvenTagsAreSealedAgain(t *testing.T) {
	first, second, level := field(300, []byte("later")), field(0), appendNumber(nil, tagLevel, 2)
	s := must(codec.Open(sealPlaintext(withFields(slices.Concat(first, level, second)))))
	require.Equal(t, withFields(slices.Concat(level, first, second)), s.encode(nil))
}

func TestAValidlySealedBombStaysSmall(t *testing.T) {
	large, half := raw(strings.Repeat("x", 8<<20)), raw(strings.Repeat("x", MaxSize/2))
	var many []byte
	for name := range byte(200) {
		many = append(many, field(tagAttribute, raw(string([]byte{name})), number(1<<packBits|packDeflated), number(len(half)), deflate(half))...)
	}
	stream := deflate(large)
	for name, fields := range map[string][]byte{
		"its true size":   deflated(1<<packBits, len(large), stream),
		"a false size":    deflated(1<<packBits, 1000, stream),
		"many attributes": many,
		"affixes":         field(tagAttribute, raw("a"), number(5000<<packBits|packAffixes), raw(strings.Repeat("x", 5000)), raw(""), make([]byte, 5000)),
		"words":           field(tagAttribute, raw("a"), number(100_000<<packBits), bytes.Repeat([]byte{formWord}, 100_000)),
		"unknown fields":  field(2, make([]byte, MaxSize)),
	} {
		t.Run(name, func(t *testing.T) {
			sealed := sealPlaintext(withFields(fields))
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := codec.Open(sealed)
			runtime.ReadMemStats(&after)
			require.ErrorIs(t, err, sealer.ErrInvalid)
			require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(16*MaxSize))
		})
	}
}

func FuzzDecode(f *testing.F) {
	r := rand.New(rand.NewPCG(4, 4))
	for range 10 {
		s := minimal()
		s.Attributes = randomSession(r).Attributes
		f.Add(s.encode(nil))
	}
	for _, fields := range malformedFields() {
		f.Add(withFields(fields))
	}
	f.Fuzz(func(t *testing.T, plaintext []byte) {
		s := Session{Key: key.ID(), Expires: expires}
		lazy := s
		lazyOK := lazy.decode(plaintext, true)
		if !s.decode(plaintext, false) {
			_, err := codec.Seal(nil, &lazy)
			require.True(t, !lazyOK || err != nil, "what was opened only by not looking is never sealed again")
			return
		}
		require.Equal(t, s, must(codec.Open(must(codec.Seal(nil, &s)))))
		require.True(t, lazyOK)
		require.Equal(t, s.textSize(), lazy.textSize())
		require.Equal(t, s, must(codec.Open(must(codec.Seal(nil, &lazy)))))
		require.Equal(t, s.Attributes, lazy.Attributes.Unpack())
	})
}
