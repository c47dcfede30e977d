package gossip

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"
)

// A link is a lasting connection that carries, in order, all that one node
// publishes. So a heartbeat on an unbroken link proves that nothing was missed,
// without a look at either set.

const (
	linkTimeout = 5 * time.Second
	minRedial   = 30 * time.Millisecond
	maxQueued   = 1 << 20 // bytes that wait for one link
)

// enqueue reports whether there was room. The caller holds Store.mu.
func (p *peer) enqueue(frame []byte) bool {
	if p.queued+len(frame) > maxQueued {
		return false
	}
	p.queue, p.queued = append(p.queue, frame), p.queued+len(frame)
	if p.link != nil {
		p.wake.raise()
	}
	return true
}

// keepLink dials p until it is forgotten or this node leaves.
func (s *Store) keepLink(p *peer) {
	for delay := minRedial; ; delay = min(2*delay, joinInterval) {
		c, err := s.dial(p.known, p.addr, purposeLink)
		if err == nil {
			delay, err = minRedial, s.runLink(c, p)
		}
		s.mu.Lock()
		// The queue can go: the peer syncs whenever a link begins.
		p.link, p.err, p.queue, p.queued = nil, err, nil, 0
		s.mu.Unlock()
		// A hello from the peer cuts the wait short, but never to nothing.
		if !sleep(s.staying, minRedial, nil) || !sleep(s.staying, delay-minRedial, p.wake) || p.known.Err() != nil {
			return
		}
	}
}

func (s *Store) runLink(c *conn, p *peer) error {
	defer c.release()
	if c.hello.addr != p.addr {
		return fmt.Errorf("the node there advertises %s", c.hello.addr)
	}
	c.timeout = linkTimeout
	link, cut := context.WithCancelCause(p.known)
	defer cut(nil)
	s.mu.Lock()
	if s.hasDeparted(c.hello) {
		s.mu.Unlock()
		return errBye
	}
	p.link, p.err = link, nil
	s.noteAnswer(p, c.hello)
	s.mu.Unlock()
	s.news.raise()

	s.tasks.Go(func() {
		cut(s.readReplies(c, p))
		c.release()
	})
	if err := s.writeLink(link, c, p); err != nil {
		cut(err)
	}
	<-link.Done() // after a goodbye, the peer hangs up once it has read everything
	return context.Cause(link)
}

func (s *Store) writeLink(link context.Context, c *conn, p *peer) error {
	var last message
	for due := time.Now(); link.Err() == nil; {
		leaving := errors.Is(s.staying.Err(), context.Canceled)
		s.mu.Lock()
		frames, beat := p.queue, s.status(kindBeat)
		if p.gap {
			beat.flag = flagGap
		}
		p.queue, p.queued, p.gap = nil, 0, false
		s.mu.Unlock()

		if beat.flag == flagGap || beat.state != last.state || !time.Now().Before(due) {
			frames, last, due = append(frames, beat.frame()), beat, time.Now().Add(tick)
		}
		if leaving {
			frames = append(frames, message{kind: kindBye}.frame())
		}
		for _, frame := range frames {
			if err := c.sendFrame(frame); err != nil {
				return err
			}
		}
		if leaving {
			return nil
		}
		sleep(s.staying, time.Until(due), p.wake)
	}
	return context.Cause(link)
}

func (s *Store) readReplies(c *conn, p *peer) error {
	for {
		m, err := c.receive()
		if err != nil {
			return err
		}
		if m.kind != kindAck && m.kind != kindBeat {
			return errMalformed
		}
		s.mu.Lock()
		if m.kind == kindAck {
			s.acks[m.number].raise()
		} else {
			s.noteAnswer(p, m)
		}
		s.mu.Unlock()
	}
}

var errBye = errors.New("the peer has left")

// serveLink reads the link from p until it ends.
func (s *Store) serveLink(c *conn, p *peer) (err error) {
	defer c.closeWith(p.known)()
	c.timeout = linkTimeout
	s.mu.Lock()
	if p.incoming != nil {
		p.incoming.release()
	}
	p.incoming = c
	p.gaps++
	s.mu.Unlock()
	s.news.raise()

	for err == nil {
		var m message
		if m, err = c.receive(); err == nil {
			err = s.handle(c, p, m)
		}
	}
	s.linkEnded(c, p, err)
	return err
}

func (s *Store) handle(c *conn, p *peer, m message) error {
	switch m.kind {
	case kindPacket:
		s.transport.deliver(m.packet, p.addr)
		return nil
	case kindRecords:
		f := s.borrowFollower()
		if f == nil {
			return nil // no acknowledgement: nothing here holds them
		}
		f.replica.Add(m.records)
		f.users.Done()
		return c.send(message{kind: kindAck, number: m.number})
	case kindBeat:
		s.mu.Lock()
		s.note(p, m)
		p.heard = time.Now()
		if m.flag == flagGap {
			p.gaps++
			s.news.raise()
		}
		reply := s.status(kindBeat)
		s.mu.Unlock()
		return c.send(reply)
	case kindBye:
		return errBye
	default:
		return errMalformed
	}
}

func (s *Store) linkEnded(c *conn, p *peer, cause error) {
	s.mu.Lock()
	if p.incoming != c || s.active.Err() != nil {
		s.mu.Unlock()
		return
	}
	p.incoming, p.heard = nil, time.Time{}
	left := errors.Is(cause, errBye)
	if left {
		s.remove(p)
		s.noteDeparture(c.hello)
		for _, e := range s.join {
			for _, sd := range e.seeds {
				sd.excused = sd.excused || sd.node == p.addr
			}
		}
	}
	if !left || p.behind() {
		// What it published last may have reached only one of the others.
		s.distrustAll()
	}
	s.mu.Unlock()
	if left {
		s.config.Logger.Info("gossip: a peer has left", slog.Any("peer", p.addr))
	} else {
		s.limited.Log(slog.LevelWarn, "gossip: lost the link from a peer", slog.Any("peer", p.addr), slog.Any("error", cause))
	}
}

// distrustAll calls for a sync from every peer. The caller holds s.mu.
func (s *Store) distrustAll() {
	for _, p := range s.peers {
		p.gaps++
	}
	s.news.raise()
}
