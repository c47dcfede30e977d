package wire

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func agreesWithTheStandardLibrary(t *testing.T, s string) {
	want, err := base64.RawURLEncoding.Strict().DecodeString(s)
	got, ok := AppendDecoded([]byte("kept"), s)
	if ok != (err == nil && !strings.ContainsAny(s, "\r\n")) || ok && string(got) != "kept"+string(want) {
		require.Failf(t, "decoders differ", "%q gave %q, %v", s, got, ok)
	}
	if id, isID := Decode16(s); isID != (ok && len(want) == len(id)) || isID && string(id[:]) != string(want) {
		require.Failf(t, "Decode16 differs", "%q gave %q, %v", s, id, isID)
	}
}

func TestEveryByteInEveryPlace(t *testing.T) {
	const text = "QUJDREVGAAAxyz019-_AZwA"
	for length := 1; length <= len(text); length++ {
		for place := range length {
			for c := range 256 {
				b := []byte(text[:length])
				b[place] = byte(c)
				agreesWithTheStandardLibrary(t, string(b))
			}
		}
	}
}

func FuzzAppendDecode(f *testing.F) {
	for _, seed := range []string{"", "A", "AA", "AB", "AAA", alphabet, "AA==", "AA\nAA"} {
		f.Add(seed)
	}
	f.Fuzz(agreesWithTheStandardLibrary)
}
