package lifecycle

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// maxMarks bounds the logouts of its subject that a session is exempt from.
const maxMarks = 8

// Renew gives a session a new ID, and revokes the old one.
type Renew struct {
	Unlock    bool            // the subject has shown a credential
	StepUp    *Authentication // takes the place of the latest
	EndOthers bool            // of the subject's sessions

	// Confirmed are the fields that the request has set, if only to what they were.
	// See [Edit.Final].
	Confirmed []Value
}

// Decide implements [Operation].
func (r Renew) Decide(in Input) (Change, error) {
	s := &in.Session
	if err := r.check(&in); err != nil {
		return Change{}, err
	}
	e := in.editSession()
	if r.Unlock || r.StepUp != nil {
		e.use = in.Now // The user has just shown a credential.
	}
	next := e.State
	renewals, _ := s.renewal()
	renewals, e.Final = renewals+1, true
	next.takeNewID()
	next.Generation, next.Row = next.Generation+1, nil
	next.Flags &^= recovery.Locked
	if next.Pause = max(next.Pause, s.LongestPause); r.Unlock {
		next.Pause, renewals = max(next.Pause, in.Now-s.LastUse), 0
	}
	if err := cmp.Or(in.noteScope(next), next.noteRenewal(renewals, in.Now)); err != nil {
		return Change{}, err
	}

	for _, v := range r.Confirmed {
		e.list(v)
	}

	c, record := Change{Kind: Renewed, Next: next, Keys: *s.Keys}, in.record(revocation.Renewed)
	if a := r.StepUp; a != nil {
		revocable := s.Revocable(s.Keys)
		in.Revoked.ExemptFromIndex(&revocable)
		next.EveryoneLogouts = revocable.EveryoneLogouts[max(len(revocable.EveryoneLogouts)-2*maxMarks, 0):]
		next.AuthnContext = strings.Clone(a.AuthnContext)
		if next.authenticate(a.Level, a.Time, in.Now); next.Level >= s.Level && in.StepUpGrace > 0 {
			record.Grace = in.Now + in.StepUpGrace
		}
	}
	fits := in.Quota.Fits(s.Keys.Subject, record)
	if fits {
		c.Records = append(c.Records, record)
	}
	if r.EndOthers || !fits {
		c.Records = append(c.Records, in.cutOffOthers(next, s.Keys.Subject))
	}
	if record.Grace == 0 || !fits {
		c.Ending.Err = refusal.ErrRenewed
	}
	_, err := e.revise()
	return c, err
}

func (r Renew) check(in *Input) error {
	s := &in.Session
	err := in.checkAlive(s, in.Now)
	if !r.Unlock {
		err = cmp.Or(err, in.checkLock(s, in.Now))
	}
	switch err = cmp.Or(err, in.Lost, s.CheckCurrent()); {
	case err != nil:
		return err
	case r.EndOthers && len(in.Revoked.Known(s.Keys.Subject, in.Now-in.Skew-60_000+1)) >= maxMarks/2:
		// Nodes keep only a subject's latest cutoffs, so a thief who could make any
		// number would push an administrator's out before it arrived.
		return errTooOften
	case !in.Quota.MayStart(s.Keys.Subject, in.Now):
		return ErrTooManyRevocations
	}
	return nil
}

// cutOffOthers returns a cutoff for all of a subject's sessions, and exempts st from it.
func (in *Input) cutOffOthers(st *State, subject revocation.Key) revocation.Record {
	cutoff := in.Revoked.Cutoff(revocation.Subject, subject, in.Now).Unique()
	st.SubjectLogouts = slices.Concat([]int64{cutoff.Exemption()}, st.SubjectLogouts[:min(len(st.SubjectLogouts), maxMarks-1)])
	return cutoff
}

// renewal returns how often the ID was renewed since the login or the latest unlock,
// and when last. A node of the first release notes neither, and may have unlocked.
func (st *State) renewal() (count uint32, at int64) {
	note, _ := st.Notes.First(renewalsNote)
	var numbers [3]uint64 // the generation, the count and the milliseconds since login
	for i, b := 0, []byte(note); i < len(numbers); i++ {
		n, size := binary.Uvarint(b)
		if numbers[i] = n; size <= 0 || numbers[0] != uint64(st.Generation) {
			return 0, 0
		}
		b = b[size:]
	}
	return uint32(min(numbers[1], numbers[0])), st.Created + int64(numbers[2])
}

func (st *State) noteRenewal(count uint32, now int64) error {
	b := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(st.Generation)), uint64(count))
	return st.SetNote(renewalsNote, string(binary.AppendUvarint(b, uint64(max(now-st.Created, 0)))))
}

// overlapsRenewal reports whether a write under the previous ID, made at the given
// time, was parallel to st's renewal. No other carries over to the new ID.
func (r *Rules) overlapsRenewal(st *State, written int64) bool {
	_, at := st.renewal()
	return at != 0 && max(written-at, at-written) <= Overlap+r.Skew
}
