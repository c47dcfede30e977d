package testproc

import (
	"os"
	"os/exec"
	"syscall"
)

// isolate gives cmd its own process group, and ends it if the test binary dies.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}

// killGroup ends whatever is left of the group that leader started.
func killGroup(leader *os.Process) { _ = syscall.Kill(-leader.Pid, syscall.SIGKILL) }
