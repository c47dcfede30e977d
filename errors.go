package reseal

import (
	"errors"

	"github.com/reseal-go/reseal/internal/refusal"
)

// ErrNoSession matches every refusal. By itself it means that the request
// brought no session.
var ErrNoSession = refusal.ErrNoSession

// The causes of a refusal. Each also matches [ErrNoSession].
var (
	ErrExpired    = refusal.ErrExpired    // its lifetime has passed
	ErrIdle       = refusal.ErrIdle       // its idle timeout has passed
	ErrAddress    = refusal.ErrAddress    // the client's address differs, or is unknown
	ErrRevoked    = refusal.ErrRevoked    // it was logged out, or has a new ID
	ErrUnknownKey = refusal.ErrUnknownKey // the node's ring lacks its key
	ErrInvalid    = refusal.ErrInvalid    // a cookie is damaged, missing or foreign
	ErrLocked     = refusal.ErrLocked     // see [Session.Lock]
	ErrChannel    = refusal.ErrChannel    // see [Config.Channel]

	// ErrStepUp means that a session is good, but not for a route's [Policy].
	ErrStepUp = refusal.ErrStepUp

	// ErrUnavailable means that the node cannot judge or change the session,
	// because a back end is down. Logging in again would not help. A write that
	// timed out may have been stored all the same.
	ErrUnavailable = refusal.ErrUnavailable
)

// ErrNotShared means that a logout holds on this node, but a back end does not
// have it yet. The node keeps trying to send it.
var ErrNotShared = errors.New("reseal: the logout holds on this node, and will be shared later")

// Why a change can fail. Nothing has changed when one of these is returned,
// unless the method says otherwise.
var (
	// ErrTooLarge means that a session would not fit its cookies, or would
	// pass 128 KiB. The error names the largest attribute.
	ErrTooLarge = errors.New("reseal: the session is too large")

	// ErrHeadersSent means that the response can no longer carry cookies: its
	// headers were sent, or its request was cancelled.
	ErrHeadersSent = errors.New("reseal: too late to change the session: the response's headers were sent")

	// ErrReadOnly means that a Session is not the current one of a request.
	ErrReadOnly = errors.New("reseal: the session can only be read here")

	// ErrTooManySessions means that the subject has as many sessions as [Limit] allows.
	ErrTooManySessions = errors.New("reseal: the subject has too many sessions")

	errNotLoggedIn = errors.New("reseal: the session is anonymous; call Login")

	// ErrTooManyRevocations means that the node holds too many revocation records to start
	// or renew a session; see [Config.MaxRevocations] and [Manager.LogoutOthers].
	ErrTooManyRevocations = errors.New("reseal: too many revocations; try again later, or see Config.MaxRevocations")
)

// The refusals that say more than their cause. None is built per request, so
// that a flood of bad cookies allocates nothing.
var (
	errNoMiddleware = refusal.Because(ErrNoSession, "the request did not pass through this manager's Middleware")
	errBadID        = refusal.Because(ErrInvalid, "the ID cookie is malformed")
	errNotFound     = refusal.Because(ErrInvalid, "this node does not know the ID, and no recovery cookie came with it")
	errMissingChunk = refusal.Because(ErrInvalid, "a part of the recovery cookie is missing")
	errForged       = refusal.Because(ErrInvalid, "the recovery cookie is damaged, forged or another application's")
	errOtherSession = refusal.Because(ErrInvalid, "the recovery cookie belongs to another ID")
	errTooMany      = refusal.Because(ErrInvalid, "the request has too many cookies of this name")
	errEvicted      = refusal.Because(ErrInvalid, "the session was evicted from a full cache, and recovery is off")
	errStale        = refusal.Because(ErrUnavailable, "the revocation records are older than Sharing.MaxStaleness")
	errStoreDown    = refusal.Because(ErrUnavailable, "the session store is needed, and does not answer or is behind")
	errBadRow       = refusal.Because(ErrInvalid, "the stored session is damaged or another's")
	errLostRow      = refusal.Because(ErrInvalid, "the session is too large for its cookies, and this node finds it in no store")
	errNoChannel    = refusal.Because(ErrChannel, "Config.Channel found no value")
)

// Reason returns a short, stable word for the cause of a refusal, fit for a
// metric's label or an API's answer: "none", "expired", "idle", "address",
// "revoked", "unknown_key", "invalid", "locked", "channel", "step_up" or
// "unavailable". For any other error it returns "".
func Reason(err error) string { return refusal.Reason(err) }
