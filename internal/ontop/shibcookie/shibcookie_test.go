package shibcookie

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	fixture "github.com/reseal-go/reseal/internal/test/fixture/shibboleth"
	"github.com/reseal-go/reseal/keys"
)

func TestAHeaderAndAKeyFileAreEnough(t *testing.T) {
	lines, vectors := fixture.Vectors()
	list, err := keys.Parse([]byte(strings.Join(lines, "\n")))
	require.NoError(t, err)
	for _, v := range vectors {
		header := []string{"other=1; " + v.Header()}
		suffixes := Suffixes(header)
		require.Equal(t, []string{Suffix("default", fixture.EntityID)}, suffixes)
		s, err := Open(header, suffixes[0], "", list)
		require.NoError(t, err)
		assert.True(t, strings.HasPrefix(v.Plaintext, s.Key.Label()+":"+s.Expires.Format(timeLayout)))
		assert.Equal(t, len(v.Cookies[SealedPrefix+suffixes[0]]), s.Size)
		_, attributes, _ := strings.Cut(v.Plaintext, `"attributes"`)
		size := 0
		for _, a := range s.Attributes {
			size += a.Size
		}
		assert.Equal(t, strings.LastIndex(attributes, "</array>")-strings.Index(attributes, "<struct"), size)
		assert.Zero(t, testing.AllocsPerRun(1, func() { ID(header, suffixes[0]) }))
	}
}

func packet(members string) string {
	return `<wddxPacket><data><struct name="_1"><var name="application_id"><string>default</string></var>` + members + `</struct></data></wddxPacket>`
}

func TestEachRefusalHasItsReason(t *testing.T) {
	key := keys.Generate("k")
	seal := func(document string) string { return Seal(key, time.Now(), document) }
	good := seal(packet(""))
	multiplied := `<var name="attributes"><array><struct name="Extensible"><var name="a"><array><string>` + strings.Repeat("x", 100_000) +
		`</string></array></var><var name="_formatter"><string>` + strings.Repeat("$_string ", 100) + `</string></var></struct></array></var>`
	idle := `<var name="attributes"><array><struct name="Extensible"><var name="a"><array>` + strings.Repeat("<null/>", 15_000) +
		`</array></var>` + member("_formatter", strings.Repeat("$a", 500)) + `</struct></array></var>`
	for _, tt := range []struct {
		id, value string
		want      error
		detail    string
	}{
		{"", good, ErrNoID, ""},
		{"_1", "", ErrNoSealed, ""},
		{"_2", good, ErrOtherSession, ""},
		{"_1", seal(strings.Replace(packet(""), "default", "other", 1)), ErrApplication, ""},
		{"_1", Seal(keys.Generate("l"), time.Now(), packet("")), ErrUnknownKey, ""},
		{"_1", Seal(keys.Generate("k"), time.Now(), packet("")), ErrForged, ""},
		{"_1", "k:AAAA", ErrForged, ""},
		{"_1", "l" + good[1:], ErrMalformed, "label was changed"},
		{"_1", "k%3", ErrMalformed, "URL-encoded"},
		{"_1", "AAAA", ErrMalformed, "no label"},
		{"_1", "k:AAA", ErrMalformed, "base64"},
		{"_1", good + strings.Repeat("%0A", 3000), ErrOversize, "8 KiB"},
		{"_1", seal(packet(strings.Repeat(" ", maxInflated))), ErrContent, "inflates"},
		{"_1", seal(packet(strings.Repeat("<a>", 40))), ErrContent, "32 deep"},
		{"_1", seal(packet(strings.Repeat("<a/>", 20_000))), ErrContent, "20000 elements"},
		{"_1", seal(`<!DOCTYPE a [<!ENTITY e "x">]>` + packet("")), ErrContent, "DTD"},
		{"_1", seal(packet("&e;")), ErrContent, "entity"},
		{"_1", seal(packet(member("nameid", `<!DOCTYPE a><NameID/>`))), ErrContent, "NameID: line 1: a DTD"},
		{"_1", seal(packet("") + packet("")), ErrContent, "second root"},
		{"_1", seal(packet(`<a b="" b=""/>`)), ErrContent, "twice"},
		{"_1", seal(packet(multiplied)), ErrContent, "as text"},
		{"_1", seal(packet(idle)), ErrContent, "as text"},
		{"_1", seal(packet(member("expires", "soon"))), ErrContent, "expiry"},
		{"_1", seal(packet(`<var name="client_addr"><struct>` + member("4", "host") + `</struct></var>`)), ErrContent, "address"},
	} {
		_, err := Open([]string{IDPrefix + "s=" + tt.id, SealedPrefix + "s=" + tt.value}, "s", "default", []*keys.Key{key})
		require.ErrorIs(t, err, tt.want, tt.detail)
		assert.ErrorContains(t, err, tt.detail)
	}
}

func TestLengthDoesNotTellWhetherAGuessIsRight(t *testing.T) {
	const secret, wrong = "k3Jd9sQx7LmP2vZt8RbW", "WbR8tZv2PmL7xQs9dJ3k"
	size := func(guess string) int {
		s := Session{ID: "_1", Key: keys.Generate("k"), Attributes: []Attribute{{ID: "a", Values: []string{secret}}, {ID: "b", Values: []string{guess}}}}
		value, err := s.Value()
		require.NoError(t, err)
		_, sealed, err := split(value)
		require.NoError(t, err)
		return len(sealed)
	}
	assert.Equal(t, size(wrong), size(secret))
}

// FuzzDocument also checks that whatever can be written again reads the same.
func FuzzDocument(f *testing.F) {
	_, vectors := fixture.Vectors()
	for _, v := range vectors[3:5] {
		f.Add([]byte(v.Plaintext[len("3:"+timeLayout):]))
	}
	f.Add([]byte(packet(`<var name="attributes"><array><struct name="Extensible"><var name="a"><array><string unsafe="1">%ff%0d</string></array></var>` +
		member("_formatter", "$_string $a.[1].b") + `</struct></array></var>`)))
	key := keys.Generate("k")
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := parseDocument(data)
		if err != nil {
			return
		}
		s.Key, s.Expires = key, time.Now()
		value, err := s.Value()
		if err != nil || len(value) > maxSealed {
			return
		}
		again, err := openSession(value, []*keys.Key{key})
		require.NoError(t, err)
		require.Equal(t, []string{s.ID, s.Issuer, s.SessionIndex}, []string{again.ID, again.Issuer, again.SessionIndex})
		require.Equal(t, s.NameID, again.NameID)
		require.Len(t, again.Attributes, len(s.Attributes))
		for i, a := range s.Attributes {
			require.Equal(t, a.ID, again.Attributes[i].ID)
			require.Equal(t, a.Values, again.Attributes[i].Values)
		}
	})
}
