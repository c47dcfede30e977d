package cookie

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const someID = "AAECAwQFBgcICQoLDA0ODw"

var (
	someHead  = "2" + strings.Repeat("A", 40)
	someStamp = strings.Repeat("A", activityLength)
)

func TestScan(t *testing.T) {
	id := []Part{{Value: someID, Kind: ID}}
	for name, tt := range map[string]struct {
		header []string
		parts  []Part
		names  Names
	}{
		"nothing":              {nil, nil, 0},
		"spaces and quotes":    {[]string{"a=b;\t n=\"" + someID + "\" ;"}, id, idName},
		"malformed neighbours": {[]string{`a="open; ;;=; {"x":1}; n=` + someID + `; b=close"`}, id, idName},
		"several lines":        {[]string{"a=b", "", "n=" + someID}, id, idName},
		"many of our name":     {[]string{strings.Repeat("n=other; ", 5000) + "n=" + someID}, id, idName},
		"inside another":       {[]string{"a=b, n=" + someID + "; c=n=" + someID}, nil, 0},
		"similar names":        {[]string{"n; N=1; nn=1; n.=1; n.a=1; n.c0=1; n.a9=1; n.a10=1; n.a/=1; n.A0=1"}, nil, 0},
		"implausible values": {
			[]string{`n="; n.a0=2; n.a0=0` + someHead + "; n.a1=AAAA; n.a1=" + strings.Repeat("A", maxSetCookie+1) + "; n.bt=x"},
			nil, idName | nameOf(0, 0) | nameOf(0, 1) | nameOf(1, maxChunks),
		},
		"every kind": {
			[]string{"n.b0=" + someHead + "; n.b8=AAAAB; n.at=" + someStamp},
			[]Part{{someHead, Head, 1, 0}, {"AAAAB", Tail, 1, 8}, {someStamp, Activity, 0, maxChunks}},
			nameOf(1, 0) | nameOf(1, 8) | nameOf(0, maxChunks),
		},
	} {
		t.Run(name, func(t *testing.T) {
			parts, names := plainJar(t).Scan(nil, tt.header)
			require.Equal(t, tt.parts, parts)
			require.Equal(t, tt.names, names)
			require.Equal(t, names.HasHead(1), slices.ContainsFunc(parts, func(p Part) bool { return p.Kind == Head && p.Slot == 1 }))
		})
	}
}

func TestScanIsBoundedAndDoesNotAllocate(t *testing.T) {
	j, header := plainJar(t), []string{strings.Repeat("n="+someID+"; ", 1000)}
	parts, _ := j.Scan(nil, header)
	require.Len(t, parts, maxParts)
	require.Zero(t, testing.AllocsPerRun(10, func() {
		j.Scan(parts[:0], header)
		ParseID(someID)
	}))
}

func TestOwns(t *testing.T) {
	for name, want := range map[string]bool{"n": true, "n.a0": true, "n.bt": true, "": false, "n2": false, "n.a9": false} {
		require.Equal(t, want, plainJar(t).Owns(name), name)
	}
}

func TestAnIDHasOneSpelling(t *testing.T) {
	id, ok := ParseID(someID)
	require.True(t, ok)
	require.Equal(t, [16]byte{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}, id)
	for _, bad := range []string{"", someID[:21], someID + "==", someID[:21] + "x", someID[:20] + "\r\n", "+" + someID[1:]} {
		_, ok := ParseID(bad)
		require.False(t, ok, "%q", bad)
	}
}

func FuzzScan(f *testing.F) {
	f.Add("n=" + someID + "; n.a0=" + someHead + "; n.a1=AAAABBB; n.at=" + someStamp)
	f.Add(`a="; n="; n.b0=9; n.b8=`)
	j := plainJar(f)
	f.Fuzz(func(t *testing.T, header string) {
		parts, names := j.Scan(nil, []string{header})
		require.LessOrEqual(t, len(parts), maxParts)
		for _, p := range parts {
			require.Contains(t, header, p.Value)
			require.NotContains(t, p.Value, ";")
			if p.Kind == Head {
				require.True(t, names.HasHead(p.Slot))
				chunks, whole := Gather(nil, p, parts)
				require.Equal(t, whole, len(chunks) == int(p.Value[0]-'0'))
				sealed, _ := Join(nil, chunks)
				require.LessOrEqual(t, len(sealed), chunks.SealedSize())
			} else if id, ok := ParseID(p.Value); ok {
				require.Equal(t, p.Value, encoding.EncodeToString(id[:]))
			}
		}
		if len(parts) < maxParts {
			more, _ := j.Scan(nil, []string{header + "; n=" + someID})
			require.Equal(t, append(parts, Part{Value: someID, Kind: ID}), more, "nothing hides a later cookie")
		}
	})
}
