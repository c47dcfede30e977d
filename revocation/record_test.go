package revocation_test

import (
	"encoding/hex"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/revocation"
)

func TestTheDocumentedKeysAndRecord(t *testing.T) {
	handle, err := hex.DecodeString("56812a135a4822cef8a71f96df2d5dd4")
	require.NoError(t, err)
	scope := revocation.NewScope("default")
	k := scope.Keys("idp", "user1", "s1", [16]byte(handle))
	for want, keys := range map[string][]revocation.Key{
		"b42f8e07c65088cfec3618bf621f042d": {scope.Everyone()},
		"3c36b699b165c3cb02287bbaadcae2bd": {k.Subject, scope.Subject("idp", "user1")},
		"e4ffdf4f77cb3bad0ff6efe30db5ab8a": {k.Session},
		"8f3aa82629bcb6643d3cef5f0b5ea4cf": {k.Index, scope.Index("idp", "", "s1")},
		"f547b02859783da90c245e344ab09743": {k.SubjectIndex, scope.Index("idp", "user1", "s1")},
	} {
		for _, key := range keys {
			require.Equal(t, want, fmt.Sprintf("%x", key))
		}
	}
	require.NotEqual(t, k.Subject, scope.Subject("idpu", "ser1"))

	record := revocation.Record{Kind: revocation.Logout, Key: k.Session, Expires: 1_800_028_830_000}
	require.Equal(t, "0101e4ffdf4f77cb3bad0ff6efe30db5ab8a00000000000000000000000001a31a143930", hex.EncodeToString(record.Append(nil)))
}

func FuzzParse(f *testing.F) {
	for kind := range revocation.Everyone + 2 {
		b := revocation.Record{Kind: kind, Key: revocation.Key{1}, Mark: 2, Grace: 3, Expires: 1<<48 - 1}.Append(nil)
		f.Add(b)
		f.Add(b[:len(b)-1])
		f.Add(append([]byte{2}, b[1:]...))
		f.Add(append(b, 0))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := revocation.Parse(b)
		require.Equal(t, len(b) == 36 && b[0] == 1 && b[1] >= 1 && b[1] <= 8, err == nil)
		if err == nil {
			require.Equal(t, b, r.Append(nil))
		}
	})
}
