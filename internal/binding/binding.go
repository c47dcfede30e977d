// Package binding is the seam between package reseal, which enforces a session's
// binding to a device, and package device, which speaks with the browser about it.
package binding

import (
	"errors"
	"net/http"
	"time"

	"github.com/reseal-go/reseal/internal/core/ratelog"
	"github.com/reseal-go/reseal/keys"
	"github.com/reseal-go/reseal/sealer"
)

// A Ticket names a session under all its IDs, and grants nothing by itself.
type Ticket struct {
	Key              keys.ID  // all that concerns the session is sealed under this
	Session          [16]byte // its revocation key
	Created, Expires time.Time
}

var (
	// ErrOver means that the browser certainly has no more use for a binding.
	ErrOver = errors.New("the session has ended")
	// ErrContested means that this node knows the session by another device. Another node may not.
	ErrContested = errors.New("the session has another device")
)

// A Node is what a Protocol gets of a Manager.
type Node interface {
	Now() time.Time
	Sealer(purpose string) *sealer.Sealer
	NewCookie(suffix string) *http.Cookie

	// Vouch returns the cookie that proves a device for a session, given a signature that
	// was asked for at a time. It returns nil if the ring lacks the session's key.
	Vouch(t Ticket, device [16]byte, asked time.Time) *http.Cookie

	// Check returns [ErrOver], [ErrContested] or nil for a binding of the browser that sent r.
	// It does not count as a use of the session.
	Check(r *http.Request, t Ticket, device [16]byte) error
}

// Settings are those that a Protocol needs.
type Settings struct {
	Path string // below which its routes lie, with a final slash
	Skew time.Duration
	// Deadline is by when a session must be bound, or 0.
	Deadline time.Duration
	Log      *ratelog.Logger
}

// A Protocol makes one Endpoint for each Manager.
type Protocol interface {
	Start(Node, Settings) Endpoint
}

// An Endpoint serves the routes of a Protocol. It is safe for concurrent use.
type Endpoint interface {
	// ServeRoute answers a request for what follows [Settings.Path].
	ServeRoute(w http.ResponseWriter, r *http.Request, route string)

	// Offer adds to the headers of a login's response what asks the browser to bind it.
	Offer(h http.Header, t Ticket)

	// End adds to the headers of a logout's response what lets any node tell the
	// browser to drop its bindings.
	End(h http.Header)

	// Retry has the browser repeat a request that lacks its proof, if the browser's next
	// try may get one. It reports whether it has answered so.
	Retry(w http.ResponseWriter, r *http.Request) bool

	// Await does the same for a request whose session the browser may still be binding.
	Await(w http.ResponseWriter, r *http.Request, t Ticket) bool
}
