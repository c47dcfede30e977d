package reseal

import (
	"errors"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/internal/core/node"
	"github.com/reseal-go/reseal/internal/core/refusal"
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
	ErrDevice     = refusal.ErrDevice     // see [Device]

	// ErrStepUp means that a session is good, but not for a route's [Policy].
	ErrStepUp = refusal.ErrStepUp

	// ErrUnavailable means that the node cannot judge or change the session,
	// because a back end is down. Logging in again would not help. A write that
	// timed out may have been stored all the same.
	ErrUnavailable = refusal.ErrUnavailable
)

// ErrNotShared means that a logout holds on this node, but a back end does not
// have it yet. The node keeps trying to send it.
var ErrNotShared = node.ErrNotShared

// ErrNeverInStep is what [Manager.Health] says of a node that has not yet had all
// the records of some back end, and so may accept any cookie that was logged out.
// Keep users away from it, as admin.Readiness does.
var ErrNeverInStep = node.ErrNeverInStep

// Why a change can fail. Nothing has changed when one of these is returned,
// unless the method says otherwise.
var (
	// ErrTooLarge means that a session would not fit its cookies, or would
	// pass 128 KiB. The error names the largest attribute.
	ErrTooLarge = lifecycle.ErrTooLarge

	// ErrHeadersSent means that the response can no longer carry cookies: its
	// headers were sent, or, for a new ID or a lock, its request was cancelled.
	ErrHeadersSent = errors.New("reseal: too late to change the session: the response's headers were sent")

	// ErrReadOnly means that a Session is not the current one of a request.
	ErrReadOnly = errors.New("reseal: the session can only be read here")

	// ErrTooManySessions means that the subject has as many sessions as [Limit] allows.
	ErrTooManySessions = lifecycle.ErrTooManySessions

	errNotLoggedIn = errors.New("reseal: the session is anonymous; call Login")

	// ErrTooManyRevocations means that the node holds too many revocation records to start
	// or renew a session, or to add a restriction to one; see [Config.MaxRevocations].
	ErrTooManyRevocations = lifecycle.ErrTooManyRevocations
)

// Reason returns a short, stable word for the cause of a refusal, fit for a
// metric's label or an API's answer: "none", "expired", "idle", "address",
// "revoked", "unknown_key", "invalid", "locked", "channel", "device", "step_up"
// or "unavailable". For any other error it returns "".
func Reason(err error) string { return refusal.Reason(err) }
