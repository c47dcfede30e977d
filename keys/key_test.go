package keys

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Keys a and b have padding in base64; c has none, so its end is unmarked.
var (
	keyA = newKey("1", []byte("AAAA-test-key-16"))
	keyB = newKey("2", []byte("BBBB-test-key-of-thirty-two-byte"))
	keyC = newKey("3", []byte("CCCC-test-key-of-24-byte"))
)

func encoded(k *Key) string { return base64.StdEncoding.EncodeToString(k.Material()) }

func fileOf(list ...*Key) string {
	var b strings.Builder
	for _, k := range list {
		b.WriteString(k.Label() + ":" + encoded(k) + "\n")
	}
	return b.String()
}

func assertNoMaterial(t *testing.T, text string) {
	t.Helper()
	for _, k := range []*Key{keyA, keyB, keyC} {
		start := k.Material()[:6]
		for _, form := range []string{string(start), encoded(k)[:8], hex.EncodeToString(start),
			strings.Trim(fmt.Sprintf("%d", start), "[]"), fmt.Sprintf("%#x, %#x, %#x", start[0], start[1], start[2])} {
			assert.NotContains(t, text, form)
		}
	}
}

func TestDerivationsAreAsDocumented(t *testing.T) {
	// RFC 5869 for one block, spelled out.
	hkdf := func(info string) []byte {
		extract := hmac.New(sha256.New, make([]byte, sha256.Size))
		extract.Write(keyA.Material())
		expand := hmac.New(sha256.New, extract.Sum(nil))
		expand.Write([]byte(info + "\x01"))
		return expand.Sum(nil)
	}
	assert.Equal(t, ID(hkdf("reseal key id v1")[:16]), keyA.ID())
	assert.Equal(t, hex.EncodeToString(hkdf("reseal key id v1")[:8]), keyA.ID().String())
	for _, info := range []string{"", "purpose", "reseal key id v1"} {
		subkey := keyA.Derive(info)
		assert.Equal(t, hkdf("reseal subkey v1:"+info), subkey[:])
		assert.NotEqual(t, keyA.ID(), ID(subkey[:16]))
	}
}

func TestKeyIsImmutable(t *testing.T) {
	material := keyA.Material()
	k, err := NewKey("1", material)
	require.NoError(t, err)
	clear(material)
	clear(k.Material())
	assert.Equal(t, "AAAA-test-key-16", string(k.Material()))
}

func TestNewKeyRefusesWhatAFileCouldNotHold(t *testing.T) {
	for _, label := range []string{"", "a:b", "#a", " a", "a\nb", "\xff", strings.Repeat("a", 65)} {
		_, err := NewKey(label, keyA.Material())
		assert.ErrorIs(t, err, errLabel, "%q", label)
		assert.Panics(t, func() { Generate(label) })
	}
	for size, want := range map[int]error{0: errShort, 15: errShort, 16: nil, 1024: nil, 1025: errLong} {
		_, err := NewKey("1", make([]byte, size))
		assert.ErrorIs(t, err, want, "%d bytes", size)
	}
}

func TestRule18_PrintingNeverShowsMaterial(t *testing.T) {
	n := startNode(t, fileOf(keyA, keyB))
	require.NoError(t, n.Reload())
	type hidden struct {
		key     Key
		pointer *Key
		ring    *Ring
		watcher *watcher
	}
	mislabelled := newKey(encoded(keyB), keyA.Material())
	for _, v := range []any{keyA, *keyA, mislabelled, n.Ring, n.Snapshot(), *n.Snapshot(), []*Key{keyA},
		Change{Added: keyA}, hidden{*keyA, keyB, n.Ring, n.file}} {
		var out bytes.Buffer
		for _, verb := range strings.Fields("%v %+v %#v %s %q %x %X %d %c %p %t %e") {
			fmt.Fprintf(&out, verb, v)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
		require.NoError(t, json.NewEncoder(&out).Encode(v))
		assertNoMaterial(t, out.String())
	}
}
