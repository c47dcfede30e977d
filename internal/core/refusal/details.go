package refusal

// The refusals that say more than their cause. None is built per request, so
// that a flood of bad cookies allocates nothing.
var (
	ErrNoMiddleware = Because(ErrNoSession, "the request did not pass through this manager's Middleware")

	ErrMalformedID  = Because(ErrInvalid, "the ID cookie is malformed")
	ErrUnknownID    = Because(ErrInvalid, "this node does not know the ID, and no recovery cookie came with it")
	ErrMissingChunk = Because(ErrInvalid, "a part of the recovery cookie is missing")
	ErrForged       = Because(ErrInvalid, "the recovery cookie is damaged, forged or another application's")
	ErrOtherID      = Because(ErrInvalid, "the recovery cookie belongs to another ID")
	ErrTooManyTries = Because(ErrInvalid, "the request has too many cookies of this name")
	ErrRenamed      = Because(ErrInvalid, "the cookies of an anonymous session and of a login were exchanged")
	ErrFuture       = Because(ErrInvalid, "the session was created in the future; check the nodes' clocks")
	ErrEvicted      = Because(ErrInvalid, "the session was evicted from a full cache, and recovery is off")
	ErrBadRow       = Because(ErrInvalid, "the stored session is damaged or another's")
	ErrLostRow      = Because(ErrInvalid, "the session is too large for its cookies, and this node finds it in no store")

	ErrRenewed      = Because(ErrRevoked, "it has a new ID")
	ErrNoAddress    = Because(ErrAddress, "the client's address cannot be determined")
	ErrOtherFamily  = Because(ErrAddress, "the session was not bound to this address family")
	ErrNoRoomToBind = Because(ErrAddress, "the subject has no room for the record that a second address needs; see Config.MaxRevocations")
	ErrNoChannel    = Because(ErrChannel, "Config.Channel found no value")
	ErrNoProof      = Because(ErrDevice, "its proof is missing, has expired or is another device's")
	ErrUnbound      = Because(ErrDevice, "the browser has not bound the session, and may not support that")

	ErrStale     = Because(ErrUnavailable, "the revocation records are older than Sharing.MaxStaleness")
	ErrStoreDown = Because(ErrUnavailable, "the session store is needed, and does not answer or is behind")
	ErrClosed    = Because(ErrUnavailable, "the Manager was closed")
)
