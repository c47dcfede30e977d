package shibcookie

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"github.com/reseal-go/reseal/internal/ontop/shibcookie/xmltree"
	"github.com/reseal-go/reseal/keys"
)

const (
	// DefaultLifetime is the SP's.
	DefaultLifetime = 8 * time.Hour

	// issuerSkew is how far ahead an SP lets an identity provider's clock be, by default.
	issuerSkew = 3 * time.Minute

	// createdMember is ours. The SP passes over it.
	createdMember = "reseal_created"
)

// A Session is what a sealed cookie holds.
type Session struct {
	ID            string // a secret
	ApplicationID string

	Issuer, SessionIndex, AuthnContext string
	NameID                             NameID // may be absent
	Addresses                          []netip.Addr
	Attributes                         []Attribute

	Expires   time.Time
	AuthnTime time.Time // may be absent
	Created   time.Time // only in a cookie that Reseal wrote; see [Session.Login]

	Key  *keys.Key
	Size int // of the cookie's value
}

// A NameID is SAML's name for a subject.
type NameID struct {
	Name, Format, NameQualifier, SPNameQualifier, SPProvidedID string
}

// Login returns the latest time that is known not to be after the login, which
// the SP does not record. An early guess only ends the session sooner; a late
// one would let it escape a logout of its subject.
//
// The expiry less the SP's lifetime is exact, unless the identity provider set
// an earlier end. The authentication may be long before, under single sign-on.
func (s *Session) Login(lifetime time.Duration) time.Time {
	if !s.Created.IsZero() {
		return s.Created
	}
	login := s.Expires.Add(-lifetime)
	if authenticated := s.AuthnTime.Add(-issuerSkew); authenticated.After(login) {
		return authenticated
	}
	return login
}

// Format keeps the ID out of whatever prints a Session.
func (s Session) Format(f fmt.State, _ rune) { fmt.Fprint(f, "Shibboleth session") }

func parseDocument(data []byte) (*Session, error) {
	packet, err := xmltree.Parse(data)
	if err != nil {
		return nil, err
	}
	root := packet.Child("data").Child("struct")
	if packet.Name != "wddxPacket" || root == nil {
		return nil, errors.New("it is not a WDDX struct")
	}
	v, err := readValue(root)
	if err != nil {
		return nil, err
	}
	s := &Session{
		ID: v.name, ApplicationID: v.member("application_id").text, Issuer: v.member("entity_id").text,
		SessionIndex: v.member("session_index").text, AuthnContext: v.member("authncontext_class").text,
	}
	if s.ID == "" || s.ApplicationID == "" {
		return nil, errors.New("it has no session ID or no application ID")
	}
	for _, read := range [...]func(value) error{s.readTimes, s.readAddresses, s.readNameID, s.readAttributes} {
		if err := read(v); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *Session) readTimes(v value) (err error) {
	if text := v.member("expires").text; text != "" {
		if s.Expires, err = time.Parse(time.RFC3339, text); err != nil {
			return errors.New("its expiry is not a time")
		}
	}
	// This is the identity provider's text, which may lack the zone.
	instant := v.member("authn_instant").text
	if s.AuthnTime, err = time.Parse(time.RFC3339, instant); err != nil {
		s.AuthnTime, _ = time.Parse(time.RFC3339, instant+"Z")
	}
	if millis, err := strconv.ParseInt(v.member(createdMember).text, 10, 64); err == nil {
		s.Created = time.UnixMilli(millis).UTC()
	}
	return nil
}

func (s *Session) readAddresses(v value) error {
	for _, family := range [...]string{"4", "6"} {
		if text := v.member("client_addr").member(family).text; text != "" {
			addr, err := netip.ParseAddr(text)
			if err != nil {
				return errors.New("its client address is not an IP address")
			}
			s.Addresses = append(s.Addresses, addr)
		}
	}
	return nil
}

func (s *Session) readNameID(v value) error {
	text := v.member("nameid").text
	if text == "" {
		return nil
	}
	e, err := xmltree.Parse([]byte(text))
	if err != nil {
		return fmt.Errorf("its NameID: %w", err)
	}
	s.NameID = NameID{
		Name: e.Text, Format: e.Attribute("Format"), NameQualifier: e.Attribute("NameQualifier"),
		SPNameQualifier: e.Attribute("SPNameQualifier"), SPProvidedID: e.Attribute("SPProvidedID"),
	}
	return nil
}
