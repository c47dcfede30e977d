package saml

import (
	"errors"
	"fmt"

	"github.com/crewjam/saml"

	"github.com/reseal-go/reseal/internal/signon"
)

// What [Config.OnError] may get, besides a [*ProviderError], an error of
// [Config.OnLogin] or of [reseal.Manager.Login], and a refusal that no login cures,
// such as [reseal.ErrLocked]. [reseal.ErrStepUp] means that the provider has not met a policy.
var (
	// ErrProviderDown means that the provider's metadata cannot be had or used.
	ErrProviderDown = signon.ErrProviderDown

	// ErrBadAnswer means that a message failed a check. The error also matches the
	// check's own, such as [saml.ErrInvalidSignature], if there is one.
	ErrBadAnswer = signon.ErrBadAnswer

	// ErrNoPendingLogin means that the browser came back twice without the cookie
	// of its login. It probably blocks cookies.
	ErrNoPendingLogin = signon.ErrNoPendingLogin

	// ErrLoginLoop means that two logins in a row gave no session that the next
	// request could use. It also matches that request's refusal.
	ErrLoginLoop = signon.ErrLoginLoop

	// ErrFormTooLarge means that [Config.ReplayForms] cannot keep a form.
	ErrFormTooLarge = signon.ErrFormTooLarge
)

// ErrNotNavigation is what [SessionProvider.GetSession] gives a fetch, an image or a
// WebSocket without a session, since those cannot log in. Answer it with 401.
var ErrNotNavigation = errors.New("reseal/saml: only a navigation can start a login")

// A ProviderError is a provider's refusal: its second-level status code, or else its
// first, and its StatusMessage. These are cut to 500 bytes. Show them only as text.
type ProviderError = signon.ProviderError

// checks are the kinds of failure that package saml names.
var checks = []error{
	saml.ErrAssertionReplayed, saml.ErrCertificateNotValidNow, saml.ErrUntrustedCertificate, saml.ErrDecryptionFailed,
	saml.ErrUnsupported, saml.ErrExpired, saml.ErrNotYetValid, saml.ErrInvalidSignature, saml.ErrInvalidCertificate,
	saml.ErrIssuerMismatch, saml.ErrDestinationMismatch, saml.ErrRequestIDMismatch, saml.ErrAudienceMismatch,
	saml.ErrAuthnContextMismatch, saml.ErrMissingElement, saml.ErrMalformedMessage,
}

// withoutMessage keeps only the kinds of a failed check. The errors of package saml
// hold the whole message, and quote IDs from it.
func withoutMessage(err error) error {
	kept := ErrBadAnswer
	for _, check := range checks {
		if errors.Is(err, check) {
			kept = fmt.Errorf("%w: %w", kept, check)
		}
	}
	return kept
}
