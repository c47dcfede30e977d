package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
	"github.com/reseal-go/reseal/revocation"
)

// maxIdentity bounds an Identity's strings, together.
const maxIdentity = 16 << 10

// Identity mirrors reseal.Identity, which documents the fields.
type Identity struct {
	Issuer, Subject, SubjectFormat, SessionIndex, AuthnContext, Alias string

	Level                             int
	AuthnTime, IssuedAt, NotOnOrAfter time.Time

	Attributes, Notes map[string][]string
	Carry             []string
	Remember          bool
}

// Authentication mirrors reseal.Authentication.
type Authentication struct {
	Level        int
	AuthnContext string
	Time         time.Time
}

// Check reports what a session cannot hold.
func (a Authentication) Check() error {
	if a.Level < 0 || a.Level > math.MaxUint16 {
		return fmt.Errorf("reseal: the authentication level is %d; give 0 to 65535", a.Level)
	}
	if len(a.AuthnContext) > maxIdentity {
		return fmt.Errorf("%w: the authentication context passes 16 KiB", ErrTooLarge)
	}
	return nil
}

func (st *State) authenticate(level int, at time.Time, now int64) {
	st.Level, st.AuthnTime = uint16(level), now
	if !at.IsZero() && at.Before(time.UnixMilli(now)) {
		st.AuthnTime = max(at.UnixMilli(), 0)
	}
	// An authentication from before a pause, as single sign-on repeats it, does not excuse it.
	st.Pause = min(st.Pause, now-st.AuthnTime)
}

// Draft returns the first state of a session, for [Login]. It has no ID yet.
func (r *Rules) Draft(id *Identity, key keys.ID, c *Client, now int64) (*State, error) {
	st := &State{Session: recovery.Session{Key: key, Created: now}}
	if err := r.describe(st, id, c, now); err != nil {
		return nil, err
	}
	lifetime, _ := r.Timeouts(st)
	st.Expires = now + lifetime
	if !id.NotOnOrAfter.IsZero() && id.NotOnOrAfter.Before(time.UnixMilli(st.Expires)) {
		if st.Expires = id.NotOnOrAfter.UnixMilli(); st.Expires <= now {
			return nil, refusal.Because(refusal.ErrExpired, "Identity.NotOnOrAfter has passed")
		}
	}
	if !c.Address.IsValid() && !r.AnyAddress {
		return nil, refusal.ErrNoAddress
	}
	st.bind(c.Address)
	return st, nil
}

// DraftForeign is Draft for [TakeOver]: the other system has set the session's
// times, and perhaps its addresses.
func (r *Rules) DraftForeign(id *Identity, key keys.ID, created time.Time, addresses []netip.Addr, c *Client, now int64) (*State, error) {
	st := &State{Session: recovery.Session{Key: key, Created: created.UnixMilli(), Expires: id.NotOnOrAfter.UnixMilli()}}
	if st.Expires <= st.Created {
		return nil, refusal.ErrExpired
	}
	if st.Written = max(st.Created, now); id.AuthnTime.IsZero() {
		id.AuthnTime = created
	}
	if len(addresses) == 0 {
		st.bind(c.Address)
	}
	for _, addr := range addresses {
		st.bind(addr.Unmap().WithZone(""))
	}
	if err := r.describe(st, id, c, now); err != nil {
		return nil, err
	}
	_, err := r.noteAlias(st, id.Alias, func(revocation.Key) []int64 { return nil })
	return st, err
}

func (st *State) bind(addr netip.Addr) {
	if addr.IsValid() {
		*st.bound(addr) = addr
	}
}

// describe puts an identity into a new state, and binds it to the client's channel.
func (r *Rules) describe(st *State, id *Identity, c *Client, now int64) error {
	switch {
	case id.Remember && r.RememberLifetime == 0:
		return errors.New("reseal: Identity.Remember needs Config.Remember.Lifetime")
	case !c.HasChannel && r.needsChannel():
		return refusal.ErrNoChannel
	case len(id.Issuer)+len(id.Subject)+len(id.SubjectFormat)+len(id.SessionIndex)+len(id.AuthnContext) > maxIdentity:
		return fmt.Errorf("%w: the identity passes 16 KiB", ErrTooLarge)
	}
	if err := cmp.Or(Authentication{Level: id.Level}.Check(), r.SetAttributes(st, id.Attributes), r.noteScope(st)); err != nil {
		return err
	}
	for name, values := range id.Notes {
		if err := st.SetNote(NotePrefix+name, values...); err != nil {
			return err
		}
	}
	st.Issuer, st.Subject, st.SubjectFormat = id.Issuer, id.Subject, id.SubjectFormat
	st.SessionIndex, st.AuthnContext = id.SessionIndex, id.AuthnContext
	st.CopyIdentity()
	st.authenticate(id.Level, id.AuthnTime, now)
	if id.Remember {
		st.Flags |= recovery.Remembered
	}
	if r.Anonymous {
		st.Flags |= recovery.Anonymous
	}
	if c.HasChannel {
		st.Channel = string(c.Channel[:])
	}
	return nil
}
