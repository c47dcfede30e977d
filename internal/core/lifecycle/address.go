package lifecycle

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"net/netip"
	"slices"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/internal/core/wire"
)

// A session has one address of each family. That of its login is in every copy. The other is
// bound by its first use, so clients can race for it, and the earliest claim wins.

const (
	families = 2
	// claimsNote has the claim of each family, as 12 bytes, or as none for the login's.
	claimsNote = "claims"
	// secretNote keys the digests of a session whose copies may have different keys of the
	// ring: a foreign one gets the key that seals wherever and whenever it is taken over.
	secretNote = "secret"
	digestBits = 40
)

func familyOf(addr netip.Addr) int {
	if addr.Is4() {
		return 0
	}
	return 1
}

type boundAddress struct {
	addr  netip.Addr
	claim claim // zero if the address is the login's, or an earlier release has bound it
}

func (a boundAddress) outranks(b boundAddress) bool {
	switch {
	case !a.addr.IsValid() || !b.addr.IsValid():
		return a.addr.IsValid()
	case (a.claim == claim{}) != (b.claim == claim{}):
		return a.claim == claim{}
	}
	return cmp.Or(a.claim.compare(b.claim), a.addr.Compare(b.addr)) > 0
}

func (st *State) address(family int) netip.Addr {
	return [families]netip.Addr{st.IPv4, st.IPv6}[family]
}

// Addresses returns the bound addresses, IPv4 first.
func (st *State) Addresses() []netip.Addr {
	return slices.DeleteFunc([]netip.Addr{st.IPv4, st.IPv6}, func(a netip.Addr) bool { return !a.IsValid() })
}

func (st *State) boundAddresses() (all [families]boundAddress) {
	note, _ := st.Notes.First(claimsNote)
	for f := range all {
		all[f].addr = st.address(f)
	}
	const size = 1 + 2*wire.TimeSize
	for ; len(note) >= size; note = note[size:] {
		b := []byte(note[:size])
		all[b[0]%families].claim = claim{wire.ReadTime(b[1:]), wire.ReadTime(b[1+wire.TimeSize:])}
	}
	return all
}

// setAddresses is for a state that is not yet shared.
func (st *State) setAddresses(all [families]boundAddress) error {
	st.IPv4, st.IPv6 = all[0].addr, all[1].addr
	var note []byte
	for f, bound := range all {
		if bound.claim != (claim{}) {
			note = wire.AppendTime(wire.AppendTime(append(note, byte(f)), bound.claim.mark), bound.claim.grace)
		}
	}
	if note == nil {
		return st.setNote(claimsNote)
	}
	return st.setNote(claimsNote, string(note))
}

// checkAddress keeps a copied cookie from working at another address. If the node knows of
// a binding that the copy does not show, the binding counts.
func (r *Rules) checkAddress(s *Session, addr netip.Addr) error {
	if r.AnyAddress {
		return nil
	}
	if !addr.IsValid() {
		return refusal.ErrNoAddress
	}
	winner, unshown := s.unshownClaim(familyOf(addr))
	bound := s.address(familyOf(addr))
	switch {
	case unshown && r.networkDigest(s.State, addr, int(winner.grace>>digestBits)) != winner.grace:
		return refusal.ErrAddress
	case unshown:
		return nil
	case !bound.IsValid() && r.OneFamily:
		return refusal.ErrOtherFamily
	case bound.IsValid() && !r.Matcher.Same(bound, addr):
		return refusal.ErrAddress
	}
	return nil
}

// CheckLostRace is for a request that was accepted and is still running, such as a stream.
// It fails once the node has learned that another client had bound the family first.
func (r *Rules) CheckLostRace(s *Session, addr netip.Addr) error {
	if r.Roaming && s.Bound() || s.Bindings.addresses[familyOf(addr)] == (claim{}) {
		return nil
	}
	return r.checkAddress(s, addr)
}

// unshownClaim returns the claim that has won a family, unless the state has its address.
func (s *Session) unshownClaim(family int) (winner claim, unshown bool) {
	winner = s.Bindings.addresses[family]
	return winner, winner != claim{} && s.boundAddresses()[family].claim.grace != winner.grace
}

// networkDigest stands for the network of so many bits around addr. It is keyed, since
// whoever reads the records could otherwise try every address, or find a second one that fits.
func (r *Rules) networkDigest(st *State, addr netip.Addr, bits int) int64 {
	network, _ := addr.WithZone("").Prefix(min(bits, addr.BitLen())) // fails only for the zero address
	start := network.Addr().As16()
	message := append(start[:], st.Handle[:]...)
	mac := r.MAC(st.Key, message)
	if secret, ok := st.Notes.First(secretNote); ok {
		mac = sha256.Sum256(append([]byte(secret), message...)) // Both have a fixed length.
	}
	return int64(bits)<<digestBits | wire.ReadTime(mac[:])>>(8*wire.TimeSize-digestBits)
}

// newClaim covers all the addresses that count as the same client as addr.
func (r *Rules) newClaim(st *State, addr netip.Addr, now int64) claim {
	bits := addr.BitLen()
	for bits > 0 && r.Matcher.Same(addr, flipBit(addr, bits-1)) {
		bits--
	}
	return claim{mark: wire.MaxTime - now, grace: r.networkDigest(st, addr, bits)}
}

func flipBit(addr netip.Addr, i int) netip.Addr {
	b := addr.AsSlice()
	b[i/8] ^= 0x80 >> (i % 8)
	flipped, _ := netip.AddrFromSlice(b)
	return flipped
}

// BindsAddress reports whether a client that has passed the checks is to be bound: it is
// the first of its family, or the copy still shows a client that has lost to it.
func (r *Rules) BindsAddress(s *Session, c *Client, now int64) bool {
	if r.AnyAddress || r.roams(s, c, now) {
		return false
	}
	family := familyOf(c.Address)
	winner, unshown := s.unshownClaim(family)
	return !s.address(family).IsValid() || unshown && boundAddress{c.Address, winner}.outranks(s.boundAddresses()[family])
}

// BindAddress binds the client's address. Of two that race to be first, one is refused.
type BindAddress struct{}

// Decide implements [Operation].
func (BindAddress) Decide(in Input) (Change, error) {
	s, addr := &in.Session, in.Client.Address
	c, err := Write(func(e *Edit) error {
		if !in.BindsAddress(s, &in.Client, in.Now) {
			return in.checkAddress(s, addr)
		}
		var binding restrictions
		family := familyOf(addr)
		binding.addresses[family] = boundAddress{addr, cmp.Or(s.Bindings.addresses[family], in.newClaim(s.State, addr, in.Now))}
		e.restrict(binding)
		return nil
	}).Decide(in)
	if errors.Is(err, ErrTooManyRevocations) {
		return Change{}, refusal.ErrNoRoomToBind
	}
	c.ChecksRow = true
	return c, err
}
