package revocation

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	now      = 1_800_000_000_000
	lifetime = 3_600_000
	skew     = 30_000
)

func newSet() *Set { return NewSet("app", lifetime*time.Millisecond, skew*time.Millisecond) }

// login makes a session as a node with this set and clock would.
func login(s *Set, clock int64) *Session {
	k := s.Keys("idp", "user1", "s1", [16]byte{1})
	return &Session{Keys: k, Created: clock, SubjectLogouts: s.Known(k.Subject, clock), EveryoneLogouts: s.Known(s.Everyone(), clock)}
}

func cutoff(s *Set, kind Kind, clock int64) Record {
	key := s.Everyone()
	if kind == Subject {
		key = s.Subject("idp", "user1")
	}
	r := s.Cutoff(kind, key, clock)
	s.Add(r, false)
	return r
}

func TestVerdicts(t *testing.T) {
	scope, k := newSet(), login(newSet(), now).Keys
	own := func(kind Kind, mark, grace int64) Record { return Record{kind, k.Session, mark, grace, now} }
	for name, tt := range map[string]struct {
		records []Record
		want    Verdict // for generation 2
	}{
		"no record":                  {nil, Verdict{}},
		"logged out":                 {[]Record{own(Logout, 0, 0)}, Verdict{Kind: Logout}},
		"displaced":                  {[]Record{own(Displaced, 0, 0)}, Verdict{Kind: Displaced}},
		"ended twice":                {[]Record{own(Replaced, 0, 0), own(Logout, 0, 0)}, Verdict{Kind: Logout}},
		"an earlier renewal":         {[]Record{own(Renewed, 1, 9)}, Verdict{}},
		"renewed with grace":         {[]Record{own(Renewed, 2, 9)}, Verdict{Kind: Renewed, Grace: 9}},
		"the shorter grace holds":    {[]Record{own(Renewed, 2, 9), own(Renewed, 2, 5)}, Verdict{Kind: Renewed, Grace: 5}},
		"renewed twice":              {[]Record{own(Renewed, 2, 9), own(Renewed, 3, 9)}, Verdict{Kind: Renewed}},
		"logout ends grace":          {[]Record{own(Renewed, 2, 9), own(Logout, 0, 0)}, Verdict{Kind: Logout}},
		"a cutoff ends grace":        {[]Record{own(Renewed, 2, 9), {Subject, k.Subject, now, 0, 0}}, Verdict{Kind: Renewed}},
		"a later lock ends grace":    {[]Record{own(Renewed, 2, 9), own(Locked, 3, 0)}, Verdict{Kind: Renewed}},
		"locked":                     {[]Record{own(Renewed, 1, 0), own(Locked, 2, 0)}, Verdict{Kind: Locked}},
		"an earlier lock":            {[]Record{own(Locked, 1, 0)}, Verdict{}},
		"locked and then renewed":    {[]Record{own(Locked, 2, 0), own(Renewed, 2, 0)}, Verdict{Kind: Renewed}},
		"an index beats a lock":      {[]Record{own(Locked, 2, 0), scope.Block(Index, k.Index, 0)}, Verdict{Kind: Index}},
		"the subject's index":        {[]Record{scope.Block(Index, k.SubjectIndex, 0)}, Verdict{Kind: Index}},
		"another subject's index":    {[]Record{scope.Block(Index, scope.Index("idp", "user2", "s1"), now)}, Verdict{}},
		"another subject's handle":   {[]Record{scope.Block(Logout, scope.Keys("idp", "user2", "", [16]byte{1}).Session, now)}, Verdict{}},
		"another issuer's subject":   {[]Record{scope.Cutoff(Subject, scope.Subject("other", "user1"), now)}, Verdict{}},
		"another application":        {[]Record{scope.Cutoff(Everyone, NewScope("other").Everyone(), now)}, Verdict{}},
		"a cutoff before creation":   {[]Record{{Everyone, scope.Everyone(), now - 1, 0, 0}}, Verdict{}},
		"no kind cancels no renewal": {[]Record{own(Renewed, 2, 0), own(0, 0, 0)}, Verdict{Kind: Renewed}},
	} {
		t.Run(name, func(t *testing.T) {
			for _, remote := range []bool{false, true} {
				s := newSet()
				session := login(s, now)
				session.Generation = 2
				for _, r := range tt.records {
					s.Add(r, remote)
				}
				tt.want.Remote = remote && tt.want.Kind != 0
				require.Equal(t, tt.want, s.Check(session))
				require.Zero(t, testing.AllocsPerRun(10, func() { s.Check(session) }))
				slices.Reverse(tt.records)
			}
		})
	}
}

func TestRecordsCommuteAndAreIdempotent(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		records := make([]Record, 1+r.IntN(60))
		for i := range records {
			kind := Kind(1 + r.IntN(8))
			// Keys are shared as they are in use: by the kinds of one session, and by no others.
			records[i] = Record{kind, Key{byte(max(kind, Locked))}, r.Int64N(20), r.Int64N(3), r.Int64N(3 * lifetime)}
			if kind <= Locked {
				records[i].Mark, records[i].Key[1] = r.Int64N(3), byte(r.IntN(4))
			}
		}
		a, b, copied := newSet(), newSet(), newSet()
		for _, record := range records {
			a.Add(record, false)
		}
		for _, i := range r.Perm(len(records)) {
			b.Add(records[i], true)
		}
		version := a.Version()
		for _, record := range records {
			require.False(t, a.Add(record, true))
		}
		require.Equal(t, version, a.Version())
		for record := range a.All() {
			require.True(t, copied.Add(record, true))
		}
		want := slices.Collect(a.All())
		require.Len(t, want, a.Len())
		require.ElementsMatch(t, want, slices.Collect(b.All()))
		require.ElementsMatch(t, want, slices.Collect(copied.All()))
	}
}

func TestACutoffCoversEarlierSessionsAndNoLaterOne(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for range 30 {
		s, clock := newSet(), int64(now)
		var live, ended []*Session
		for range 60 {
			clock += r.Int64N(2) * r.Int64N(2000)
			if node := clock + r.Int64N(2)*skew; r.IntN(2) == 0 {
				live = append(live, login(s, node))
			} else {
				cutoff(s, Subject+Kind(r.IntN(2)), node)
				live, ended = nil, append(ended, live...)
			}
			require.False(t, slices.ContainsFunc(live, func(x *Session) bool { return s.Check(x).Kind != 0 }))
			require.False(t, slices.ContainsFunc(ended, func(x *Session) bool { return s.Check(x).Kind == 0 }))
			require.LessOrEqual(t, s.Len(), 2*maxCutoffs)
		}
	}
}

func TestALogoutOnASlowNodeCoversASessionThatKnowsLaterMarks(t *testing.T) {
	for logouts := range maxCutoffs + 3 {
		fast, slow := newSet(), newSet()
		for range logouts {
			cutoff(fast, Subject, now+skew/2)
		}
		session := login(fast, now+skew/2)
		require.Zero(t, fast.Check(session))
		cutoff(slow, Subject, now+1)
		require.Equal(t, Subject, slow.Check(session).Kind, "after %d logouts", logouts)
	}
}

func TestARecordLastsUntilItsSessionsHaveExpired(t *testing.T) {
	short, k := NewSet("app", time.Second, 0), login(newSet(), now).Keys
	for name, tt := range map[string]struct {
		records []Record
		until   int64
	}{
		"one session":                 {[]Record{{Logout, k.Session, 0, 0, now + 5}}, now + 5},
		"the later of two expiries":   {[]Record{{Renewed, k.Session, 0, 0, now + 9}, {Logout, k.Session, 0, 0, now + 5}}, now + 9},
		"a handle":                    {[]Record{newSet().Block(Logout, k.Session, now)}, now + lifetime + 2*skew},
		"a cutoff":                    {[]Record{newSet().Cutoff(Subject, k.Subject, now)}, now + lifetime + 2*skew},
		"a short-lived node's cutoff": {[]Record{short.Cutoff(Subject, k.Subject, now)}, now + lifetime + skew},
		"a short-lived node's index":  {[]Record{short.Block(Index, k.Index, now)}, now + lifetime + skew},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSet()
			session := login(s, now)
			s.Reap(now)
			for _, r := range tt.records {
				s.Add(r, false)
			}
			s.Reap(tt.until - 1)
			require.NotZero(t, s.Check(session))
			s.Reap(tt.until)
			require.Zero(t, s.Len())
			require.Empty(t, slices.Collect(s.All()))
		})
	}
}

func TestParallelUseLosesNoRecord(t *testing.T) {
	s := newSet()
	var wg sync.WaitGroup
	for worker := range byte(4) {
		wg.Go(func() {
			for i := range byte(100) {
				key, version := Key{i % 2, i, worker}, s.Version()
				s.Add(Record{Kind: Logout, Key: key, Expires: now + 1}, false)
				assert.NotEqual(t, version, s.Version())
				for j := range byte(5) {
					s.Add(Record{Kind: Logout, Key: Key{i % 2, i, worker, 1 + j}, Expires: now}, false)
				}
				s.Reap(now)
				assert.Equal(t, Logout, s.Check(&Session{Keys: Keys{Session: key}}).Kind)
			}
		})
	}
	wg.Wait()
	require.Equal(t, 400, s.Len())
}
