package main

import (
	"net"
	"os/exec"
	"time"
)

func freeAddress() (address, port string) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	address = l.Addr().String()
	check(l.Close())
	_, port, _ = net.SplitHostPort(address)
	return address, port
}

// startServer runs a program, and waits until it listens.
func startServer(address, program string, args ...string) (stop func()) {
	cmd := exec.Command(program, args...)
	check(cmd.Start())
	stop = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	for range 500 {
		if conn, err := net.Dial("tcp", address); err == nil {
			_ = conn.Close()
			return stop
		}
		time.Sleep(20 * time.Millisecond)
	}
	stop()
	failf("%s did not start listening", program)
	return nil
}

func output(program string, args ...string) string {
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		failf("%s: %w\n%s", program, err, out)
	}
	return string(out)
}
