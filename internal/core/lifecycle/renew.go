package lifecycle

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"strings"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

const (
	// maxExemptions bounds each of a session's two lists of the logouts that spare it.
	maxExemptions = 16
	// keptCutoffs is how many a revocation set keeps for one key.
	keptCutoffs = 8
)

// Renew gives a session a new ID, and revokes the old one.
type Renew struct {
	Unlock    bool            // the subject has shown a credential
	StepUp    *Authentication // takes the place of the latest
	EndOthers bool            // of the subject's sessions

	// Written is what the request has set so far, if only to what it was. The renewal
	// makes those writes again under the new ID; see [Input.Final].
	Written Patch
}

// Decide implements [Operation].
func (r Renew) Decide(in Input) (Change, error) {
	s := &in.Session
	err := r.check(&in)
	if err != nil {
		return Change{}, err
	}
	in.Final = true
	e := in.editSession()
	graced := r.StepUp != nil && r.StepUp.Level >= int(s.Level) && in.StepUpGrace > 0
	r.takeNewID(e, graced)
	r.writeAgain(e)

	spent := in.restrictionRecord(s.Keys.Session, int64(s.Generation), 0)
	if r.StepUp != nil {
		r.stepUp(e)
	}
	if graced {
		spent.Grace = in.Now + in.StepUpGrace
	}

	c := Change{Kind: Renewed, Keys: *s.Keys}
	c.Records = append([]revocation.Record{spent}, in.overwriteRecords(e.written, e.Generation)...)
	fits := in.Quota.Fits(s.Keys.Subject, c.Records...)
	if !fits {
		c.Records = nil // One cutoff ends every other ID of the session too.
	}
	if r.EndOthers || !fits {
		c.Records = append(c.Records, in.cutOffOthers(e.State, s.Keys.Subject))
	}
	if spent.Grace == 0 || !fits {
		c.Ending.Err = refusal.ErrRenewed
	}

	former := in.formerTags(s.State)
	withTags := slices.Concat(c.Records, slices.DeleteFunc(in.tagRecords(former), in.isKnown))
	if in.Quota.Fits(s.Keys.Subject, withTags...) {
		c.Records = withTags
		e.dropTags(former)
	}
	c.Next, err = e.revise()
	return c, err
}

func (r Renew) check(in *Input) error {
	s := &in.Session
	err := in.checkAlive(s, in.Now)
	if !r.Unlock {
		err = cmp.Or(err, in.checkLock(s, in.Now))
	}
	err = cmp.Or(err, in.checkChangeable())
	if err == nil && !in.Quota.MayStart(s.Keys.Subject, in.Now) {
		return ErrTooManyRevocations
	}
	return err
}

func (r Renew) takeNewID(e *Edit, graced bool) {
	in, s := e.in, &e.in.Session
	e.setID(in.Dice.ID)
	e.Generation++
	e.Row = nil
	e.Flags &^= recovery.Locked
	e.restrict(restrictions{pause: s.LongestPause})
	renewed := renewal{count: s.renewal().count + 1, at: in.Now, graced: graced}
	if r.Unlock {
		e.restrict(restrictions{pause: in.Now - s.LastUse})
		renewed.count = 0
	}
	if r.Unlock || r.StepUp != nil {
		e.lastUse = in.Now // The user has just shown a credential.
	}
	e.fail(in.noteScope(e.State))
	e.fail(e.noteRenewal(renewed))
}

// writeAgain puts back each attribute, which a parallel request on this node may have
// changed since. A note is left as it is, since its package has merged it.
func (r Renew) writeAgain(e *Edit) {
	for _, w := range withLater(r.Written.confirmed, r.Written.writes) {
		if w.kind == attributeField {
			e.write(w.value, w.absent)
		}
	}
	e.in.writeTags(e)
}

func (r Renew) stepUp(e *Edit) {
	in := e.in
	revocable := in.Session.revocable(in.Session.Keys)
	in.Revoked.ExemptFromIndex(&revocable)
	e.EveryoneLogouts = revocable.EveryoneLogouts[max(len(revocable.EveryoneLogouts)-maxExemptions, 0):]
	e.AuthnContext = strings.Clone(r.StepUp.AuthnContext)
	e.authenticate(r.StepUp.Level, r.StepUp.Time, in.Now)
}

// cutOffOthers returns a cutoff for all of a subject's sessions, and exempts st from it.
//
// A key keeps only its latest cutoffs, so a thief who could make any number would push out
// an administrator's before it arrived. The surplus therefore goes to a key of its own.
func (in *Input) cutOffOthers(st *State, subject revocation.Key) revocation.Record {
	key, otherKey := subject, subject.Overflow()
	if len(in.Revoked.Known(subject, in.Now-in.Skew-Overlap+1)) >= keptCutoffs/2 {
		key, otherKey = otherKey, key
	}
	cutoff := in.uniqueCutoff(key)

	// If the list is full, the exemptions from cutoffs that the node no longer keeps go first.
	current := in.Revoked.Known(key, st.Created)
	current = slices.Concat(current[:min(len(current), keptCutoffs-1)], in.Revoked.Known(otherKey, st.Created))
	var needed, spare []int64
	for _, exemption := range st.SubjectLogouts {
		if slices.Contains(current, exemption) {
			needed = append(needed, exemption)
		} else {
			spare = append(spare, exemption)
		}
	}
	all := slices.Concat([]int64{cutoff.Exemption()}, needed, spare)
	st.SubjectLogouts = all[:min(len(all), maxExemptions)]
	return cutoff
}

// A renewal says how often the ID was renewed since the login or the latest unlock, and
// when last. It is zero after a renewal by the first release, which may have unlocked.
type renewal struct {
	count uint32
	at    int64
	// graced means that the previous ID may read on for StepUpGrace. A renewal by the
	// release before this one does not say, and counts as graced.
	graced bool
}

func (st *State) renewal() renewal {
	if st.Generation == 0 {
		return renewal{}
	}
	note, _ := st.Notes.First(renewalsNote)
	in := reader{rest: []byte(note)}
	generation := in.number(math.MaxUint32)
	count := in.number(math.MaxUint32)
	age := in.number(1 << 48)
	if in.malformed || generation != uint64(st.Generation) {
		return renewal{}
	}
	return renewal{uint32(min(count, generation)), st.Created + int64(age), len(in.rest) == 0}
}

func (st *State) noteRenewal(r renewal) error {
	b := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(st.Generation)), uint64(r.count))
	b = binary.AppendUvarint(b, uint64(max(r.at-st.Created, 0)))
	if !r.graced {
		b = append(b, 0)
	}
	return st.setNote(renewalsNote, string(b))
}

// overlapsRenewal reports whether a write under the previous ID, made at the given
// time, was parallel to st's renewal. No other carries over to the new ID.
func (r *Rules) overlapsRenewal(st *State, written int64) bool {
	at := st.renewal().at
	return at != 0 && max(written-at, at-written) <= Overlap+r.Skew
}
