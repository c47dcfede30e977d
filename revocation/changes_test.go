package revocation

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestChangedNoticesEveryKeyOfASessionAndNotOthers(t *testing.T) {
	s := NewSet("app", time.Hour, time.Second)
	keys := s.Keys("issuer", "user1", "index1", [16]byte{1})
	other := s.Keys("issuer", "user2", "index2", [16]byte{2})
	for _, r := range []Record{
		s.Block(Logout, keys.Session, 1),
		s.Block(Index, keys.SubjectIndex, 1),
		s.Block(Index, keys.Index, 1),
		s.Cutoff(Subject, keys.Subject, 1),
		s.Cutoff(Everyone, s.Everyone(), 1),
	} {
		before := s.Version()
		s.Add(r, false)
		assert.True(t, s.Changed(&keys, before), r.Kind)
		assert.False(t, s.Changed(&keys, s.Version()), r.Kind)
		assert.Equal(t, r.Kind == Everyone, s.Changed(&other, before), r.Kind)
	}
}
