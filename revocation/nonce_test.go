package revocation

import (
	"encoding/hex"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The bytes are those of format 1, and must not change.
func TestACutoffWithANonceSparesOnlyThoseWhoListMarkPlusNonce(t *testing.T) {
	raw, err := hex.DecodeString("0107" + "0102030405060708090a0b0c0d0e0f10" + "0000000003e8" + "0000000000c8" + "00ffffffffff")
	require.NoError(t, err)
	r, err := Parse(raw)
	require.NoError(t, err)
	set := NewSet("app", time.Hour, time.Second)
	require.True(t, set.Add(r, true))

	for listed, want := range map[int64]Kind{1200: 0, 1000: Subject, 1201: Subject} {
		session := Session{Keys: Keys{Subject: r.Key}, Created: 999, SubjectLogouts: []int64{listed}}
		assert.Equal(t, want, set.Check(&session).Kind, listed)
	}
	assert.Equal(t, []int64{1200}, set.Known(r.Key, 999))
}
