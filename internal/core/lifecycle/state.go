package lifecycle

import (
	"maps"

	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A State is one revision of a session under one ID. It is immutable: nothing changes
// it once the function that made it has returned it.
type State struct {
	recovery.Session
	ID    [16]byte            // secret; zero in a copy that only lists the session
	Local recovery.Attributes // those that are not persisted

	Row    *Row // nil unless this copy has all that some row has
	Cookie Cookie
	// FromCookie means that the state is just what a cookie held, and so lacks
	// whatever only a row holds.
	FromCookie bool
}

// A Cookie is what a state knows of its recovery cookie.
type Cookie struct {
	// Digest is that of a cookie which has nothing that the state lacks, or 0.
	Digest  uint64
	Size    int32 // of the sealed session
	Slot    uint8 // which of the two sets of names the ID has
	Spilled bool  // the session is too large, so the cookie has only its outline
}

// A Row is what a state knows of the store's copy.
type Row struct {
	Revision uint64 // of the state in it
	Next     uint64 // the revision of the row that may take its place
}

func laterRow(a, b *Row) *Row {
	if a == nil || b != nil && b.Next > a.Next {
		return b
	}
	return a
}

func (st *State) clone() *State {
	next := *st
	return &next
}

// WithRow returns st with other knowledge of its row.
func (st *State) WithRow(row *Row) *State {
	next := st.clone()
	next.Row = row
	return next
}

// WithCookie returns st with other knowledge of its cookie.
func (st *State) WithCookie(c Cookie) *State {
	next := st.clone()
	next.Cookie = c
	return next
}

// Weight returns about how many bytes a cache needs for st, with its entry.
func (st *State) Weight() int {
	const fixed = 800
	return fixed + st.Attributes.Size() + st.Local.Size() + st.Notes.Size() + st.identitySize()
}

func (st *State) identitySize() int {
	return len(st.Issuer) + len(st.Subject) + len(st.SubjectFormat) + len(st.SessionIndex) + len(st.AuthnContext)
}

// Outline returns the session without its attributes and notes.
func (st *State) Outline() recovery.Session {
	s := st.Session
	s.Flags |= recovery.Partial
	s.Attributes, s.Notes = recovery.Attributes{}, recovery.Attributes{}
	return s
}

// IsOutline reports whether st, which may be nil, is no more than an outline.
func (st *State) IsOutline() bool { return st != nil && st.Flags.Has(recovery.Partial) }

// lockedRevision puts a lock above any number of writes on another node.
const lockedRevision = 1 << 63

func writesIn(revision uint64) uint64 { return revision &^ lockedRevision >> 32 }

func (st *State) setRevision(writes uint64, tieBreaker uint32) {
	st.Revision = writes<<32 | uint64(tieBreaker)
	if st.Flags.Has(recovery.Locked) {
		st.Revision |= lockedRevision
	}
}

func (st *State) setID(id [16]byte) {
	st.ID = id
	st.IDHash = recovery.HashID(id)
}

// SameSession reports whether two states agree on what no write can change.
func (st *State) SameSession(other *State) bool {
	return st.Key == other.Key && st.Handle == other.Handle && st.Generation == other.Generation &&
		st.Created == other.Created && st.Expires == other.Expires &&
		st.Issuer == other.Issuer && st.Subject == other.Subject && st.SessionIndex == other.SessionIndex
}

// SameContent reports whether two states of one ID differ at most in what they know of their cookies and rows.
func (st *State) SameContent(other *State) bool {
	return st.Revision == other.Revision && st.Local == other.Local && st.sealsLike(other)
}

// sealsLike reports whether a write has left the recovery cookie as it was.
func (st *State) sealsLike(old *State) bool {
	return st.Attributes == old.Attributes && st.Notes == old.Notes && st.SameOutline(old)
}

// SameOutline reports whether a write has changed only attributes and notes.
func (st *State) SameOutline(old *State) bool { return st.restrictions() == old.restrictions() }

// AllAttributes returns the attributes, persisted or not.
func (st *State) AllAttributes() map[string][]string {
	all := maps.Collect(st.Local.All())
	maps.Insert(all, st.Attributes.Unpack().All())
	return all
}

// attribute returns the values of one.
func (st *State) attribute(name string) []string {
	values, persisted := st.Attributes.Values(name)
	if !persisted {
		values, _ = st.Local.Values(name)
	}
	return values
}

// datedAuthentication returns the provider's date for the login's authentication, or 0.
// One that is not before the login may be by a node's clock: a default, or a step-up's.
func (st *State) datedAuthentication() int64 {
	if st.AuthnTime >= st.Created {
		return 0
	}
	return st.AuthnTime
}

// revocable returns what the revocation set needs to know of the session, apart from its tags.
func (st *State) revocable(keys *revocation.Keys) revocation.Session {
	return revocation.Session{
		Keys: *keys, Generation: st.Generation, Renewals: st.renewal().count, Created: st.Created, AuthnTime: st.datedAuthentication(),
		SubjectLogouts: st.SubjectLogouts, EveryoneLogouts: st.EveryoneLogouts,
	}
}
