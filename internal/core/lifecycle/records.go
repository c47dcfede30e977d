package lifecycle

import (
	"cmp"
	"slices"

	"github.com/reseal-go/reseal/internal/core/wire"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A client can withhold any cookie, so each restriction is also a record. Its key is the
// session's, with the restriction's number mixed into the last byte. Of two records with one
// key, every node keeps the one with the higher mark, and then the lower grace. Each
// restriction lays out those two so that the stricter wins, or of two bindings the rightful.
//
//	restriction  mark                                        grace
//	lock         the generation                              0
//	device       the start of its digest                     until when plain cookies still work
//	address      higher for an earlier binding               a digest of its network
//	timeout      0                                           the idle timeout
//	pause        the generation                              lower for a longer pause
//	overwrite    the generation that rewrote an attribute    0
//
// A spent ID is a record under the session's own key. For tags, see tags.go.
type restriction byte

const (
	lockRestriction restriction = iota + 1
	deviceRestriction
	ipv4Restriction
	ipv6Restriction
	timeoutRestriction
	pauseRestriction
	overwriteRestriction
)

func (r restriction) key(session revocation.Key) revocation.Key {
	session[len(session)-1] ^= byte(r)
	return session
}

// overwriteKey leaves the start of the session's key alone. By that, the set tells a
// cached session that it must look again.
func overwriteKey(session revocation.Key, attribute fieldID) revocation.Key {
	for i, b := range attribute.check {
		session[4+i] ^= b
	}
	return overwriteRestriction.key(session)
}

// A claim is the mark and the grace of a binding's record, or zero.
type claim struct{ mark, grace int64 }

func (c claim) compare(other claim) int {
	return cmp.Or(cmp.Compare(c.mark, other.mark), cmp.Compare(other.grace, c.grace))
}

// Bindings name the winners, where clients have raced to bind a session. They overrule
// any copy: a cookie shows only that some node has bound its bearer.
type Bindings struct {
	addresses [families]claim
	device    claim
}

// BindingsIn returns those that the records have of a session.
func BindingsIn(set *revocation.Set, session revocation.Key) Bindings {
	find := func(r restriction) claim {
		record, _ := set.Find(r.key(session))
		return claim{record.Mark, record.Grace}
	}
	return Bindings{[families]claim{find(ipv4Restriction), find(ipv6Restriction)}, find(deviceRestriction)}
}

// Or fills in from the node's own copy the bindings whose records had no room.
func (b Bindings) Or(own *State) Bindings {
	for f, bound := range own.boundAddresses() {
		b.addresses[f] = cmp.Or(b.addresses[f], bound.claim)
	}
	b.device = cmp.Or(b.device, claim{mark: deviceMark(own.Device)})
	return b
}

// Consult returns what the records say of a copy: the copy with the restrictions that it
// lacks, and the record that revokes it, if any.
func (r *Rules) Consult(set *revocation.Set, st *State, keys *revocation.Keys) (*State, revocation.Verdict) {
	revocable := st.revocable(keys)
	if set.TagVersion() != 0 {
		revocable.Tags = r.Tags(st)
	}
	return r.withRecords(set, st, keys.Session), set.Check(&revocable)
}

// withRecords joins st with its records, in the form of a patch.
func (r *Rules) withRecords(set *revocation.Set, st *State, session revocation.Key) *State {
	timeout, _ := set.Find(timeoutRestriction.key(session))
	p := Patch{idleTimeout: Shorter(st.IdleTimeout, timeout.Grace), writes: r.overwritten(set, st, session)}
	pause, found := set.Find(pauseRestriction.key(session))
	if found && pause.Mark == int64(st.Generation) {
		p.pause = wire.MaxTime - pause.Grace
	}
	if p.idleTimeout == st.IdleTimeout && p.pause <= st.Pause && p.writes == nil {
		return st
	}
	joined, _ := r.Join(&Copies{Own: st, Patches: []*Patch{p.For(st, 0)}})
	if joined != nil && !joined.IsOutline() {
		return joined
	}
	outline := State{Session: st.Outline(), ID: st.ID, Row: st.Row} // which serves no request
	outline.IdleTimeout = p.idleTimeout
	return &outline
}

// overwritten returns deletions for the values that a request with a new ID has replaced.
// A renewal that ran beside that one has kept them, in an ID that is just as good.
func (r *Rules) overwritten(set *revocation.Set, st *State, session revocation.Key) (deletions []write) {
	if st.Generation == 0 {
		return nil
	}
	for _, v := range r.attributesOf(st) {
		record, found := set.Find(overwriteKey(session, v.id()))
		if !found || record.Mark > int64(st.Generation) {
			continue
		}
		h := r.historyOf(st)
		held := h.of(v.id(), v.class(), false).held
		deletion := stamp{epoch: uint32(record.Mark) + 1, order: max(held.order, 0) + 1}
		if !held.after(atLogin) || held.epoch != 0 && held.epoch < deletion.epoch {
			deletions = append(deletions, write{v, version{id: v.id(), class: v.class(), latest: deletion, held: deletion, absent: true}})
		}
	}
	return deletions
}

// restrictionRecord returns a record about the input's session, which lasts as long as that.
func (in *Input) restrictionRecord(key revocation.Key, mark, grace int64) revocation.Record {
	return revocation.Record{Kind: revocation.Renewed, Key: key, Mark: mark, Grace: grace, Expires: in.Session.Expires + in.Skew}
}

// lockRecords returns one record that locks a generation, and one that outlasts a renewal
// which another node makes meanwhile.
func (in *Input) lockRecords(generation uint32) []revocation.Record {
	own := in.restrictionRecord(in.Session.Keys.Session, int64(generation), 0)
	own.Kind = revocation.Locked
	lasting := own
	lasting.Key = lockRestriction.key(own.Key)
	return []revocation.Record{own, lasting}
}

// overwriteRecords returns those for the attributes among the writes of a request that has
// given its session a new generation.
func (in *Input) overwriteRecords(writes []write, generation uint32) (records []revocation.Record) {
	for _, w := range writes {
		if w.kind == attributeField && generation > 0 {
			records = append(records, in.restrictionRecord(overwriteKey(in.Session.Keys.Session, w.id), int64(generation), 0))
		}
	}
	return records
}

// missingRecords returns those that the restrictions of st call for, and that the node
// lacks. Before is the node's earlier copy or nil, and changed is when st was made of it.
func (in *Input) missingRecords(st, before *State, changed int64) []revocation.Record {
	session := in.Session.Keys.Session
	var records []revocation.Record
	add := func(r restriction, mark, grace int64) {
		records = append(records, in.restrictionRecord(r.key(session), mark, grace))
	}

	// A binding that the node knows is never overruled by a copy.
	known := BindingsIn(in.Revoked, session)
	for f, bound := range st.boundAddresses() {
		if bound.claim != (claim{}) && known.addresses[f] == (claim{}) {
			add(ipv4Restriction+restriction(f), bound.claim.mark, bound.claim.grace)
		}
	}
	if st.Bound() && known.device == (claim{}) {
		add(deviceRestriction, deviceMark(st.Device), changed+in.StepUpGrace)
	}

	if st.IdleTimeout != 0 {
		add(timeoutRestriction, 0, st.IdleTimeout)
	}
	if in.matters(st.Pause) {
		add(pauseRestriction, int64(st.Generation), wire.MaxTime-st.Pause)
	}
	if st.Flags.Has(recovery.Locked) {
		records = append(records, in.lockRecords(st.firstSinceUnlock())...)
	}
	renewed := st.renewal()
	if renewed.at != 0 {
		spent := in.restrictionRecord(session, int64(st.Generation)-1, 0)
		if renewed.graced {
			spent.Grace = renewed.at + in.StepUpGrace
		}
		records = append(records, spent)
	}
	records = append(records, in.lateTagRecords(st, before)...)
	return slices.DeleteFunc(records, in.isKnown)
}

// newRecords returns those of missingRecords that are due to the change which makes next.
// A record that had no room earlier must not keep every later write from succeeding.
func (in *Input) newRecords(next *State) []revocation.Record {
	before := in.Session.State
	earlier := in.missingRecords(before, before, in.Now)
	return slices.DeleteFunc(in.missingRecords(next, before, in.Now), func(r revocation.Record) bool { return slices.Contains(earlier, r) })
}

// isKnown reports whether the node has a record, or one that outranks it.
func (in *Input) isKnown(r revocation.Record) bool {
	known, found := in.Revoked.Find(r.Key)
	switch {
	case !found:
		return false
	case known.Kind != revocation.Renewed && known.Kind != revocation.Locked:
		return true // The session has ended.
	case known.Kind != r.Kind && known.Mark == r.Mark:
		return known.Kind == revocation.Renewed
	}
	return claim{known.Mark, known.Grace}.compare(claim{r.Mark, r.Grace}) >= 0
}

// Witness records the restrictions that a node has learned from a copy, so that it still
// knows them once the session has left its cache.
type Witness struct {
	Before *State // the node's copy until now, or nil
}

// NeedsWitness is false for a session that has gained no restriction since its login.
func (st *State) NeedsWitness() bool {
	_, bindsLate := st.Notes.First(claimsNote)
	return st.Generation > 0 || st.IdleTimeout != 0 || st.Pause != 0 || st.Bound() || st.Flags.Has(recovery.Locked) || bindsLate || st.hasLateTags()
}

// Decide implements [Operation].
func (w Witness) Decide(in Input) (Change, error) {
	s := &in.Session
	records := in.missingRecords(s.State, w.Before, s.Written)
	if !in.Quota.Fits(s.Keys.Subject, records...) {
		return Change{}, nil // The node that made them had room, or has done without.
	}
	return Change{Keys: *s.Keys, Records: records}, nil
}
