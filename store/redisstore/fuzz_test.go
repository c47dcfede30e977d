package redisstore

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
	"github.com/reseal-go/reseal/store/storetest"
)

func FuzzRow(f *testing.F) {
	f.Add(string(encodeRow(store.Row{Subject: revocation.Key{1}, Revision: 1 << 63, Sealed: []byte("sealed"), LastUse: 1, Expires: 2})))
	f.Add(string(encodeRow(store.Row{Expires: 2, Ended: true})))
	f.Add("short")
	f.Fuzz(func(t *testing.T, value string) {
		row, err := decodeRow([idSize]byte{}, value)
		switch {
		case err != nil:
			require.Zero(t, row)
		case row.Ended:
			require.EqualValues(t, 1, value[0])
		default:
			require.Equal(t, value, string(encodeRow(row)))
		}
	})
}

// Each record of a log entry is given to the replica, or reported as unreadable.
func FuzzLogEntry(f *testing.F) {
	packed := string(storetest.Records(1)[0].Append([]byte{byte(revocation.RecordSize)}))
	for _, seed := range []string{packed, packed + packed[:9], "\x01x" + packed, "\x00", "\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, packed string) {
		replica := new(storetest.Replica)
		reader, encoded, size := follower{replica: replica}, unpack(packed), 0
		reader.add(encoded)
		for _, e := range encoded {
			size += 1 + len(e)
			if record, err := revocation.Parse([]byte(e)); err == nil {
				require.True(t, replica.Has(record))
			} else if e != "" {
				require.NotEmpty(t, reader.unreadable)
			}
		}
		require.Equal(t, len(packed), size)
	})
}
