package limits

import (
	"bytes"
	"compress/flate"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/internal/ontop/shareurl"
	"github.com/reseal-go/reseal/internal/test/limits/wire"
	"github.com/reseal-go/reseal/sealer"
	"github.com/reseal-go/reseal/store"
)

// No writer of ours makes a bomb, so this file follows docs/format.md by hand.

const (
	attributeTag, noteTag = 25, 27
	affixes, deflated     = 1, 2

	// What inflates from nine chunks, and from a row.
	cookieRoom, rowRoom = 24 * mebibyte, 200 * mebibyte
	// harmless fits a session, once.
	harmless = 100_000
)

func number(n int) []byte { return binary.AppendUvarint(nil, uint64(n)) }

func text(s string) []byte { return append(number(len(s)<<2), s...) }

func long(n int) []byte { return text(strings.Repeat("x", n)) }

func field(tag int, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return slices.Concat(number(tag), number(len(body)), body)
}

// blocks returns the start of a DEFLATE stream, after which any other can follow.
func blocks(t testing.TB, data []byte) []byte {
	var out bytes.Buffer
	w, err := flate.NewWriter(&out, flate.DefaultCompression)
	require.NoError(t, err)
	_, err = w.Write(data)
	require.NoError(t, err)
	require.NoError(t, w.Flush())
	return out.Bytes()
}

var emptyLastBlock = []byte{3, 0}

func deflate(t testing.TB, data []byte) []byte { return append(blocks(t, data), emptyLastBlock...) }

func attribute(name string, count, packing, size int, stream []byte) []byte {
	return field(attributeTag, text(name), number(count<<2|packing|deflated), number(size), stream)
}

func honestly(t testing.TB, name string, count, packing int, data []byte) []byte {
	return attribute(name, count, packing, len(data), deflate(t, data))
}

type bomb struct {
	name   string
	fields []byte
}

func bombs(t testing.TB, room int) []bomb {
	hugeHead, piece := number(room<<2), blocks(t, bytes.Repeat([]byte("x"), mebibyte))
	hugeStream := slices.Concat(blocks(t, hugeHead), bytes.Repeat(piece, room/mebibyte), emptyLastBlock)
	small, unused := long(harmless), append(long(harmless), text("")...)
	smallStream, unusedStream := deflate(t, small), deflate(t, unused)
	var many, manyUnused []byte
	for i := range room / harmless * 2 / 3 {
		many = append(many, attribute(fmt.Sprintf("%04d", i), 1, 0, len(small), smallStream)...)
		manyUnused = append(manyUnused, attribute(fmt.Sprintf("%04d", i), 0, affixes, len(unused), unusedStream)...)
	}
	return []bomb{
		{"its true size", attribute("value", 1, 0, len(hugeHead)+room, hugeStream)},
		{"a small size", attribute("value", 1, 0, harmless, hugeStream)},
		{"a size of 1 GiB", attribute("value", 1, 0, 1<<30, smallStream)},
		{"many attributes", many},
		{"many unused affixes", manyUnused},
		{"a prefix for 3 GB", honestly(t, "value", 50_000, affixes, append(long(60_000), make([]byte, 1+50_000)...))},
		{"too many values", honestly(t, "value", 1<<28, 0, make([]byte, harmless))},
	}
}

// sealed returns a session of user1 on loopback, with a new ID and more fields.
func (n *capped) sealed(purpose string, fields func(id []byte) []byte) (idCookie string, row store.Row) {
	id := make([]byte, 16)
	_, _ = rand.Read(id) // it cannot fail
	hash, now := sha256.Sum256(append([]byte("reseal/1/id"), id...)), time.Now()
	plaintext := slices.Concat(
		hash[:16], number(1), make([]byte, 4), number(int(time.Hour.Milliseconds())), number(0),
		text(""), text("user1"), text(""), text(""), text(""), field(1, []byte{127, 0, 0, 1}), fields(id))
	sealed, err := sealer.New(n.ring, "default", purpose).Seal(plaintext, nil, now.Add(time.Hour))
	require.NoError(n.t, err)
	row = store.Row{ID: [16]byte(hash[:]), Revision: 1 << 32, Sealed: sealed, LastUse: now.UnixMilli(), Expires: now.Add(time.Hour).UnixMilli()}
	return name + "=" + base64.RawURLEncoding.EncodeToString(id), row
}

func (n *capped) cookiesFor(fields []byte) string {
	header, row := n.sealed("reseal recovery", func([]byte) []byte { return fields })
	pieces := slices.Collect(slices.Chunk([]byte(base64.RawURLEncoding.EncodeToString(row.Sealed)), 4000))
	require.LessOrEqual(n.t, len(pieces), 9)
	header += fmt.Sprintf("; %s.a0=%d%s", name, len(pieces), pieces[0])
	for i, piece := range pieces[1:] {
		header += fmt.Sprintf("; %s.a%d=%s%s", name, i+1, pieces[0][16:20], piece)
	}
	return header
}

func (n *capped) requireDefused(room int, deliver func(fields []byte) (cookies string)) {
	// A session made the same way opens, so a bomb is refused for its size alone.
	// Its second attribute does not compress, and takes several chunks.
	filler := field(attributeTag, text("filler"), number(1<<2), text(randomText(15_000)))
	a := n.Must("/me", deliver(append(filler, honestly(n.t, "value", 1, 0, long(harmless))...)))
	require.True(n.t, strings.HasSuffix(a.Body, " "+strings.Repeat("x", harmless)))

	for _, b := range bombs(n.t, room) {
		assert.Less(n.t, n.costOfRefusing(hostileHeader{b.name, deliver(b.fields), "invalid"}, 40), int64(2*mebibyte), b.name)
	}
	n.requireMemoryBack()
}

func TestABombInACookieIsRefused(t *testing.T) {
	n := start(t, wire.Settings{})
	n.requireDefused(cookieRoom, n.cookiesFor)
}

func TestABombInARowIsRefused(t *testing.T) {
	n, db := startWithStorage(t)
	n.requireDefused(rowRoom, func(fields []byte) string {
		cookie, row := n.sealed("reseal store", func(id []byte) []byte {
			return slices.Concat(fields, field(noteTag, text("id"), number(1<<2), text(string(id)+"\x00")))
		})
		require.NoError(t, db.Save(t.Context(), []store.Row{row}))
		return cookie
	})
}

func startWithStorage(t *testing.T) (*capped, store.Sessions) {
	url := "sqlite:" + filepath.Join(t.TempDir(), "reseal.db")
	n := start(t, wire.Settings{Share: url, Storage: true})
	db, closer, err := shareurl.Open(t.Context(), url, n.ring)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, closer.Close()) })
	return n, db.(store.Sessions)
}
