package gossip

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/reseal-go/reseal/keys"
)

const dialTimeout = 3 * time.Second // to connect, shake hands and say hello

var errSelf = errors.New("the address is this node's own")

// A conn is a secured connection on which both sides have said hello.
type conn struct {
	net.Conn
	hello   message       // the other side's
	timeout time.Duration // for each message
	release func()
}

// Close sends nothing, so it cannot block. Every exchange ends in a message of
// its own.
func (c *conn) Close() error {
	c.release()
	return nil
}

// closeWith closes c when ctx is done, until the result is called.
func (c *conn) closeWith(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, c.release)
}

func (c *conn) send(m message) error { return c.sendFrame(m.frame()) }

func (c *conn) sendFrame(frame []byte) error {
	if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
		return err
	}
	_, err := c.Write(frame)
	return err
}

func (c *conn) receive() (message, error) {
	if err := c.SetReadDeadline(time.Now().Add(c.timeout)); err != nil {
		return message{}, err
	}
	return readMessage(c)
}

func (c *conn) expect(k kind) (message, error) {
	m, err := c.receive()
	if err == nil && m.kind != k {
		return message{}, errMalformed
	}
	return m, err
}

// dial connects to a node. The connection ends with ctx.
func (s *Store) dial(ctx context.Context, addr netip.AddrPort, purpose uint8) (*conn, error) {
	if _, err := s.config.Keys.Sealing(); err != nil {
		return nil, keys.ErrNoKey
	}
	timeout := dialTimeout + s.config.slack(addr)
	dialing, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	raw, err := s.config.dial(dialing, "tcp", addr.String())
	if err != nil {
		return nil, err
	}
	return s.open(ctx, raw, tls.Client, purpose, timeout)
}

// open secures raw and exchanges hellos, or closes it.
func (s *Store) open(ctx context.Context, raw net.Conn, side func(net.Conn, *tls.Config) *tls.Conn, purpose uint8, timeout time.Duration) (_ *conn, err error) {
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	c := &conn{timeout: timeout, release: func() { stop(); _ = raw.Close() }}
	defer func() {
		if err != nil {
			c.release()
		}
	}()
	if err := raw.SetDeadline(time.Now().Add(timeout)); err != nil {
		return nil, err
	}
	if c.Conn, err = s.credentials.secure(ctx, raw, side); err != nil {
		return nil, err
	}
	s.mu.Lock()
	hello := s.status(kindHello)
	s.mu.Unlock()
	hello.flag, hello.number, hello.addr = purpose, s.process, s.addr
	if err := c.send(hello); err != nil {
		return nil, err
	}
	if c.hello, err = c.expect(kindHello); err != nil {
		return nil, err
	}
	switch {
	case c.hello.number == s.process:
		return nil, errSelf
	case c.hello.addr == s.addr:
		return nil, fmt.Errorf("another node also advertises %s: give each its own Config.Advertise", s.addr)
	}
	return c, nil
}

func (s *Store) accept() {
	var pending handshakes
	for {
		raw, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.limited.Log(slog.LevelError, "gossip: cannot accept a connection", slog.Any("error", err))
			sleep(s.running, tick, nil)
			continue
		}
		from := raw.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()
		if !pending.begin(from) {
			s.limited.Log(slog.LevelWarn, "gossip: too many handshakes at once", slog.Any("from", raw.RemoteAddr()))
			_ = raw.Close()
			continue
		}
		s.tasks.Go(func() {
			c, err := s.open(s.running, raw, tls.Server, purposeGreet, dialTimeout+s.config.slack(netip.AddrPort{}))
			pending.end(from)
			if err == nil {
				s.serve(c)
			} else if !errors.Is(err, errSelf) && s.active.Err() == nil {
				s.limited.Log(slog.LevelWarn, "gossip: refused a connection", slog.Any("from", raw.RemoteAddr()), slog.Any("error", err))
			}
		})
	}
}

func (s *Store) serve(c *conn) {
	if c.hello.flag == purposeMembers {
		s.transport.handOver(c)
		return
	}
	defer c.release()
	var err error
	if c.hello.flag == purposeLeases { // no greeting: a late one would bring back a peer that has left
		err = s.serveLeases(c)
	} else if p := s.greeted(c.hello); p != nil && c.hello.flag == purposeLink {
		err = s.serveLink(c, p)
	} else if p != nil && c.hello.flag == purposeSync {
		err = s.serveSync(c)
	}
	if errors.Is(err, errMalformed) {
		s.limited.Log(slog.LevelWarn, "gossip: cannot understand a peer", slog.Any("peer", c.hello.addr), slog.Any("error", err))
	}
}
