package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"time"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/recovery"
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
func (r *Rules) Draft(id *Identity, label string, key keys.ID, c *Client, now int64) (*State, error) {
	st := &State{Session: recovery.Session{Key: key, Created: now}}
	err := cmp.Or(r.describe(st, id, c, now), st.setLabel(label))
	if err != nil {
		return nil, err
	}
	lifetime, _ := r.Timeouts(st)
	st.Expires = now + lifetime
	if !id.NotOnOrAfter.IsZero() && id.NotOnOrAfter.Before(time.UnixMilli(st.Expires)) {
		st.Expires = id.NotOnOrAfter.UnixMilli()
		if st.Expires <= now {
			return nil, refusal.Because(refusal.ErrExpired, "Identity.NotOnOrAfter has passed")
		}
	}
	if !c.Address.IsValid() && !r.AnyAddress {
		return nil, refusal.ErrNoAddress
	}
	st.bind(c.Address)
	return st, nil
}

// Carrying returns a draft with attributes and flashes from an earlier session.
func (r *Rules) Carrying(draft *State, attributes map[string][]string, flashes []string) (*State, error) {
	all := draft.AllAttributes()
	maps.Copy(all, attributes)
	st := draft.clone()
	var err error
	st.Attributes, st.Local, err = r.SortAttributes(all)
	return st, cmp.Or(err, st.setNote(FlashNote, flashes...))
}

// WithHandle returns a draft that takes over a handle. If it is linked, that is another system's.
func (st *State) WithHandle(handle [16]byte, linked bool) *State {
	next := st.clone()
	next.Handle = handle
	if linked {
		next.Flags |= recovery.Linked
	}
	return next
}

// WithNote returns a draft with a note.
func (st *State) WithNote(name, value string) (*State, error) {
	next := st.clone()
	return next, next.setNote(name, value)
}

// A Foreign is a session that another system has started.
type Foreign struct {
	Identity   Identity
	ID, Handle [16]byte
	Key        keys.ID
	Secret     string // see [secretNote], or ""
	Created    time.Time
	Addresses  []netip.Addr
	Linked     bool
}

// DraftForeign is Draft for [TakeOver]: the other system has set the session's
// times, and perhaps its addresses.
func (r *Rules) DraftForeign(f Foreign, c *Client, now int64) (*State, error) {
	id := &f.Identity
	st := &State{Session: recovery.Session{Key: f.Key, Handle: f.Handle, Created: f.Created.UnixMilli(), Expires: id.NotOnOrAfter.UnixMilli()}}
	if st.Expires <= st.Created {
		return nil, refusal.ErrExpired
	}
	st.setID(f.ID)
	st.Written = max(st.Created, now)
	if f.Linked {
		st.Flags |= recovery.Linked
	}
	if id.AuthnTime.IsZero() {
		id.AuthnTime = f.Created
	}
	for _, addr := range f.Addresses {
		st.bind(addr.Unmap().WithZone(""))
	}
	err := r.describe(st, id, c, now)
	if err != nil {
		return nil, err
	}
	if f.Secret != "" {
		err = st.setNote(secretNote, f.Secret)
	}
	if err == nil && len(f.Addresses) == 0 {
		err = r.claimFirstAddress(st, c.Address, now)
	}
	if err == nil {
		_, err = r.noteAlias(st, id.Alias, noLogouts)
	}
	return st, err
}

// claimFirstAddress binds a foreign session to the first client that shows it. Another can
// do the same on another node, so this binding has a claim too.
func (r *Rules) claimFirstAddress(st *State, addr netip.Addr, now int64) error {
	if r.AnyAddress || !addr.IsValid() {
		st.bind(addr)
		return nil
	}
	var addresses [families]boundAddress
	addresses[familyOf(addr)] = boundAddress{addr, r.newClaim(st, addr, now)}
	return st.setAddresses(addresses)
}

func (st *State) bind(addr netip.Addr) {
	if addr.Is4() {
		st.IPv4 = addr
	} else if addr.IsValid() {
		st.IPv6 = addr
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
	var err error
	st.Attributes, st.Local, err = r.SortAttributes(id.Attributes)
	err = cmp.Or(Authentication{Level: id.Level}.Check(), err, r.noteScope(st))
	for name, values := range id.Notes {
		err = cmp.Or(err, st.setNote(NotePrefix+name, values...))
	}
	if err != nil {
		return err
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
