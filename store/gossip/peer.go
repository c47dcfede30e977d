package gossip

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	maxPeers = 256
	// freshFor is how long a heartbeat vouches for its sender.
	freshFor = time.Second
	// A silent peer is dialled for this long, if it is expected and if not.
	forgetExpected, forgetOther = time.Hour, 5 * time.Second
)

// A peer is another node, named by its advertised address. Store.mu guards the
// fields from state on.
type peer struct {
	addr   netip.AddrPort
	known  context.Context // done once the peer is forgotten
	forget context.CancelFunc
	wake   signal        // for the link to the peer
	calls  chan struct{} // one for each lease that it is being asked for

	state    state
	expected bool      // it has been loaded, so its silence is a fault
	contact  time.Time // when it last said anything
	wasInDNS bool      // a Join name has resolved to it

	link   context.Context // of the link to the peer, or nil while that is down
	err    error           // why that link is down, or the last sync failed
	queue  [][]byte
	queued int  // bytes
	gap    bool // records were dropped since the last heartbeat

	incoming *conn     // the link from the peer
	heard    time.Time // its latest heartbeat

	// gaps counts the times that records from the peer may have been missed, and
	// mended is what gaps was when the last complete sync began.
	gaps, mended int
	retry        time.Time // no sync before this

	holdsLeases bool
	answered    time.Time // when it last did, on the link to it
	passedOver  bool      // it has failed a call for a lease, and not answered since
	idle        []*leaseConn
}

func (p *peer) fresh() bool  { return p.state == stateLoaded && time.Since(p.heard) < freshFor }
func (p *peer) behind() bool { return p.gaps != p.mended }

// merged reports whether p has found no loaded peer, and this node has its records.
func (p *peer) merged() bool { return p.state.seeking() && p.link != nil && !p.behind() }

// reachable reports whether the link to p is up, or has yet to fail.
func (p *peer) reachable() bool { return p.link != nil || p.err == nil }

// status returns a hello or heartbeat with what this node says of itself. The caller
// holds s.mu.
func (s *Store) status(k kind) message {
	m := message{kind: k, state: s.state()}
	if s.holdsLeases() {
		m.time = holderMark
	}
	return m
}

// note records what a peer says of itself. The caller holds s.mu.
func (s *Store) note(p *peer, status message) {
	st := status.state
	if p.state != st {
		s.news.raise()
	}
	p.state, p.contact, p.expected = st, time.Now(), p.expected || st == stateLoaded
	p.holdsLeases = st == stateLoaded && status.time == holderMark
}

// noteAside is note for a message that did not come on the link from p. It may be
// older than the last heartbeat there, so while those come it changes no state. The
// caller holds s.mu.
func (s *Store) noteAside(p *peer, status message) {
	if time.Since(p.heard) < freshFor {
		p.contact = time.Now()
		return
	}
	s.note(p, status)
}

// noteAnswer is noteAside for the link to p, where a message shows that this node's
// own get through. The caller holds s.mu.
func (s *Store) noteAnswer(p *peer, status message) {
	s.noteAside(p, status)
	p.answered, p.passedOver = time.Now(), false
}

// greeted returns the peer that sent a hello, or nil if it cannot be one.
func (s *Store) greeted(hello message) *peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hasDeparted(hello) {
		return nil
	}
	p := s.meet(hello.addr)
	if p != nil {
		s.noteAside(p, hello)
		p.wake.raise()
	}
	return p
}

// noteDeparture records the goodbye of the process that sent hello. The caller holds s.mu.
func (s *Store) noteDeparture(hello message) {
	if len(s.departed) == maxPeers {
		s.departed = s.departed[1:]
	}
	s.departed = append(s.departed, hello.number)
}

// hasDeparted reports whether a goodbye has overtaken hello. To believe that hello
// would be to expect a peer that never comes back. The caller holds s.mu.
func (s *Store) hasDeparted(hello message) bool { return slices.Contains(s.departed, hello.number) }

// meet returns the peer at addr, and starts a link if it is new. It returns nil
// if there is no room, or the store is closing. The caller holds s.mu.
func (s *Store) meet(addr netip.AddrPort) *peer {
	if p := s.peers[addr]; p != nil || s.active.Err() != nil {
		return p
	}
	if len(s.peers) == maxPeers {
		stalest := slices.MinFunc(slices.Collect(maps.Values(s.peers)), func(a, b *peer) int { return a.contact.Compare(b.contact) })
		if stalest.reachable() {
			s.limited.Log(slog.LevelError, "gossip: too many peers", slog.Int("limit", maxPeers))
			return nil
		}
		s.remove(stalest)
	}
	p := &peer{addr: addr, wake: newSignal(), calls: make(chan struct{}, maxLeaseConns), contact: time.Now(), gaps: 1}
	p.known, p.forget = context.WithCancel(s.running)
	s.peers[addr], s.lastMet = p, time.Now()
	s.links.Go(func() { s.keepLink(p) })
	return p
}

// remove forgets a peer. The caller holds s.mu.
func (s *Store) remove(p *peer) {
	p.forget()
	if s.peers[p.addr] == p {
		delete(s.peers, p.addr)
	}
}

// forgetSilent drops peers that are gone. A node that hears nobody keeps those
// that it expects, or it would take itself for a cluster of one, unless DNS has
// dropped them and still lists this node.
func (s *Store) forgetSilent() {
	s.mu.Lock()
	defer s.mu.Unlock()
	inTouch := s.anyPeer((*peer).fresh)
	for _, p := range s.peers {
		silent := time.Since(p.contact)
		dropped := p.wasInDNS && !s.inDNS(p.addr) && s.inDNS(s.addr)
		if !s.members[p.addr] && ((!p.expected || dropped) && silent > forgetOther || inTouch && silent > forgetExpected) {
			s.remove(p)
		}
	}
}

// anyPeer reports whether some peer passes a test. The caller holds s.mu.
func (s *Store) anyPeer(test func(*peer) bool) bool {
	for _, p := range s.peers {
		if test(p) {
			return true
		}
	}
	return false
}

// linkedTo reports whether the link to addr is up. The caller holds s.mu.
func (s *Store) linkedTo(addr netip.AddrPort) bool {
	p := s.peers[addr]
	return p != nil && p.link != nil
}

// missing names a node that should be there, with why it is not, or returns nil
// if this node expects no other. The caller holds s.mu.
func (s *Store) missing() error {
	return s.firstExpected(func(netip.AddrPort, error) bool { return true })
}

// outOfReach is like missing, for the nodes that may be loaded without this one
// knowing. The caller holds s.mu.
func (s *Store) outOfReach() error {
	return s.firstExpected(func(node netip.AddrPort, err error) bool { return !s.linkedTo(node) && !nobodyListens(err) })
}

// firstExpected describes an expected node that passes a test of its address and
// last error, or a Join name whose nodes are unknown. The caller holds s.mu.
func (s *Store) firstExpected(test func(node netip.AddrPort, err error) bool) error {
	if !s.tried() {
		return errors.New("no Join address has answered yet")
	}
	var causes []error
	if err := s.unresolved(); err != nil {
		causes = append(causes, err)
	}
	for _, p := range s.peers {
		switch {
		case !p.expected || !test(p.addr, p.err):
		case p.err != nil:
			causes = append(causes, fmt.Errorf("%s: %w", p.addr, p.err))
		default:
			causes = append(causes, fmt.Errorf("%s is silent or still loading, or cannot reach this node at %s", p.addr, s.addr))
		}
	}
	for _, e := range s.join {
		for addr, sd := range e.seeds {
			switch {
			case sd.excused || !test(sd.node, sd.err):
			case sd.err != nil:
				causes = append(causes, fmt.Errorf("%s: %w", addr, sd.err))
			default:
				causes = append(causes, fmt.Errorf("%s is not loaded", addr))
			}
		}
	}
	if len(causes) == 0 {
		return nil
	}
	// Wrong keys are the cause to show, since waiting may not cure them.
	return causes[max(0, slices.IndexFunc(causes, aboutKeys))]
}
