package gossip

import (
	"log"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	// probeInterval is short because Close has to wait out a probe. A false
	// verdict costs little: links carry on whatever memberlist thinks.
	probeInterval = 250 * time.Millisecond
	leaveTimeout  = 120 * time.Millisecond
)

func (s *Store) startMemberlist() (err error) {
	s.transport = &transport{s: s, packets: make(chan *memberlist.Packet, 256), streams: make(chan net.Conn), down: make(chan struct{})}
	c := memberlist.DefaultLANConfig()
	c.Name = s.addr.String()
	c.Transport, c.Events, c.Logger = s.transport, memberEvents{s}, log.New(memberLog{s}, "", 0)
	c.ProbeInterval, c.ProbeTimeout, c.AwarenessMaxMultiplier = probeInterval, probeInterval/2, 1
	c.SuspicionMult, c.SuspicionMaxTimeoutMult = 12, 2 // dead after about 3 s
	c.GossipInterval, c.PushPullInterval, c.TCPTimeout = 50*time.Millisecond, 10*time.Second, dialTimeout
	c.DisableTcpPings, c.EnableCompression = true, false
	s.list, err = memberlist.Create(c)
	return err
}

// A transport carries memberlist's packets over the links, and its streams over
// secured connections, so memberlist never sees a stranger's bytes.
type transport struct {
	s       *Store
	packets chan *memberlist.Packet
	streams chan net.Conn
	down    chan struct{}

	mu       sync.Mutex
	lastSent time.Time
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return t.s.addr.Addr().AsSlice(), int(t.s.addr.Port()), nil
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }

// WriteTo drops a packet that it cannot send, as UDP would.
func (t *transport) WriteTo(b []byte, addr string) (time.Time, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	select {
	case <-t.down:
		return time.Time{}, errClosed
	default:
		t.lastSent = time.Now()
	}
	to, err := netip.ParseAddrPort(addr)
	t.s.mu.Lock()
	defer t.s.mu.Unlock()
	if p := t.s.peers[to]; p != nil {
		p.enqueue(message{kind: kindPacket, packet: b}.frame())
	}
	return t.lastSent, err
}

func (t *transport) DialTimeout(addr string, _ time.Duration) (net.Conn, error) {
	to, err := netip.ParseAddrPort(addr)
	if err != nil {
		return nil, err
	}
	c, err := t.s.dial(t.s.active, to, purposeMembers)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (t *transport) WriteToAddress(b []byte, to memberlist.Address) (time.Time, error) {
	return t.WriteTo(b, to.Addr)
}

func (t *transport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return t.DialTimeout(to.Addr, timeout)
}

func (t *transport) Shutdown() error {
	close(t.down)
	return nil
}

func (t *transport) deliver(packet []byte, from netip.AddrPort) {
	select {
	case t.packets <- &memberlist.Packet{Buf: packet, From: net.TCPAddrFromAddrPort(from), Timestamp: time.Now()}:
	default:
	}
}

func (t *transport) handOver(c *conn) {
	select {
	case t.streams <- c:
	case <-t.down:
		c.release()
	}
}

// outwaitProbe lets an unanswered probe time out. memberlist's Shutdown neither
// ends its goroutine nor waits for it.
func (t *transport) outwaitProbe() {
	t.mu.Lock()
	end := t.lastSent.Add(probeInterval + 10*time.Millisecond)
	t.mu.Unlock()
	time.Sleep(time.Until(end))
}

type memberEvents struct{ s *Store }

func (e memberEvents) NotifyJoin(n *memberlist.Node)  { e.note(n, true) }
func (e memberEvents) NotifyLeave(n *memberlist.Node) { e.note(n, false) }
func (e memberEvents) NotifyUpdate(*memberlist.Node)  {}

func (e memberEvents) note(n *memberlist.Node, alive bool) {
	addr, err := netip.ParseAddrPort(n.Name)
	if err != nil || addr == e.s.addr {
		return
	}
	e.s.mu.Lock()
	defer e.s.mu.Unlock()
	if !alive {
		delete(e.s.members, addr)
	} else if e.s.meet(addr) != nil {
		e.s.members[addr] = true
	}
}

// memberLog passes memberlist's lines to slog, with one rate limit per level.
type memberLog struct{ s *Store }

func (l memberLog) Write(b []byte) (int, error) {
	tag, line, _ := strings.Cut(strings.TrimSpace(string(b)), " ")
	level := slog.LevelWarn
	switch {
	case tag == "[DEBUG]" || strings.Contains(line, "without encryption"): // it cannot see the TLS
		level = slog.LevelDebug
	case tag == "[INFO]":
		level = slog.LevelInfo
	}
	if l.s.active.Err() == nil {
		l.s.limited.Lazy(level, "memberlist "+level.String(), "gossip: memberlist", func() []slog.Attr {
			return []slog.Attr{slog.String("line", strings.TrimPrefix(line, "memberlist: "))}
		})
	}
	return len(b), nil
}
