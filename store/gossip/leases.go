package gossip

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/reseal-go/reseal/revocation"
	"github.com/reseal-go/reseal/store"
)

const (
	leaseCopies = 3
	meetingPoll = 5 * time.Millisecond
)

var (
	errNoHolder = errors.New("gossip: no peer that holds leases answers")
	errNotLease = errors.New("gossip: a lease has no subject, never ends, and holds up to store.MaxLease bytes")
)

var _ store.Leases = (*Store)(nil)

// Exchange is that of [store.Leases], among the three nodes that hold the row, as
// the package comment describes. It fails if peers are expected and none answers.
func (s *Store) Exchange(ctx context.Context, row store.Row) (store.Row, error) {
	if row.Ended || row.Subject != (revocation.Key{}) || len(row.Sealed) > store.MaxLease {
		return store.Row{}, errNotLease
	}
	if row.Revision == 0 {
		row = store.Row{ID: row.ID}
	}
	row.Sealed = bytes.Clone(row.Sealed)
	if err := s.awaitNewPeers(ctx); err != nil {
		return store.Row{}, err
	}
	holders, err := s.rankHolders(row.ID)
	if err == nil {
		row, err = s.visit(ctx, holders, row)
	}
	row.Sealed = bytes.Clone(row.Sealed)
	return row, err
}

// visit goes to one holder after another. Each gets what the last one answered, so
// two writers agree from the first holder that they have in common.
func (s *Store) visit(ctx context.Context, holders []holder, row store.Row) (store.Row, error) {
	merged, copies, shared := row, 0, false
	for _, h := range holders {
		if copies == leaseCopies {
			break
		}
		if row.Revision != 0 {
			row = merged
		}
		stored, err := s.exchangeAt(ctx, h, row)
		if err == nil {
			merged, copies, shared = stored.Merge(merged), copies+1, shared || h.peer != nil
		} else if err := s.interrupted(ctx); err != nil {
			return store.Row{}, err
		}
	}
	if shared {
		return merged, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.barsHoldingAlone(); err != nil || copies == 0 {
		return store.Row{}, cmp.Or(err, errNoHolder)
	}
	return merged, nil
}

func (s *Store) exchangeAt(ctx context.Context, h holder, row store.Row) (store.Row, error) {
	if h.peer == nil {
		return s.leases.Exchange(row), nil
	}
	return s.callHolder(ctx, h.peer, row)
}

func (s *Store) interrupted(ctx context.Context) error {
	if s.active.Err() != nil {
		return errClosed
	}
	return ctx.Err()
}

// awaitNewPeers gives peers that were just met time to say whether they hold leases.
// Otherwise a node that has just started might have no holder in common with the rest.
func (s *Store) awaitNewPeers(ctx context.Context) error {
	for {
		s.mu.Lock()
		meeting := time.Since(s.lastMet) < callTimeout+s.config.slack(netip.AddrPort{}) &&
			(!s.tried() || s.anyPeer(func(p *peer) bool { return p.link == nil && p.err == nil }))
		s.mu.Unlock()
		if err := s.interrupted(ctx); err != nil || !meeting {
			return err
		}
		sleep(ctx, meetingPoll, nil)
	}
}

// A holder is a node that keeps leases.
type holder struct {
	peer *peer // nil for this node
	rank uint64
}

// rank is a rendezvous hash, and part of the protocol.
func rank(id [16]byte, addr netip.AddrPort) uint64 {
	sum := sha256.Sum256(addr.AppendTo(id[:]))
	return binary.BigEndian.Uint64(sum[:])
}

// rankHolders returns the holders in the order in which every node visits them.
func (s *Store) rankHolders(id [16]byte) (holders []holder, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.peers {
		if p.holdsLeases && !p.passedOver {
			holders = append(holders, holder{p, rank(id, p.addr)})
		}
	}
	if len(holders) == 0 {
		return []holder{{}}, s.barsHoldingAlone()
	}
	if s.holdsLeases() {
		holders = append(holders, holder{nil, rank(id, s.addr)})
	}
	slices.SortFunc(holders, func(a, b holder) int { return cmp.Compare(a.rank, b.rank) })
	return holders, nil
}

// holdsLeases reports whether this node is a holder. The caller holds s.mu.
func (s *Store) holdsLeases() bool { return s.state() == stateLoaded }

// barsHoldingAlone says why this node's own table does not speak for the cluster, or
// returns nil. The caller holds s.mu.
func (s *Store) barsHoldingAlone() error {
	onlyHolder := s.holdsLeases() && s.anyPeer((*peer).fresh) && !s.anyPeer(func(p *peer) bool { return p.holdsLeases })
	if err := s.missing(); err != nil && !onlyHolder {
		return fmt.Errorf("%w: %w", errNoHolder, err)
	}
	return nil
}
