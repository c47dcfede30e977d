package gossip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/reseal-go/reseal/store"
)

const (
	// settleTime lets memberlist name a loaded node before those that wait
	// conclude that there is none.
	settleTime  = 500 * time.Millisecond
	loadTimeout = 30 * time.Second
	// Routine syncs are scanShare scans apart, within these bounds.
	minRound, maxRound = time.Second, 30 * time.Second
	scanShare          = 100
)

var (
	errFollowed = errors.New("gossip: the store already has a follower: give each manager its own")
	errCutOff   = errors.New("gossip: in touch with no loaded peer")
)

// A follower is one call of Follow.
type follower struct {
	replica   store.Replica
	following context.Context
	users     sync.WaitGroup // other goroutines that use the replica

	loaded    bool // Store.mu guards it
	nextRound time.Time
}

// Follow keeps r in step with the cluster, as the package comment describes,
// until ctx is done or the store is closed. A store has one follower at a time.
func (s *Store) Follow(ctx context.Context, r store.Replica) error {
	following, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.active, cancel)()
	f := &follower{replica: r, following: following}
	if err := s.attach(f); err != nil {
		return err
	}
	defer func() {
		s.mu.Lock()
		s.follower = nil
		s.mu.Unlock()
		cancel()
		f.users.Wait()
	}()

	if err := s.load(f); err != nil {
		return err
	}
	if following.Err() == nil {
		s.mu.Lock()
		f.loaded = true
		for _, p := range s.peers {
			p.wake.raise()
		}
		s.mu.Unlock()
		r.Loaded()
		f.users.Go(func() { s.report(f) })
	}
	for following.Err() == nil {
		if p := s.nextSource(f); p != nil {
			s.syncFrom(p, f)
		} else {
			sleep(following, tick, s.news)
		}
	}
	return cmp.Or(ctx.Err(), errClosed)
}

func (s *Store) attach(f *follower) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.active.Err() != nil {
		return errClosed
	}
	if s.follower != nil {
		return errFollowed
	}
	s.follower = f
	s.distrustAll()
	return nil
}

// borrowFollower returns the follower, if any. Call Done on its users after use.
func (s *Store) borrowFollower() *follower {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.follower != nil {
		s.follower.users.Add(1)
	}
	return s.follower
}

func (s *Store) currentState() state {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state()
}

// state is what this node says of itself. The caller holds s.mu.
func (s *Store) state() state {
	switch {
	case s.follower == nil:
		return stateIdle
	case s.follower.loaded:
		return stateLoaded
	case !s.tried || s.anyPeer(func(p *peer) bool { return p.state == stateLoaded && s.alive(p) }):
		return stateLoading
	default:
		return stateWaiting
	}
}

// alive reports whether p is worth waiting for. The caller holds s.mu.
func (s *Store) alive(p *peer) bool {
	return p.reachable() || s.members[p.addr] || time.Since(p.contact) < dialTimeout
}

// load returns nil when the node may start, or the follower has stopped.
func (s *Store) load(f *follower) error {
	deadline := time.Now().Add(loadTimeout)
	for f.following.Err() == nil {
		if p := s.nextSource(f); p != nil && s.syncFrom(p, f) == stateLoaded {
			return nil
		}
		s.mu.Lock()
		awaited, missing := s.awaited(), s.missing()
		merged := s.anyPeer(func(p *peer) bool { return p.merged })
		s.mu.Unlock()
		switch {
		case awaited != nil && time.Now().After(deadline):
			return fmt.Errorf("gossip: no complete sync within %v: %w", loadTimeout, awaited)
		case awaited != nil:
			sleep(f.following, tick/5, s.news)
		case merged || missing == nil:
			return nil
		case aboutKeys(missing):
			return fmt.Errorf("gossip: cannot join %w", missing)
		default:
			f.replica.Failed(fmt.Errorf("%w: %w", errCutOff, missing))
			return nil
		}
	}
	return nil
}

// awaited says what a node that has found no loaded peer still waits for. The
// caller holds s.mu.
func (s *Store) awaited() error {
	for _, p := range s.peers {
		if s.alive(p) && p.state != stateIdle && (p.state != stateWaiting || !p.merged) {
			return fmt.Errorf("%s: %w", p.addr, cmp.Or(p.err, errors.New("it is still loading")))
		}
	}
	if !s.tried || time.Since(s.lastMet) < settleTime {
		return errors.New("nodes are still joining")
	}
	return nil
}

// nextSource returns a peer to sync from now, or nil.
func (s *Store) nextSource(f *follower) *peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	waiting, now := s.state() == stateWaiting, time.Now()
	var loaded []*peer
	for _, p := range s.peers {
		switch {
		case p.link == nil || now.Before(p.retry):
		case p.state == stateLoaded && (p.behind() || !f.loaded), p.state == stateWaiting && waiting && !p.merged:
			return p
		case p.state == stateLoaded:
			loaded = append(loaded, p)
		}
	}
	if len(loaded) == 0 || now.Before(f.nextRound) {
		return nil
	}
	return loaded[rand.IntN(len(loaded))]
}

// syncFrom returns the state that p was in, or stateLoading after a failure.
func (s *Store) syncFrom(p *peer, f *follower) state {
	s.mu.Lock()
	link, gaps := p.link, p.gaps
	s.mu.Unlock()
	if link == nil {
		return stateLoading
	}
	ctx, cancel := context.WithCancel(link)
	defer cancel()
	defer context.AfterFunc(f.following, cancel)()
	st, scan, err := s.pull(ctx, p.addr, f)

	s.mu.Lock()
	defer s.mu.Unlock()
	if p.link == link {
		p.err = err
	}
	if err != nil || st == stateLoading || st == stateIdle {
		p.retry = time.Now().Add(tick)
		return stateLoading
	}
	p.mended, p.merged = gaps, st == stateWaiting
	f.nextRound = time.Now().Add(min(max(scanShare*scan, minRound), maxRound))
	return st
}

// report calls Synced while it is true, and Failed for each second that it is not.
func (s *Store) report(f *follower) {
	for last := time.Now(); ; {
		if err := s.lag(); err == nil {
			f.replica.Synced()
			last = time.Now()
		} else if time.Since(last) >= time.Second {
			f.replica.Failed(err)
			last = time.Now()
		}
		if !sleep(f.following, tick, nil) {
			return
		}
	}
}

// lag says why this node may lack a record, or returns nil.
func (s *Store) lag() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.peers {
		if p.fresh() && p.behind() {
			return fmt.Errorf("gossip: catching up with %s: %w", p.addr, cmp.Or(p.err, errors.New("the sync is not finished")))
		}
	}
	if s.anyPeer((*peer).fresh) {
		return nil
	}
	if err := s.missing(); err != nil {
		return fmt.Errorf("%w: %w", errCutOff, err)
	}
	return nil
}
