// Package refusal holds the causes for which a session is refused. Package
// reseal exports and documents them.
package refusal

import "errors"

// ErrNoSession is the root of every refusal.
var ErrNoSession error = &refusal{reason: "none", text: "reseal: no session"}

// The causes.
var (
	ErrExpired     = cause("expired", "the session has expired")
	ErrIdle        = cause("idle", "the session was idle for too long")
	ErrAddress     = cause("address", "the client's address is not the session's")
	ErrRevoked     = cause("revoked", "the session was ended")
	ErrUnknownKey  = cause("unknown_key", "the session's key is not in this node's ring")
	ErrInvalid     = cause("invalid", "the session's cookies are not valid")
	ErrLocked      = cause("locked", "the session is locked")
	ErrChannel     = cause("channel", "the request's channel is not the session's")
	ErrDevice      = cause("device", "the request has not proved the session's device")
	ErrStepUp      = cause("step_up", "the session must authenticate again for this route")
	ErrUnavailable = cause("unavailable", "a back end is unavailable")
)

type refusal struct {
	reason, text string
	parent       error
}

func (r *refusal) Error() string { return r.text }
func (r *refusal) Unwrap() error { return r.parent }

func cause(reason, text string) error {
	return &refusal{reason, "reseal: " + text, ErrNoSession}
}

// Because returns a refusal that matches parent and says more. The detail must
// not come from a request, since a refusal's text is a topic of the log.
func Because(parent error, detail string) error {
	return &refusal{Reason(parent), parent.Error() + ": " + detail, parent}
}

// Reason returns the word for the cause of a refusal, or "" for another error.
func Reason(err error) string {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.reason
	}
	return ""
}

// Extract returns the first refusal in err's chain if it matches cause, and else
// cause. Either way the text of whatever wraps the refusal is left behind.
func Extract(err, cause error) error {
	if r, ok := errors.AsType[*refusal](err); ok && errors.Is(r, cause) {
		return r
	}
	return cause
}
