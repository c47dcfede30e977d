package testproc

import (
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
)

// Tests get the portCount ports from firstPort on, and the next portCount are
// their locks. All are below 32768, where Linux, macOS and Windows pick none by
// default for an outgoing connection or a listener on port 0.
const (
	firstPort = 20000
	portCount = 5000
)

// portsTried makes a process go through the whole range before it repeats a port.
var portsTried atomic.Int64

// FreeAddr returns a loopback address that nothing listens on, by TCP or UDP.
// Until the test ends, no other call returns it, in this process or another. So
// a server may start late or restart, and without one connections are refused.
func FreeAddr(t testing.TB) string {
	t.Helper()
	// Processes start far apart, so that one seldom gets a port that another has just left.
	start := int64(os.Getpid()) * 613
	var err error
	for range portCount {
		port := firstPort + int((start+portsTried.Add(1))%portCount)
		var lock io.Closer
		lock, err = reserve(port)
		if err == nil {
			t.Cleanup(func() { _ = lock.Close() })
			return loopback(port)
		}
	}
	t.Fatalf("no free loopback port from %d to %d: %v", firstPort, firstPort+portCount-1, err)
	return ""
}

// reserve locks an unused port. The lock is a socket, so that it ends with its
// process, and it is on another port, because gossip needs both TCP and UDP.
func reserve(port int) (io.Closer, error) {
	lock, err := net.ListenPacket("udp", loopback(port+portCount))
	if err != nil {
		return nil, err
	}
	// Only the lock's holder may probe: a probe takes the port for a moment.
	err = probe(loopback(port))
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// probe fails if a program that knows nothing of the locks uses addr.
func probe(addr string) error {
	// A child forked now would keep these sockets open until its exec. On some
	// other systems package net takes this lock itself.
	if runtime.GOOS == "linux" {
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	udp, err := net.ListenPacket("udp", addr)
	if err != nil {
		return errors.Join(err, tcp.Close())
	}
	return errors.Join(tcp.Close(), udp.Close())
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
