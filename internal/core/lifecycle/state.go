package lifecycle

import (
	"crypto/rand"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A State is one revision of a session under one ID. It is immutable once it is shared.
type State struct {
	recovery.Session
	ID    [16]byte            // secret; zero in a copy that only lists the session
	Local recovery.Attributes // those that are not persisted
	Row   *Row                // nil unless this copy has all that some row has

	// The rest tells of the revision's recovery cookie, and is set when that is
	// sealed or opened.
	FromCookie bool  // nothing has been added to what the cookie held
	Slot       uint8 // which of the two sets of names it has
	Spilled    bool  // it was too large, and lacks the attributes and notes
	// TagsClearAt is for the node: the [revocation.Set.TagVersion] that last had nothing against this state.
	TagsClearAt atomic.Uint32
	Size        int
	Digest      atomic.Uint64
}

// A Row is what a state knows of the store's copy. It is immutable.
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

// Lacks reports whether the store may have more than st, if it has the given revision.
func (s *Settings) Lacks(st *State, stored uint64) bool {
	return stored > st.Revision || s.Stored && stored != st.Revision && (st.Row == nil || stored > st.Row.Revision)
}

// Clone returns a copy that may be changed.
func (st *State) Clone() *State {
	next := &State{
		Session: st.Session, ID: st.ID, Local: st.Local, Row: st.Row,
		FromCookie: st.FromCookie, Slot: st.Slot, Spilled: st.Spilled, Size: st.Size,
	}
	next.Digest.Store(st.Digest.Load())
	return next
}

// Weight returns about how many bytes a cache needs for st, with its entry.
func (st *State) Weight() int {
	const fixed = 800
	return fixed + st.Attributes.Size() + st.Local.Size() + st.Notes.Size() +
		len(st.Issuer) + len(st.Subject) + len(st.SubjectFormat) + len(st.SessionIndex) + len(st.AuthnContext)
}

// Outline returns the session without its attributes and notes.
func (st *State) Outline() recovery.Session {
	s := st.Session
	s.Flags |= recovery.Partial
	s.Attributes, s.Notes = recovery.Attributes{}, recovery.Attributes{}
	return s
}

// lockedRevision puts a lock above any number of writes on another node.
const lockedRevision = 1 << 63

func writesIn(revision uint64) uint64 { return revision &^ lockedRevision >> 32 }

func (st *State) setRevision(writes uint64, random uint32) {
	if st.Revision = writes<<32 | uint64(random); st.Flags.Has(recovery.Locked) {
		st.Revision |= lockedRevision
	}
}

// revise makes st the next revision. If another node makes one too, the random
// half tells them apart.
func (st *State) revise(now int64) {
	st.setRevision(writesIn(st.Revision)+1, randomUint32())
	st.Written = max(st.Written, now)
}

// randomUint32 draws from crypto/rand, which a simulation can seed.
func randomUint32() uint32 {
	var b [4]byte
	_, _ = rand.Read(b[:]) // never fails
	return binary.BigEndian.Uint32(b[:])
}

func (st *State) takeNewID() {
	_, _ = rand.Read(st.ID[:]) // never fails
	st.IDHash = recovery.HashID(st.ID)
}

// SameSession reports whether two states agree on what no write can change.
func (st *State) SameSession(other *State) bool {
	return st.Key == other.Key && st.Handle == other.Handle && st.Generation == other.Generation &&
		st.Created == other.Created && st.Expires == other.Expires &&
		st.Issuer == other.Issuer && st.Subject == other.Subject && st.SessionIndex == other.SessionIndex
}

// sealsLike reports whether a write has left the recovery cookie as it was.
func (st *State) sealsLike(old *State) bool {
	return st.Attributes == old.Attributes && st.Notes == old.Notes && st.SameOutline(old)
}

// SameOutline reports whether a write has changed only attributes and notes.
func (st *State) SameOutline(old *State) bool {
	return st.restrictions() == old.restrictions() && st.Flags == old.Flags
}

// AllAttributes returns the attributes, persisted or not.
func (st *State) AllAttributes() map[string][]string {
	all := maps.Collect(st.Local.All())
	maps.Insert(all, st.Attributes.Unpack().All())
	return all
}

// Addresses returns the bound addresses, IPv4 first.
func (st *State) Addresses() []netip.Addr {
	return slices.DeleteFunc([]netip.Addr{st.IPv4, st.IPv6}, func(a netip.Addr) bool { return !a.IsValid() })
}

// bound returns the session's address of the same family as addr.
func (st *State) bound(addr netip.Addr) *netip.Addr {
	if addr.Is4() {
		return &st.IPv4
	}
	return &st.IPv6
}

// datedAuthentication returns the provider's date for the login's authentication, or 0.
// One that is not before the login may be by a node's clock: a default, or a step-up's.
func (st *State) datedAuthentication() int64 {
	if st.AuthnTime >= st.Created {
		return 0
	}
	return st.AuthnTime
}

// Outgrows reports whether st has more text than old, apart from its versions.
func (st *State) Outgrows(old *State) bool {
	size := func(st *State) int {
		return st.Notes.Without(versionsNote).Without(renewalsNote).Size() + len(st.AuthnContext) + len(st.SubjectLogouts)
	}
	attributes, before := st.Attributes.Unpack(), old.Attributes.Unpack()
	growth := size(st) + attributes.Size() - size(old) - before.Size()
	return growth > 0 || growth == 0 && attributes != before
}

// Revocable returns what the revocation set needs to know of the session.
func (st *State) Revocable(keys *revocation.Keys) revocation.Session {
	renewals, _ := st.renewal()
	return revocation.Session{
		Keys: *keys, Generation: st.Generation, Renewals: renewals, Created: st.Created, AuthnTime: st.datedAuthentication(),
		SubjectLogouts: st.SubjectLogouts, EveryoneLogouts: st.EveryoneLogouts,
	}
}
