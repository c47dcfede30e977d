// Package persist keeps the database's copy of sessions. A [Store] is one of
// three, chosen when the node starts: [None], [Listing] or [Whole].
package persist

import (
	"context"
	"iter"

	"github.com/reseal-go/reseal/internal/core/lifecycle"
	"github.com/reseal-go/reseal/revocation"
)

// A Store is all that a node asks of a database, for one kind of session.
type Store interface {
	// Keeps reports whether a session has a row.
	Keeps(st *lifecycle.State) bool

	// Load returns the database's copy of a session, if that may have more than the others.
	Load(ctx context.Context, l Lookup) Found

	// Save writes a new revision, and returns it with what other nodes have stored
	// meanwhile. It fails only if the change would be lost without the database.
	Save(ctx context.Context, r Revision) (*lifecycle.State, error)

	// Touch tells of a use, and restores a row that the database has lost. It does not wait.
	Touch(s Session)

	// End empties the row of an ID that is refused with the given error from now
	// on. It does not wait, since a revocation record does the refusing.
	End(st *lifecycle.State, refused error)

	// EndNow is End for when the next request, on any node, may count or list the
	// subject's sessions.
	EndNow(ctx context.Context, st *lifecycle.State)

	// List returns up to limit of a subject's sessions.
	List(ctx context.Context, subject revocation.Key, limit int) ([]Session, error)

	// ListTagged returns up to limit of the sessions that have a tag; see [Tagged].
	ListTagged(ctx context.Context, tag revocation.Key, limit int) ([]Session, error)

	// All yields the sessions that a node could serve without a cookie.
	All(ctx context.Context) iter.Seq2[Session, error]

	// Status does no I/O.
	Status() Status

	// Close writes what is queued.
	Close() error
}

// A Session is a revision, with what its row holds beside it.
type Session struct {
	*lifecycle.State
	Subject revocation.Key // only for writing
	LastUse int64
	// Successors are the hashes of the IDs that have taken this one's place. Parallel
	// renewals make several.
	Successors [][16]byte
}

// A Revision is a session as a change leaves it.
type Revision struct {
	Session
	Kind        lifecycle.Kind
	Old         *lifecycle.State // nil at login
	OldReadsOn  bool             // through a grace, after a renewal
	WritesLocal bool             // it changes an attribute that is in no cookie
}

// Status is how the database is doing.
type Status struct {
	Err     error // of the latest call, if that was lately
	Queued  int
	Dropped uint64
}

// None is the Store of a node without a database.
type None struct{}

//revive:disable:exported The methods implement Store, by doing nothing.

func (None) Keeps(*lifecycle.State) bool                                        { return false }
func (None) Load(context.Context, Lookup) Found                                 { return Found{} }
func (None) Save(_ context.Context, r Revision) (*lifecycle.State, error)       { return r.State, nil }
func (None) Touch(Session)                                                      {}
func (None) End(*lifecycle.State, error)                                        {}
func (None) EndNow(context.Context, *lifecycle.State)                           {}
func (None) List(context.Context, revocation.Key, int) ([]Session, error)       { return nil, nil }
func (None) ListTagged(context.Context, revocation.Key, int) ([]Session, error) { return nil, nil }
func (None) All(context.Context) iter.Seq2[Session, error]                      { return func(func(Session, error) bool) {} }
func (None) Status() Status                                                     { return Status{} }
func (None) Close() error                                                       { return nil }
