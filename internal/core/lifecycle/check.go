package lifecycle

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"math"
	"net/netip"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// A Session is all that a node knows of a session at one moment.
type Session struct {
	*State       // with the restrictions that the records have
	Keys         *revocation.Keys
	Bindings     Bindings
	LastUse      int64
	LongestPause int64              // without use, as far as the node knows
	Verdict      revocation.Verdict // of the node's revocation records
	KeyRemoved   bool               // from the node's ring
}

// A Client is where a request comes from.
type Client struct {
	Address    netip.Addr // zero if it cannot be determined
	Channel    [16]byte   // a digest
	HasChannel bool
	Passive    bool     // the request is not a use
	Device     Evidence // for one session
}

// CheckRequest is the one gate for every session: cached, recovered or stored.
// Stale is not nil if the node may have missed a logout. The lock comes last, so
// that its refusal means that only a credential is missing.
func (r *Rules) CheckRequest(s *Session, c *Client, stale error, now int64) error {
	if s.IsOutline() {
		return refusal.ErrLostRow
	}
	err := cmp.Or(r.checkAlive(s, now), r.CheckClient(s, c, now))
	if err != nil {
		return err
	}
	if r.missesDeadline(s, c, now) {
		return refusal.ErrUnbound
	}
	err = cmp.Or(stale, r.checkLock(s, now))
	if err == nil && r.BindsAddress(s, c, now) {
		return s.CheckCurrent() // To bind an address is to write, which no grace allows.
	}
	return err
}

// Check judges a session without a request.
func (r *Rules) Check(s *Session, now int64) error {
	return cmp.Or(r.checkAlive(s, now), r.checkLock(s, now))
}

// checkAlive applies the checks whose failure no credential mends.
func (r *Rules) checkAlive(s *Session, now int64) error {
	switch {
	case s.KeyRemoved:
		return refusal.ErrUnknownKey
	case s.Created > now+r.Skew:
		return refusal.ErrFuture
	case now >= r.Expiry(s.State):
		return refusal.ErrExpired
	case s.Verdict.Kind != 0 && s.CheckRevocation(now) != nil:
		return s.CheckRevocation(now)
	case now >= r.Deadline(s.State, s.LastUse):
		return refusal.ErrIdle
	}
	return nil
}

// checkLock needs no record for a session that was left alone for too long: a
// refusal is no use, so it stays locked.
func (r *Rules) checkLock(s *Session, now int64) error {
	if s.lockedOnDemand() || r.leftToLock(s.LastUse, now) {
		return refusal.ErrLocked
	}
	return nil
}

// SeemsUnused reports whether a session is idle or locked, unless there was a later use.
func (r *Rules) SeemsUnused(st *State, lastUse, now int64) bool {
	return now >= r.Deadline(st, lastUse) || r.leftToLock(lastUse, now)
}

func (r *Rules) leftToLock(lastUse, now int64) bool {
	return r.LockAfter > 0 && now-lastUse >= r.LockAfter
}

func (s *Session) lockedOnDemand() bool {
	return s.Flags.Has(recovery.Locked) || s.Verdict.Kind == revocation.Locked
}

// CheckRevocation refuses a session that has ended, and an ID that was renewed
// and whose grace is over.
func (s *Session) CheckRevocation(now int64) error {
	switch v := s.Verdict; {
	case v.Kind == 0 || v.Kind == revocation.Locked || now < v.Grace:
		return nil
	case v.Kind == revocation.Renewed:
		return refusal.ErrRenewed
	default:
		return refusal.ErrRevoked
	}
}

// CheckCurrent is CheckRevocation without a grace.
func (s *Session) CheckCurrent() error { return s.CheckRevocation(math.MaxInt64) }

// CheckClient keeps a copied cookie from working elsewhere.
func (r *Rules) CheckClient(s *Session, c *Client, now int64) error {
	if r.DeviceStatus(s, &c.Device, now) == Unproven {
		return refusal.ErrNoProof
	}
	if r.roams(s, c, now) {
		return r.checkChannel(s.State, c)
	}
	return cmp.Or(r.checkAddress(s, c.Address), r.checkChannel(s.State, c))
}

// checkChannel also refuses a bound session where binding is off, and an
// unbound login where it is on.
func (r *Rules) checkChannel(st *State, c *Client) error {
	switch {
	case st.Channel == "" && !r.needsChannel():
		return nil
	case !c.HasChannel && r.needsChannel():
		return refusal.ErrNoChannel
	case !c.HasChannel || subtle.ConstantTimeCompare(c.Channel[:], []byte(st.Channel)) != 1:
		return refusal.ErrChannel
	}
	return nil
}

// needsChannel spares anonymous sessions: a certificate may be asked for only at login.
func (r *Rules) needsChannel() bool { return r.BindsChannel && !r.Anonymous }

// Findable reports whether a session, for which the checks gave err, is live,
// locked or within the allowance.
func (r *Rules) Findable(s *Session, err error, now int64) bool {
	if errors.Is(err, refusal.ErrExpired) || errors.Is(err, refusal.ErrIdle) {
		return now < r.Deadline(s.State, s.LastUse)+r.Allowance && s.CheckRevocation(now) == nil
	}
	return err == nil || errors.Is(err, refusal.ErrLocked)
}

// Supersedes reports whether a request that has both sessions gets a: the later
// login. It does so in a tie too, so pass as a the cookie that came later.
func (r *Rules) Supersedes(a, b *State) bool {
	switch {
	case a.Handle == b.Handle && a.Generation != b.Generation:
		return a.Generation > b.Generation
	case a.Created == b.Created:
		return a.Scope() == r.Scope || b.Scope() != r.Scope
	default:
		return a.Created > b.Created
	}
}
