package testproc

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

const (
	// Patience is how long to wait for something that must happen, on a loaded machine.
	Patience = time.Minute

	stopGrace = 5 * time.Second
	maxOutput = 64 << 10
)

// Command describes a program that stays in the foreground.
type Command struct {
	Path string
	Args []string
	Env  []string // added to the test's environment
	Dir  string
	Addr string // if set, starting waits until this TCP address accepts connections

	// Unprivileged runs the program as "nobody" if the test runs as root, on
	// Linux. [UnprivilegedDir] gives it a place to write.
	Unprivileged bool
}

// Process is a started Command, on Linux in a process group of its own. Call its
// methods from the test's goroutine.
type Process struct {
	t       testing.TB
	command Command
	log     string
	cmd     *exec.Cmd
	exited  chan struct{}
}

// Start runs c until the test ends, and logs its output if the test fails.
func Start(t testing.TB, c Command) *Process {
	t.Helper()
	p := &Process{t: t, command: c, log: filepath.Join(t.TempDir(), "output")}
	t.Cleanup(p.cleanUp)
	p.start()
	return p
}

func (p *Process) start() {
	p.t.Helper()
	// Unlike a pipe, a file lets Wait return while a grandchild holds it open.
	log, err := os.OpenFile(p.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		p.t.Fatal(err)
	}
	defer func() { _ = log.Close() }()
	cmd := exec.Command(p.command.Path, p.command.Args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.command.Dir, log, log
	cmd.Env = append(cmd.Environ(), p.command.Env...)
	isolate(cmd)
	if p.command.Unprivileged {
		dropRoot(cmd)
	}
	if err := cmd.Start(); err != nil {
		p.t.Fatal(err)
	}
	exited := make(chan struct{})
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // Process.Wait reports the status.
		killGroup(cmd.Process)
		close(exited)
	}()
	if p.command.Addr != "" {
		p.awaitPort()
	}
}

func (p *Process) awaitPort() {
	p.t.Helper()
	deadline := time.After(Patience)
	for {
		if conn, err := net.DialTimeout("tcp", p.command.Addr, time.Second); err == nil {
			_ = conn.Close()
			return
		}
		select {
		case <-p.exited:
			p.t.Fatalf("%s ended before it listened on %s: %v", p.command.Path, p.command.Addr, p.cmd.ProcessState)
		case <-deadline:
			p.t.Fatalf("%s did not listen on %s within %v", p.command.Path, p.command.Addr, Patience)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// Signal sends sig to the process alone.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatalf("signal %s: %v", p.command.Path, err)
	}
}

// Wait waits for the process to end and returns its exit code, or -1 if a
// signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("%s did not end within %v", p.command.Path, Patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Kill ends the process, its group and its children as kill -9 does, and waits
// for it.
func (p *Process) Kill() {
	p.t.Helper()
	killChildren(p.cmd.Process)
	_ = p.cmd.Process.Kill() // It may have ended already.
	p.Wait()
}

// Restart kills the process if it is running, and starts the command again.
func (p *Process) Restart() {
	p.t.Helper()
	p.Kill()
	p.start()
}

// Output returns the last 64 KiB of standard output and error, across restarts.
func (p *Process) Output() string {
	f, err := os.Open(p.log)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = f.Close() }()
	_, _ = f.Seek(-maxOutput, io.SeekEnd) // A shorter file is read from its start.
	out, err := io.ReadAll(io.LimitReader(f, maxOutput))
	if err != nil {
		return err.Error()
	}
	return string(out)
}

// cleanUp asks first, so that a server can end children that left its group.
func (p *Process) cleanUp() {
	if p.cmd == nil {
		return
	}
	if p.cmd.Process.Signal(syscall.SIGTERM) == nil {
		select {
		case <-p.exited:
		case <-time.After(stopGrace):
		}
	}
	p.Kill()
	if p.t.Failed() {
		p.t.Logf("output of %s %q:\n%s", p.command.Path, p.command.Args, p.Output())
	}
}
