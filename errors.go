package reseal

import "errors"

// ErrNoSession matches every refusal. By itself it means that the request
// brought no session.
var ErrNoSession error = &refusal{reason: "none", text: "reseal: no session"}

// The causes of a refusal. Each also matches [ErrNoSession].
var (
	ErrExpired    = cause("expired", "the session has expired")
	ErrIdle       = cause("idle", "the session was idle for too long")
	ErrAddress    = cause("address", "the client's address is not the session's")
	ErrRevoked    = cause("revoked", "the session was ended")
	ErrUnknownKey = cause("unknown_key", "the session's key is not in this node's ring")
	ErrInvalid    = cause("invalid", "the session's cookies are not valid")
	ErrLocked     = cause("locked", "the session is locked")
	ErrChannel    = cause("channel", "the request's channel is not the session's")

	// ErrStepUp means that a session is good, but not for a route's [Policy].
	ErrStepUp = cause("step_up", "the session must authenticate again for this route")

	// ErrUnavailable means that the node cannot judge or change the session,
	// because a back end is down. Logging in again would not help. A write that
	// timed out may have been stored all the same.
	ErrUnavailable = cause("unavailable", "a back end is unavailable")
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

	// ErrLimit means that the subject has as many sessions as [Limit] allows.
	ErrLimit = errors.New("reseal: the subject has too many sessions")

	errNotLoggedIn = errors.New("reseal: the session is anonymous; call Login")

	// ErrBusy means that the node holds too many revocation records to start
	// another session; see [Config.MaxRevocations].
	ErrBusy = errors.New("reseal: too many revocation records; try again later, or raise Config.MaxRevocations")
)

// The refusals that say more than their cause. None is built per request, so
// that a flood of bad cookies allocates nothing.
var (
	errNoMiddleware = because(ErrNoSession, "the request did not pass through this manager's Middleware")
	errBadID        = because(ErrInvalid, "the ID cookie is malformed")
	errNotFound     = because(ErrInvalid, "this node does not know the ID, and no recovery cookie came with it")
	errMissingChunk = because(ErrInvalid, "a part of the recovery cookie is missing")
	errForged       = because(ErrInvalid, "the recovery cookie is damaged, forged or another application's")
	errOtherSession = because(ErrInvalid, "the recovery cookie belongs to another ID")
	errTooMany      = because(ErrInvalid, "the request has too many cookies of this name")
	errFuture       = because(ErrInvalid, "the session was created in the future; check the nodes' clocks")
	errNoAddress    = because(ErrAddress, "the client's address cannot be determined")
	errOtherFamily  = because(ErrAddress, "the session was not bound to this address family")
	errEvicted      = because(ErrInvalid, "the session was evicted from a full cache, and recovery is off")
	errStale        = because(ErrUnavailable, "the revocation records are older than Sharing.MaxStaleness")
	errStoreDown    = because(ErrUnavailable, "the session store is needed, and does not answer or is behind")
	errBadRow       = because(ErrInvalid, "the stored session is damaged or another's")
	errLostRow      = because(ErrInvalid, "the session is too large for its cookies, and this node finds it in no store")
	errRenamed      = because(ErrInvalid, "the cookies of an anonymous session and of a login were exchanged")
	errNoChannel    = because(ErrChannel, "Config.Channel found no value")
	errRenewed      = because(ErrRevoked, "it has a new ID")
)

// Reason returns a short, stable word for the cause of a refusal, fit for a
// metric's label or an API's answer: "none", "expired", "idle", "address",
// "revoked", "unknown_key", "invalid", "locked", "channel", "step_up" or
// "unavailable". For any other error it returns "".
func Reason(err error) string {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.reason
	}
	return ""
}

type refusal struct {
	reason, text string
	parent       error
}

func (r *refusal) Error() string { return r.text }
func (r *refusal) Unwrap() error { return r.parent }

func cause(reason, text string) error {
	return &refusal{reason, "reseal: " + text, ErrNoSession}
}

func because(parent error, detail string) error {
	return &refusal{Reason(parent), parent.Error() + ": " + detail, parent}
}
