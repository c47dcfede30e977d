package gossip

import (
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/reseal-go/reseal/keys"
)

const joinInterval = time.Second

// A seed is one address that Config.Join stands for, or a name there that does
// not resolve. Store.mu guards it.
type seed struct {
	node    netip.AddrPort // the advertised address of the node behind it
	excused bool           // it is this node, or has left cleanly
	err     error
}

func aboutKeys(err error) bool { return errors.Is(err, errOtherKeys) || errors.Is(err, keys.ErrNoKey) }

// keepJoined does what memberlist leaves to its caller: it never stops trying
// the Join list, and brings back members that were declared dead.
func (s *Store) keepJoined() {
	for {
		var attempts sync.WaitGroup
		for addr, sd := range s.resolveSeeds() {
			attempts.Go(func() { s.trySeed(addr, sd) })
		}
		for _, addr := range s.estranged() {
			attempts.Go(func() { s.exchangeMembers(addr) })
		}
		attempts.Wait()
		s.mu.Lock()
		s.tried = true
		s.mu.Unlock()
		s.news.raise()
		s.forgetSilent()
		if !sleep(s.active, joinInterval, nil) {
			return
		}
	}
}

// resolveSeeds renews s.seeds, and returns those that this node is not linked to.
func (s *Store) resolveSeeds() map[netip.AddrPort]*seed {
	seeds := map[string]*seed{}
	for _, name := range s.config.Join {
		host, port, _ := splitAddr(name) // New has checked it
		ips, err := resolve(s.active, host, s.addr.Addr().Is4())
		if err != nil {
			seeds[name] = &seed{err: err}
		}
		for _, ip := range ips[:min(len(ips), maxPeers)] {
			if addr := netip.AddrPortFrom(ip, port); len(seeds) < maxPeers {
				seeds[addr.String()] = &seed{node: addr, excused: addr == s.addr}
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	due := map[netip.AddrPort]*seed{}
	for name, sd := range seeds {
		addr := sd.node
		if !addr.IsValid() {
			continue
		}
		if old := s.seeds[name]; old != nil {
			sd, seeds[name] = old, old
		}
		if p := s.peers[sd.node]; p != nil && p.link != nil {
			sd.err = nil
		} else if addr != s.addr { // one that led back here may be a balancer's, and lead elsewhere next
			due[addr] = sd
		}
	}
	s.seeds = seeds
	return due
}

func (s *Store) trySeed(addr netip.AddrPort, sd *seed) {
	c, err := s.dial(s.active, addr, purposeGreet)
	s.mu.Lock()
	if sd.err = err; err == nil {
		sd.node, sd.excused = c.hello.addr, sd.excused && sd.node != s.addr
	} else if errors.Is(err, errSelf) {
		sd.node, sd.excused = s.addr, true
	} else if errors.Is(err, errOtherKeys) {
		sd.excused = false // it is back
	}
	s.mu.Unlock()
	if err == nil {
		c.release()
		s.greeted(c.hello)
		s.exchangeMembers(addr)
	} else if errors.Is(err, errOtherKeys) {
		s.limited.Log(slog.LevelError, "gossip: cannot join a node", slog.Any("peer", addr), slog.Any("error", err))
	}
}

// estranged returns the peers that answer although memberlist has given them up.
func (s *Store) estranged() (addrs []netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for addr, p := range s.peers {
		if p.link != nil && !s.members[addr] {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func (s *Store) exchangeMembers(addr netip.AddrPort) {
	_, _ = s.list.Join([]string{addr.String()}) // it logs a failure, and the next pass tries again
}
