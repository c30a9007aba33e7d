package proc

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stopDelay bounds the wait for a child that is stuck in a system call.
const stopDelay = 5 * time.Second

func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

func (p *Process) awaitStop() {
	for deadline := time.Now().Add(stopDelay); p.Frozen() && !p.Exited() && time.Now().Before(deadline); {
		var info unix.Siginfo
		if unix.Waitid(unix.P_PID, p.pid, &info, unix.WSTOPPED|unix.WNOHANG|unix.WNOWAIT, nil) == nil && info.Signo != 0 {
			return
		}
		time.Sleep(100 * time.Microsecond)
	}
}
