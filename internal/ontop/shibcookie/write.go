package shibcookie

import (
	"encoding/xml"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// The most that Value writes, well within what [Open] and an SP read.
const (
	maxDocument = 128 << 10
	maxValues   = 10_000
)

// ErrTooLarge means that a session is more than a sealed cookie can hold.
var ErrTooLarge = errors.New("it has more than 128 KiB of XML or 10,000 names and values")

var (
	validID = regexp.MustCompile(`^[!-~]{1,255}$`)

	// An SP would take the values of an attribute with such an ID for its settings.
	reservedIDs = []string{"aliases", "case_insensitive", "internal"}
)

// Value returns the sealed cookie for s under s.Key, with every attribute as a
// simple one. It fails for text that an SP would not give back unchanged.
func (s *Session) Value() (string, error) {
	identity, err := s.identityXML()
	if err != nil {
		return "", err
	}
	parts := []string{
		`<wddxPacket version="1.0" lowercase="no"><header/><data><struct name="` + escape(s.ID) + `">`,
		identity + `<var name="attributes"><array length="` + strconv.Itoa(len(s.Attributes)) + `">`,
	}
	size, count := len(identity), 0
	for _, a := range s.Attributes {
		part, err := a.xml()
		if err != nil {
			return "", fmt.Errorf("attribute %.64q %w", a.ID, err)
		}
		if size, count = size+len(part), count+1+len(a.Values); size > maxDocument || count > maxValues {
			return "", ErrTooLarge
		}
		parts = append(parts, part)
	}
	parts[len(parts)-1] += `</array></var></struct></data></wddxPacket>`
	return Seal(s.Key, s.Expires, parts...), nil
}

func (s *Session) identityXML() (string, error) {
	n := s.NameID
	for _, text := range []string{s.ApplicationID, s.Issuer, s.SessionIndex, s.AuthnContext, n.Name, n.Format, n.NameQualifier, n.SPNameQualifier, n.SPProvidedID} {
		if !fitsXML(text) {
			return "", errors.New("the identity has control characters or is not UTF-8, which XML cannot hold")
		}
	}
	var addresses string
	for _, addr := range s.Addresses {
		family := "6"
		if addr.Is4() {
			family = "4"
		}
		addresses += member(family, addr.String())
	}
	return `<var name="version"><number>1</number></var>` +
		member("application_id", s.ApplicationID) +
		member("expires", s.Expires.UTC().Format(timeLayout)) +
		member(createdMember, strconv.FormatInt(s.Created.UnixMilli(), 10)) +
		`<var name="client_addr"><struct>` + addresses + `</struct></var>` +
		member("entity_id", s.Issuer) +
		member("protocol", "urn:oasis:names:tc:SAML:2.0:protocol") +
		member("authn_instant", s.AuthnTime.UTC().Format(timeLayout)) +
		member("session_index", s.SessionIndex) +
		member("authncontext_class", s.AuthnContext) +
		member("nameid", n.xml()), nil
}

func (n NameID) xml() string {
	element := `<NameID xmlns="urn:oasis:names:tc:SAML:2.0:assertion"`
	for _, a := range [...]struct{ name, value string }{
		{"Format", n.Format}, {"NameQualifier", n.NameQualifier}, {"SPNameQualifier", n.SPNameQualifier}, {"SPProvidedID", n.SPProvidedID},
	} {
		if a.value != "" {
			element += " " + a.name + `="` + escape(a.value) + `"`
		}
	}
	return element + ">" + escape(n.Name) + "</NameID>"
}

func (a Attribute) xml() (string, error) {
	if !validID.MatchString(a.ID) || slices.Contains(reservedIDs, a.ID) {
		return "", errors.New("needs another name: 1 to 255 visible ASCII characters, and none of " + strings.Join(reservedIDs, ", "))
	}
	var b strings.Builder
	fmt.Fprintf(&b, `<struct><var name="%s"><array length="%d">`, escape(a.ID), len(a.Values))
	for _, v := range a.Values {
		if v == "" || strings.Contains(v, "\x00") { // the SP would drop the rest
			return "", errors.New("has a value that is empty or holds a NUL, which Shibboleth cannot keep; leave it out")
		}
		b.WriteString(stringXML(v))
	}
	return b.String() + `</array></var></struct>`, nil
}

func member(name, text string) string {
	if text == "" {
		return ""
	}
	return `<var name="` + name + `">` + stringXML(text) + `</var>`
}

// stringXML makes a carriage return unsafe too. The SP would store it
// unescaped, and read it back as a line feed.
func stringXML(text string) string {
	if !fitsXML(text) || strings.Contains(text, "\r") {
		return `<string unsafe="1">` + percentEncode(text) + `</string>`
	}
	return "<string>" + escape(text) + "</string>"
}

func fitsXML(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool {
		return r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xfffe || r == 0xffff
	})
}

func escape(text string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(text)) // a Builder does not fail
	return b.String()
}
