package virtual

import (
	"errors"
	"fmt"

	"github.com/reseal-go/reseal"
)

// Why a request has no virtual session. Each also matches [reseal.ErrNoSession].
var (
	ErrMissing         error = refusal("a required identifier is missing")
	ErrTooManySessions error = refusal("too many sessions")
)

var (
	errPerParent    = fmt.Errorf("%w for the parent; see Config.PerParent", ErrTooManySessions)
	errTotal        = fmt.Errorf("%w on this node; see Config.Total", ErrTooManySessions)
	errNoMiddleware = refusal("the request has not passed through this Manager's Middleware")

	errBadQuery        = errors.New("virtual: the query is malformed")
	errLongIdentifiers = errors.New("virtual: the identifiers' values pass 64 KiB")
)

type refusal string

func (r refusal) Error() string { return "virtual: " + string(r) }
func (r refusal) Unwrap() error { return reseal.ErrNoSession }

func missing(id Identifier) error { return fmt.Errorf("%w: %s", ErrMissing, id.describe()) }
