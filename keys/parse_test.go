package keys

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func inUTF16(text string, order binary.AppendByteOrder) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func savedForms() map[string]string {
	plain := fileOf(keyA, keyB, keyC)
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	return map[string]string{
		"plain":             plain,
		"comments":          "# note: caf\xe9\n\n" + plain + "  #4:" + encoded(keyA) + "\n\n",
		"trailing comments": strings.ReplaceAll(plain, "\n", " # by: user1\n"),
		"stray spaces":      strings.NewReplacer(":", " :\t", "\n", "\u00a0\n ").Replace(plain),
		"CRLF":              crlf,
		"CR":                strings.ReplaceAll(plain, "\n", "\r"),
		"BOM":               "\ufeff" + plain,
		"joined files":      fileOf(keyA) + "\ufeff" + fileOf(keyB, keyC),
		"UTF-16LE":          inUTF16("\ufeff"+crlf, binary.LittleEndian),
		"UTF-16BE":          inUTF16("\ufeff"+plain, binary.BigEndian),
		"UTF-16LE, no BOM":  inUTF16(plain, binary.LittleEndian),
		"UTF-16BE, no BOM":  inUTF16(plain, binary.BigEndian),
		"no final newline":  strings.TrimSpace(plain),
	}
}

func manyKeys(n int) []*Key {
	list := make([]*Key, n)
	for i := range list {
		list[i] = Generate(strconv.Itoa(i + 1))
	}
	return list
}

func TestRule16_FileIsReadAsPeopleSaveIt(t *testing.T) {
	for name, text := range savedForms() {
		t.Run(name, func(t *testing.T) {
			n := startNode(t, text)
			n.assertHolds(keyA, keyB, keyC)
			n.assertSeals(keyC)
		})
	}
}

func TestRule18_BadLinesAreNamedButNeverQuoted(t *testing.T) {
	lines := []struct {
		text string
		want error
	}{
		{encoded(keyB), errNoColon},
		{"\x1b[32m2:" + encoded(keyB) + "\x1b[0m", errControl},
		{inUTF16("2:"+encoded(keyB), binary.LittleEndian), errControl},
		{encoded(keyB) + ":2", errBase64},
		{encoded(keyB) + ":", errShort},
		{":" + encoded(keyB), errLabel},
		{"2:" + encoded(keyB)[:20], errShort},
		{`2:"` + encoded(keyB) + `"`, errBase64},
		{"2:" + strings.TrimRight(encoded(keyB), "="), errBase64},
		{"3:" + encoded(keyC) + "2:" + encoded(keyB), errColons},
	}
	text, want := fileOf(keyA), []string{}
	for i, l := range lines {
		text += l.text + "\r\n"
		want = append(want, fmt.Sprintf("line %d: %v", i+2, l.want))
	}
	list, err := Parse([]byte(text))
	assert.Nil(t, list)
	assert.EqualError(t, err, "keys: "+strings.Join(want, "\n"))
}

func TestRule17_KeysAreToldApartByMaterial(t *testing.T) {
	aAgain, bAsOne := newKey("9", keyA.Material()), newKey("1", keyB.Material())
	list, err := Parse([]byte(fileOf(keyA, bAsOne, aAgain)))
	require.NoError(t, err)
	assert.Equal(t, fileOf(bAsOne, aAgain), fileOf(list...))

	n := startNode(t, fileOf(keyA, keyC))
	before := n.Snapshot().Fingerprint()
	n.reload(keyC, aAgain)
	n.assertSeals(aAgain)
	assert.Equal(t, before, n.Snapshot().Fingerprint())
	n.reload(keyC, bAsOne)
	assert.False(t, n.Snapshot().Has(keyA.ID()))
	assert.NotEqual(t, before, n.Snapshot().Fingerprint())
}

func TestParseIsBounded(t *testing.T) {
	many := manyKeys(maxKeys + 1)
	for text, want := range map[string]error{
		fileOf(many[1:]...):                nil,
		fileOf(many...):                    errKeyCount,
		strings.Repeat("#", maxFileSize):   nil,
		strings.Repeat("#", maxFileSize+1): errFileSize,
	} {
		_, err := Parse([]byte(text))
		assert.ErrorIs(t, err, want)
	}
	_, err := Parse([]byte(strings.Repeat("x\n", 150)))
	assert.ErrorContains(t, err, "and 50 more bad lines")
}

func FuzzParse(f *testing.F) {
	for _, text := range savedForms() {
		f.Add([]byte(text))
	}
	f.Add([]byte("\xff\xfe1"))
	f.Fuzz(func(t *testing.T, data []byte) {
		list, err := Parse(data)
		if err != nil {
			assert.Empty(t, list)
			assertNoMaterial(t, err.Error())
			return
		}
		for _, k := range list {
			require.NoError(t, checkKey(k.Label(), k.Material()))
		}
		// An edit's output holds the same keys, and the one added.
		doc, err := parseDocument(data)
		require.NoError(t, err)
		added := doc.add(doc.nextLabel(), epoch)
		again, err := Parse(doc.bytes())
		if len(list) < maxKeys && len(doc.bytes()) <= maxFileSize {
			require.NoError(t, err)
			assert.Equal(t, fileOf(append(list, added)...), fileOf(again...))
		}
	})
}
