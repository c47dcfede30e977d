package saml

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/crewjam/saml"
)

var errOtherNameID = errors.New("reseal/saml: the LogoutRequest's NameID differs from the session's in its format or qualifiers")

// TerminateSessions ends the sessions that a validated LogoutRequest names: those
// of its issuer and NameID that have one of its session indexes, or all if it
// has none. A later login with such an index is refused. The error
// [reseal.ErrNotShared] makes samlsp answer Responder by SOAP, and PartialLogout
// through the browser.
//
// If this node knows such sessions by the NameID's value, and the format or a
// qualifier contradicts each, it ends nothing and fails. Otherwise the logout
// goes by issuer, value and index, so that it reaches sessions that this node
// has never seen.
func (p *SessionProvider) TerminateSessions(ctx context.Context, req *saml.LogoutRequest) error {
	if req == nil || !named(req.NameID) {
		return fmt.Errorf("%w: the LogoutRequest has no NameID", saml.ErrUnsupported)
	}
	issuer, subject := p.idp(), req.NameID.Value
	if req.Issuer != nil && !p.trusts(req.Issuer.Value) {
		return errors.New("reseal/saml: the LogoutRequest is not from the identity provider in IDPMetadata")
	}
	own, ok := p.sessions.Peek(ctx)
	if ok = ok && own.Issuer() == issuer && own.Subject() == subject; ok && req.Issuer == nil {
		// samlsp's HandleStartLogout made this up. The identity provider's session
		// may outlive the logout, so to block its index could lock the user out.
		return p.sessions.Logout(ctx)
	}

	// The list only refines the logout, which must go ahead without it.
	known, _ := p.sessions.Sessions(ctx, issuer, subject)
	if ok {
		known = append(known, own)
	}
	indexes := indexesOf(req)
	var matched, contradicted bool
	var strays []string // handles of the sessions that no record by index reaches
	for _, candidate := range known {
		switch s := (session{candidate}); {
		case !s.selectedBy(indexes):
		case p.contradicts(*req.NameID, s):
			contradicted = true
		default:
			matched = true
			if len(indexes) > 0 && !slices.Contains(indexes, s.SessionIndex()) && !slices.Contains(strays, s.Handle()) {
				strays = append(strays, s.Handle())
			}
		}
	}
	if contradicted && !matched {
		return errOtherNameID
	}
	err := p.sessions.LogoutSubject(ctx, issuer, subject, indexes...)
	for _, handle := range strays {
		err = errors.Join(err, p.sessions.LogoutSession(ctx, issuer, subject, handle))
	}
	return err
}

// indexesOf returns nil for a request that selects all sessions. As for
// LogoutSubject, an empty index names none in particular.
func indexesOf(req *saml.LogoutRequest) (indexes []string) {
	for _, index := range req.AllSessionIndexes() {
		if index.Value == "" {
			return nil
		}
		indexes = append(indexes, index.Value)
	}
	return indexes
}

// selectedBy holds for a session without an index, which may be any of those meant.
func (s session) selectedBy(indexes []string) bool {
	own := s.indexes()
	return len(indexes) == 0 || len(own) == 0 ||
		slices.ContainsFunc(own, func(index string) bool { return slices.Contains(indexes, index) })
}

// contradicts compares NameIDs of equal value, after SAML core 3.3.4, with the
// default qualifiers of 8.3.7. What a request omits contradicts nothing: a terse
// identity provider must not leave its user logged in.
func (p *SessionProvider) contradicts(asked saml.NameID, s session) bool {
	held, _ := s.GetSAMLNameID()
	// A session that is only listed in a database shows neither notes nor
	// attributes, so its qualifiers are unknown rather than omitted.
	if sp := &p.sp.ServiceProvider; len(s.Note(qualifiersNote)) > 0 || len(s.Names()) > 0 {
		held.NameQualifier = cmp.Or(held.NameQualifier, s.Issuer())
		held.SPNameQualifier = cmp.Or(held.SPNameQualifier, sp.EntityID, sp.MetadataURL.String())
	}
	differ := func(a, b string) bool { return a != "" && b != "" && a != b }
	return differ(formatOf(asked), formatOf(held)) ||
		differ(asked.NameQualifier, held.NameQualifier) ||
		differ(asked.SPNameQualifier, held.SPNameQualifier) ||
		differ(asked.SPProvidedID, held.SPProvidedID)
}

func formatOf(name saml.NameID) string {
	if name.Format == string(saml.UnspecifiedNameIDFormat) {
		return ""
	}
	return name.Format
}
