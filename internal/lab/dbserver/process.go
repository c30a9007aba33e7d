package dbserver

import (
	"fmt"
	"io"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stopTimeout is well above the 5 s after which PostgreSQL kills backends that
// ignore an immediate shutdown.
const stopTimeout = 30 * time.Second

// janitorScript reads the id of the running process group, or an empty line when
// there is none. Its input ends when this process closes it or dies.
const janitorScript = `
while read -r line; do group=$line; done
if [ -n "$group" ] && kill -s "$2" -- "-$group"; then
	kill -s CONT -- "-$group"
	tries=0
	while [ $tries -lt 60 ] && kill -s 0 "$group"; do tries=$((tries + 1)); sleep 0.1; done
fi
rm -rf -- "$1"`

// A janitor is a shell that outlives this process just long enough to stop the
// server and remove its directory, also after SIGKILL.
type janitor struct {
	cmd   *exec.Cmd
	input io.WriteCloser
}

func startJanitor(dir string, crash syscall.Signal) (*janitor, error) {
	cmd := exec.Command("/bin/sh", "-c", janitorScript, "dbserver-janitor", dir, strings.TrimPrefix(unix.SignalName(crash), "SIG"))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &janitor{cmd: cmd, input: input}, nil
}

// dismiss has the janitor clean up, and waits for it.
func (j *janitor) dismiss() {
	_ = j.input.Close()
	_ = j.cmd.Wait()
}

// A process is one of a server's programs, as the leader of a process group.
type process struct {
	pid    int
	exited chan struct{}
	err    error // set before exited is closed
}

// start runs cmd under the janitor's watch. Only one may run at a time.
func (j *janitor) start(cmd *exec.Cmd) (*process, error) {
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{pid: cmd.Process.Pid, exited: make(chan struct{})}
	// Should the janitor have been killed, Close still cleans up.
	_, _ = fmt.Fprintln(j.input, p.pid)
	go func() {
		p.err = cmd.Wait()
		_, _ = fmt.Fprintln(j.input)
		close(p.exited)
	}()
	return p, nil
}

func (p *process) quit(crash syscall.Signal) error {
	select {
	case <-p.exited:
		return nil
	default:
	}
	_ = syscall.Kill(-p.pid, crash)
	_ = syscall.Kill(-p.pid, syscall.SIGCONT)
	select {
	case <-p.exited:
		return nil
	case <-time.After(stopTimeout):
		_ = syscall.Kill(-p.pid, syscall.SIGKILL)
		<-p.exited
		return fmt.Errorf("the server did not stop within %v, and was killed", stopTimeout)
	}
}
