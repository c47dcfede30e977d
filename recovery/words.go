package recovery

// words are the strings that have a short code: their index. The table is part
// of format 1. A node that met a code beyond its table would have to refuse
// the session, so nothing may be added, moved or removed.
var words = [...]string{
	// The first 32 take one byte.
	"urn:oasis:names:tc:SAML:2.0:nameid-format:persistent",
	"urn:oasis:names:tc:SAML:2.0:nameid-format:transient",
	"urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress",
	"urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:PasswordProtectedTransport",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:Password",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:unspecified",
	"https://refeds.org/profile/mfa",
	"eppn", "mail", "displayName", "affiliation", "entitlement", "givenName", "sn", "cn",
	"uid", "email", "name", "groups", "roles", "role", "memberOf", "isMemberOf",
	"persistent-id", "subject-id", "pairwise-id", "unscoped-affiliation",
	"preferred_username", "given_name", "family_name", "email_verified",

	"urn:oasis:names:tc:SAML:1.1:nameid-format:X509SubjectName",
	"urn:oasis:names:tc:SAML:1.1:nameid-format:WindowsDomainQualifiedName",
	"urn:oasis:names:tc:SAML:2.0:nameid-format:kerberos",
	"urn:oasis:names:tc:SAML:2.0:nameid-format:entity",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:Kerberos",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:X509",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:TLSClient",
	"urn:oasis:names:tc:SAML:2.0:ac:classes:TimeSyncToken",
	"urn:oasis:names:tc:SAML:2.0:protocol",
	"https://refeds.org/profile/sfa",
	"urn:mace:dir:entitlement:common-lib-terms",
	"eduPersonPrincipalName", "eduPersonAffiliation", "eduPersonScopedAffiliation",
	"eduPersonEntitlement", "eduPersonTargetedID",
	"urn:oid:0.9.2342.19200300.100.1.1",
	"urn:oid:0.9.2342.19200300.100.1.3",
	"urn:oid:1.3.6.1.4.1.5923.1.1.1.1",
	"urn:oid:1.3.6.1.4.1.5923.1.1.1.6",
	"urn:oid:1.3.6.1.4.1.5923.1.1.1.7",
	"urn:oid:1.3.6.1.4.1.5923.1.1.1.9",
	"urn:oid:1.3.6.1.4.1.5923.1.1.1.10",
	"urn:oid:1.3.6.1.4.1.5923.1.5.1.1",
	"urn:oid:2.16.840.1.113730.3.1.241",
	"urn:oid:2.5.4.3", "urn:oid:2.5.4.4", "urn:oid:2.5.4.42",
	"urn:oasis:names:tc:SAML:attribute:subject-id",
	"urn:oasis:names:tc:SAML:attribute:pairwise-id",
	"http://schemas.xmlsoap.org/ws/2005/05/identity/claims/name",
	"http://schemas.xmlsoap.org/ws/2005/05/identity/claims/emailaddress",
	"http://schemas.xmlsoap.org/ws/2005/05/identity/claims/givenname",
	"http://schemas.xmlsoap.org/ws/2005/05/identity/claims/surname",
	"http://schemas.xmlsoap.org/ws/2005/05/identity/claims/upn",
	"http://schemas.microsoft.com/ws/2008/06/identity/claims/groups",
	"http://schemas.microsoft.com/ws/2008/06/identity/claims/role",
}

var codes = func() map[string]uint64 {
	m := make(map[string]uint64, len(words))
	for code, word := range words {
		m[word] = uint64(code)
	}
	return m
}()

// shapes has, by first byte, a bit for each length that a word has. It spares
// nearly every other string the look-up in codes.
var shapes = func() (t [256]uint64) {
	for _, word := range words {
		t[word[0]] |= 1 << (len(word) % 64)
	}
	return t
}()

func codeOf(s string) (code uint64, ok bool) {
	if s != "" && shapes[s[0]]&(1<<(len(s)%64)) != 0 {
		code, ok = codes[s]
	}
	return code, ok
}
