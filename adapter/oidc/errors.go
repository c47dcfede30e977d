package oidc

import (
	"errors"

	"github.com/reseal-go/reseal/internal/signon"
)

// What [Config.OnError] may get, besides a [*ProviderError], an error of
// [Config.OnLogin] or of [reseal.Manager.Login], and a refusal that no login cures,
// such as [reseal.ErrLocked]. [reseal.ErrStepUp] means that the provider has not met a policy.
var (
	// ErrProviderDown means that the provider gave no usable answer.
	ErrProviderDown = signon.ErrProviderDown

	// ErrBadAnswer means that a response or an ID token failed a check.
	ErrBadAnswer = signon.ErrBadAnswer

	// ErrNoPendingLogin means that the browser came back twice without the cookie
	// of its login. It probably blocks cookies.
	ErrNoPendingLogin = signon.ErrNoPendingLogin

	// ErrLoginLoop means that two logins in a row gave no session that the next
	// request could use. It also matches that request's refusal.
	ErrLoginLoop = signon.ErrLoginLoop

	// ErrFormTooLarge means that [Config.ReplayForms] cannot keep a form.
	ErrFormTooLarge = signon.ErrFormTooLarge

	// ErrClaimElsewhere means that the provider has left out one of [Config.Claims],
	// and says where to fetch it, as Entra ID does with too many groups. See
	// [Login.Elsewhere].
	ErrClaimElsewhere = errors.New("oidc: the provider has left a claim out of the token")
)

// Why [RelyingParty.TokenSource] has no token, besides [ErrProviderDown], a
// [*ProviderError] and the session's refusal. A new login cures both.
var (
	// ErrNoToken means that the session has no tokens, or that its access token has
	// expired and it has no refresh token.
	ErrNoToken = errors.New("oidc: the session has no access token")

	// ErrGrantRevoked means that the provider has refused the refresh token.
	ErrGrantRevoked = errors.New("oidc: the provider has refused the refresh token")
)

// A ProviderError is a provider's refusal: its error and error_description. These are
// cut to 500 bytes. Show them only as text.
type ProviderError = signon.ProviderError
