package gossip

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/reseal-go/reseal/store"
)

const (
	callTimeout    = time.Second        // for one holder to answer, with the dial
	silentAfter    = callTimeout - tick // an answer may have been on its way when a call began
	leaseIdle      = 30 * time.Second
	maxLeaseConns  = 8 // to one peer
	maxLeaseServed = maxLeaseConns * maxPeers
)

var errPassedOver = errors.New("the peer has failed to answer another call")

// A leaseConn carries one lease and its answer at a time.
type leaseConn struct {
	*conn
	end    context.CancelFunc
	expiry *time.Timer // runs while it is idle
}

// callHolder exchanges a row with p. The wait for a free connection is not p's fault,
// so it does not count towards the timeout.
func (s *Store) callHolder(ctx context.Context, p *peer, row store.Row) (store.Row, error) {
	select {
	case p.calls <- struct{}{}:
		defer func() { <-p.calls }()
	case <-ctx.Done():
		return store.Row{}, ctx.Err()
	}
	s.mu.Lock()
	if p.passedOver {
		s.mu.Unlock()
		return store.Row{}, errPassedOver
	}
	c := p.takeIdle()
	s.mu.Unlock()

	call, cancel := context.WithTimeout(ctx, callTimeout+s.config.slack(p.addr))
	defer cancel()
	stored, err := s.callOver(call, c, p, row)
	if err != nil && c != nil && call.Err() == nil {
		// The peer may have restarted, or the key left the ring. A repeat is harmless.
		stored, err = s.callOver(call, nil, p, row)
	}
	if err != nil && ctx.Err() == nil {
		s.passOver(p, err)
	}
	if err != nil && errors.Is(call.Err(), context.DeadlineExceeded) {
		s.passOverSilent()
	}
	return stored, err
}

// callOver uses c, or dials if that is nil. It leaves the connection idle or closed.
func (s *Store) callOver(call context.Context, c *leaseConn, p *peer, row store.Row) (_ store.Row, err error) {
	if c == nil {
		if c, err = s.dialHolder(call, p); err != nil {
			return store.Row{}, err
		}
	}
	detach := context.AfterFunc(call, c.end)
	var answer message
	if err = c.send(message{kind: kindLease, row: row}); err == nil {
		answer, err = c.expect(kindLease)
	}
	if err == nil && (answer.row.ID != row.ID || answer.row.Revision < row.Revision) {
		err = errMalformed
	}
	if !detach() || err != nil {
		c.end()
		return answer.row, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c.expiry = time.AfterFunc(leaseIdle, c.end)
	p.idle = append(p.idle, c)
	return answer.row, nil
}

// dialHolder returns a connection that outlasts call, but not p or this node.
func (s *Store) dialHolder(call context.Context, p *peer) (*leaseConn, error) {
	life, end := context.WithCancel(p.known)
	defer context.AfterFunc(call, end)()
	c, err := s.dial(life, p.addr, purposeLeases)
	if err == nil && c.hello.addr != p.addr {
		err = errors.New("another node answers at its address")
	}
	if err != nil {
		end()
		return nil, err
	}
	return &leaseConn{conn: c, end: end}, nil
}

// takeIdle returns the connection that was used last, or nil. The caller holds Store.mu.
func (p *peer) takeIdle() *leaseConn {
	for len(p.idle) > 0 {
		last := len(p.idle) - 1
		c := p.idle[last]
		p.idle[last], p.idle = nil, p.idle[:last]
		if c.expiry.Stop() {
			return c
		}
	}
	return nil
}

// passOver keeps calls from p until it answers a heartbeat.
func (s *Store) passOver(p *peer, cause error) {
	s.mu.Lock()
	p.passedOver = true
	for c := p.takeIdle(); c != nil; c = p.takeIdle() {
		c.end()
	}
	s.mu.Unlock()
	if p.known.Err() == nil && s.active.Err() == nil {
		s.limited.Log(slog.LevelWarn, "gossip: a peer does not answer for its leases", slog.Any("peer", p.addr), slog.Any("error", cause))
	}
}

// passOverSilent makes one timeout do for all peers that fell silent together. Silence
// alone is no reason: after a pause of its own, a node has heard from nobody.
func (s *Store) passOverSilent() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.peers {
		p.passedOver = p.passedOver || time.Since(p.answered) >= silentAfter+s.config.slack(p.addr)
	}
}

// serveLeases is the other side of callOver.
func (s *Store) serveLeases(c *conn) error {
	select {
	case s.leaseConns <- struct{}{}:
		defer func() { <-s.leaseConns }()
	default:
		s.limited.Log(slog.LevelWarn, "gossip: too many connections for leases", slog.Any("peer", c.hello.addr))
		return nil
	}
	c.timeout = leaseIdle + linkTimeout // so that the caller hangs up first
	for {
		m, err := c.expect(kindLease)
		if err == nil {
			err = c.send(message{kind: kindLease, row: s.leases.Exchange(m.row)})
		}
		if err != nil {
			return err
		}
	}
}
