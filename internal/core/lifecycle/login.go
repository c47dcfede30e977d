package lifecycle

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// Login starts a session under a new ID.
type Login struct {
	// Draft is from [Rules.Draft]. A handle in it is an anonymous session's, or
	// if it is linked, the other system's.
	Draft *State
	Alias string
	// The provider's dates, where it gave them.
	AuthnTime, IssuedAt time.Time
	// Beside are the handles of other sessions that the client or the subject has.
	Beside [][16]byte
	// After are sessions that this one must not precede, whatever the clocks say.
	After []*State
	// Displaces means that some of the subject's sessions will end for this one.
	Displaces bool
}

// Decide implements [Operation].
func (l Login) Decide(in Input) (Change, error) {
	st := l.Draft.clone()
	st.setID(in.Dice.ID)
	if !st.Flags.Has(recovery.Linked) && !l.mayKeepHandle(&in) {
		st.Handle = st.IDHash
	}
	c := Change{Kind: Started, Next: st, Keys: st.Keys(in.Revoked)}
	if !in.Quota.MayStart(c.Keys.Subject, in.Now) {
		return Change{}, ErrTooManyRevocations
	}
	admitted := revocation.Session{Keys: c.Keys, Created: in.Now, AuthnTime: Date(l.AuthnTime)}
	earlierLogouts := func(key revocation.Key) []int64 { return in.Revoked.Known(key, st.Created) }
	tags, err := in.noteAlias(st, l.Alias, earlierLogouts)
	if err != nil {
		return Change{}, err
	}
	admitted.Tags = tags
	if !in.Revoked.Admit(&admitted, Date(l.IssuedAt)) {
		return Change{}, refusal.ErrRevoked
	}
	if in.Stale != nil {
		return Change{}, in.Stale
	}
	st.SubjectLogouts, st.EveryoneLogouts = admitted.SubjectLogouts, admitted.EveryoneLogouts
	err = in.noteFirstTags(st, earlierLogouts)
	if err != nil {
		return Change{}, err
	}
	if l.Displaces && !in.hasRoomForOne(c.Keys.Subject) {
		c.Records = []revocation.Record{in.cutOffOthers(st, c.Keys.Subject)}
	}
	rank := uint32(in.Now)
	for _, other := range l.After {
		lead := uint32(other.Revision) - rank
		if lead <= uint32(in.Skew+Overlap) {
			rank += lead + 1
		}
	}
	st.Written = max(st.Written, in.Now)
	st.setRevision(1, rank)
	in.pack(st)
	return c, nil
}

// Precedes ranks two logins that are under way, alike on all nodes. The low half of
// a first revision is its time, and wraps around. One that has been written to has
// won already, and may have displaced st.
func (st *State) Precedes(other *State) bool {
	return writesIn(other.Revision) > 1 || cmp.Or(int(int32(uint32(st.Revision)-uint32(other.Revision))), bytes.Compare(st.IDHash[:], other.IDHash[:])) < 0
}

// mayKeepHandle reports whether the draft has a handle that has served no login
// yet. Copies of one anonymous session's cookies can each log in, and one record
// would then end both, or give both one device.
func (l Login) mayKeepHandle(in *Input) bool {
	st := l.Draft
	if st.Handle == [16]byte{} || in.BindsDevices || slices.Contains(l.Beside, st.Handle) {
		return false
	}
	own := revocation.Keys{Session: in.Revoked.Keys(st.Issuer, st.Subject, "", st.Handle).Session}
	return in.Revoked.Check(&revocation.Session{Keys: own, Created: math.MaxInt64}).Kind == 0
}

// TakeOver gives the client the cookies of a session that another system has
// started, and that has passed the checks.
type TakeOver struct{}

// Decide implements [Operation].
func (TakeOver) Decide(in Input) (Change, error) {
	s := &in.Session
	if s.Revision != 0 {
		return Change{Kind: TakenOver}, nil
	}
	// It is a draft: neither the node nor the store had the session.
	st := s.clone()
	st.setRevision(1, in.Dice.Revision)
	st.Written = max(st.Written, in.Now)
	in.pack(st)
	return Change{Kind: TakenOver, Next: st, Keys: *s.Keys}, in.noteFirstTags(st, noLogouts)
}

// Date returns t in milliseconds, and 0 only for the zero time.
func Date(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return max(t.UnixMilli(), 1)
}
