package lifecycle

import (
	"errors"
	"fmt"
	"slices"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/revocation"
)

const (
	maxSessionIndexes = 1000
	// maxProviderLead bounds how far ahead a provider can date a logout.
	maxProviderLead = 3_600_000
)

// An Ending is how an ID stopped working, as far as one node can tell.
type Ending struct {
	How               string // a reseal.Ending, or empty if the session goes on under a new ID
	Err               error  // the refusal from now on; nil if nothing has ended
	Remote, Uncertain bool
}

// Evicted is the end of a session that only a cache had.
var Evicted = Ending{How: "evicted", Err: refusal.ErrEvicted}

var endingByRecord = map[revocation.Kind]string{
	revocation.Logout:    "logout",
	revocation.Replaced:  "replaced",
	revocation.Displaced: "displaced",
	revocation.Index:     "logout_subject",
	revocation.Subject:   "logout_subject",
	revocation.Everyone:  "logout_all",
}

// Ending returns how a session has ended, if it has, and whether the node may
// forget it. A session whose key has left the ring has not: it is back when the key is.
func (r *Rules) Ending(s *Session, now int64) (end Ending, forget bool) {
	if err := s.CheckRevocation(now); err != nil {
		return Ending{How: endingByRecord[s.Verdict.Kind], Err: err, Remote: s.Verdict.Remote}, true
	}
	deadline := r.Deadline(s.State, s.LastUse)
	switch {
	case now < deadline:
	case now < r.Expiry(s.State):
		end = Ending{How: "idle", Err: refusal.ErrIdle, Uncertain: r.Portable()}
	default:
		end = Ending{How: "expired", Err: refusal.ErrExpired}
	}
	return end, now >= deadline+r.Allowance
}

// End revokes one session, under all the IDs it has had or will have. It does so
// even if the session is locked or idle here, since another node might accept it.
type End struct {
	Why revocation.Kind
	// Presented is the join of the copies that came with the request, if the client asks for the end.
	Presented *State
	// Successor is the subject of the login that takes the session's place, if any.
	Successor revocation.Key
}

// Decide implements [Operation].
func (e End) Decide(in Input) (Change, error) {
	s := &in.Session
	sameSubject := e.Successor == s.Keys.Subject && !in.Anonymous
	if e.Presented != nil && !sameSubject {
		err := in.checkMayEnd(e.Presented)
		if err != nil {
			return Change{}, err
		}
	}
	c, ended := Change{Keys: *s.Keys, Records: []revocation.Record{in.endRecord(e.Why)}}, s.Verdict.Kind
	switch {
	case in.Now >= s.Expires+in.Skew:
		return Change{}, nil
	case endingByRecord[ended] == "":
		c.Ending = Ending{How: endingByRecord[e.Why], Err: refusal.ErrRevoked}
		if !sameSubject { // or a cutoff would end the successor
			c.Records = in.withinShare(s.Keys.Subject, c.Records...)
		}
		return c, nil
	case ended <= revocation.Displaced:
		// It is over, but perhaps by the record of a shorter session with its handle.
		c.Records[0].Kind = ended
		return c, nil
	case ended == revocation.Subject && !in.Quota.Crowded():
		return c, nil // LogoutOthers may have spared another of its IDs
	}
	return Change{}, nil
}

// checkMayEnd keeps a copied cookie from letting a stranger log the owner out. A spent ID
// can bind no address, so it is good only at one that is bound.
func (in *Input) checkMayEnd(presented *State) error {
	s := in.Session
	s.State = presented
	err := in.CheckClient(&s, &in.Client, in.Now)
	isSpent := s.Verdict.Kind == revocation.Renewed && s.CheckRevocation(in.Now) != nil
	_, isClaimed := s.unshownClaim(familyOf(in.Client.Address))
	if err == nil && isSpent && !isClaimed && in.BindsAddress(&s, &in.Client, in.Now) {
		return refusal.ErrAddress
	}
	return err
}

// EndHandle revokes a subject's session that the node may never have seen.
type EndHandle struct {
	Issuer, Subject string
	Handle          [16]byte
}

// Decide implements [Operation].
func (e EndHandle) Decide(in Input) (Change, error) {
	keys := in.Revoked.Keys(e.Issuer, e.Subject, "", e.Handle)
	return Change{Keys: keys, Records: in.withinShare(keys.Subject, in.Revoked.Block(revocation.Logout, keys.Session, in.Now))}, nil
}

// EndAll revokes every session.
type EndAll struct{}

// Decide implements [Operation].
func (EndAll) Decide(in Input) (Change, error) {
	return Change{Records: []revocation.Record{in.cutoff(revocation.Everyone, in.Revoked.Everyone())}}, nil
}

// EndSubject revokes a subject's sessions, or those with some session indexes.
type EndSubject struct {
	Issuer, Subject string
	Indexes         []string

	// Issued is the date on an identity provider's request, or 0 for a logout of
	// our own. A provider may mean the subject's sessions without an index too.
	Issued int64
	// ByAlias means that Subject may also be the alias of other subjects' sessions.
	ByAlias bool
}

// ByIndex is false if an index is empty: that names no session in particular, and so all.
func (e EndSubject) ByIndex() bool { return len(e.Indexes) > 0 && !slices.Contains(e.Indexes, "") }

// Decide implements [Operation].
func (e EndSubject) Decide(in Input) (c Change, err error) {
	switch {
	case len(e.Indexes) > maxSessionIndexes:
		return c, fmt.Errorf("reseal: LogoutSubject takes up to %d session indexes", maxSessionIndexes)
	case !e.ByIndex() && e.Subject == "":
		return c, errors.New("reseal: LogoutSubject needs a subject or a session index; LogoutAll ends everyone's sessions")
	}
	e.Issued = min(e.Issued, in.Now+maxProviderLead)
	subject := in.Revoked.Subject(e.Issuer, e.Subject)
	if e.ByIndex() {
		c.Records = e.recordsByIndex(&in, subject)
		if e.Subject == "" {
			return c, nil
		}
		c.Keys.Subject = subject
		if in.Quota.Fits(subject, c.Records...) {
			return c, nil
		}
	}
	c.Records = e.cutOff(&in, revocation.Subject, subject)
	if e.ByAlias {
		c.Records = append(c.Records, e.cutOff(&in, revocation.Everyone, in.Revoked.Alias(e.Issuer, e.Subject))...)
	}
	return c, nil
}

func (e EndSubject) recordsByIndex(in *Input, subject revocation.Key) (records []revocation.Record) {
	for _, index := range e.Indexes {
		key := in.Revoked.Index(e.Issuer, e.Subject, index)
		if e.Issued != 0 {
			records = append(records, in.Revoked.BlockIndex(key, e.Issued, in.Now))
		} else {
			records = append(records, in.Revoked.Block(revocation.Index, key, in.Now))
		}
	}
	if e.Subject == "" || e.Issued == 0 {
		return records
	}
	records = append(records, e.cutOff(in, revocation.Subject, subject.Unindexed())...)
	if e.ByAlias {
		for _, index := range append(slices.Clip(e.Indexes), "") {
			records = append(records, e.cutOff(in, revocation.Everyone, in.Revoked.AliasIndex(e.Issuer, e.Subject, index))...)
		}
	}
	return records
}

// cutOff returns no record for a request that the provider has repeated.
func (e EndSubject) cutOff(in *Input, kind revocation.Kind, key revocation.Key) []revocation.Record {
	r := in.cutoff(kind, key)
	if e.Issued != 0 {
		r = r.Dated(e.Issued)
		if in.Revoked.Repeats(r) {
			return nil
		}
	}
	return []revocation.Record{r}
}

// Restate gives a session that a cutoff for unindexed sessions has ended a record
// of its own, since nodes of the first release do not look for that cutoff.
type Restate struct{}

// Decide implements [Operation].
func (Restate) Decide(in Input) (c Change, _ error) {
	s := &in.Session
	if s.Verdict.Kind == revocation.Subject && !in.Quota.Crowded() {
		c.Keys, c.Records = *s.Keys, []revocation.Record{in.endRecord(revocation.Index)}
	}
	return c, nil
}
