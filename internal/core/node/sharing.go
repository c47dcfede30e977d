package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/reseal-go/reseal/internal/core/refusal"
	"github.com/reseal-go/reseal/revocation"
)

// quietAfter is how long a back end may be silent and still count as well.
const quietAfter = 5000

// Package reseal documents these.
var (
	ErrNotShared   = errors.New("reseal: the logout holds on this node, and will be shared later")
	ErrNeverInStep = errors.New("reseal: this node has never been in step with its back ends")
)

// publish adds one of this node's own records to the set, and queues it for the
// back ends. It reports false if the set had it, as after a replayed logout.
func (n *Node) publish(r revocation.Record) bool {
	if !n.Revoked.Add(r, false) {
		return false
	}
	n.shared.Publish(r)
	n.wakeReaper()
	return true
}

// Flush waits until the back ends have the records that were published.
func (n *Node) Flush(ctx context.Context) error {
	if err := n.shared.Flush(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrNotShared, err)
	}
	return nil
}

// Stale returns the refusal of a node that may have missed a logout, or nil.
func (n *Node) Stale(now int64) error {
	if n.MaxStaleness > 0 && now-n.shared.SyncedAt() > n.MaxStaleness {
		return refusal.ErrStale
	}
	return nil
}

// BackEndTrouble returns what is wrong with the back ends, if anything.
func (n *Node) BackEndTrouble(now int64) error {
	if n.shared == nil {
		return nil
	}
	err := n.shared.Err()
	if err == nil && now-n.shared.SyncedAt() > quietAfter {
		err = errors.New("a back end has not answered for over 5 seconds")
	}
	if err != nil {
		err = fmt.Errorf("reseal: logouts may not reach this node or leave it: %w", err)
	}
	if n.shared.SyncedAt() == 0 {
		err = errors.Join(ErrNeverInStep, err)
	}
	for _, t := range n.tables {
		if failure := t.Store.Status().Err; failure != nil { // the tables have one database
			return errors.Join(n.Stale(now), err, fmt.Errorf("reseal: the session store is failing: %w", failure))
		}
	}
	return errors.Join(n.Stale(now), err)
}

// Backlog returns how long ago every back end was last in step, or the node
// started, and how many records one has yet to take.
func (n *Node) Backlog() (staleness int64, unsent int) {
	if n.shared == nil {
		return 0, 0
	}
	return max(n.Now()-max(n.shared.SyncedAt(), n.started), 0), n.shared.Unsent()
}
