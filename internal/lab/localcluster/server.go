package localcluster

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// stopGrace is how long a server has to stop before it is killed.
const stopGrace = 10 * time.Second

// A server is a pcnode command that can be restarted. It has at most one process at a time.
type server struct {
	opts *Options
	name string
	args []string

	mu      sync.Mutex
	process *proc.Process
	closed  bool
}

func (s *server) current() *proc.Process {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.process
}

func (s *server) logPath() string { return filepath.Join(s.opts.Dir, s.name+".log") }

// restart kills the process if there is one, and starts another.
func (s *server) restart(extra ...string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.New("the cluster is closed")
	}
	if s.process != nil {
		s.process.Kill()
	}
	spec := proc.Spec{Binary: s.opts.Binary, Args: slices.Concat(s.args, extra), Env: s.opts.Env, Withhold: s.opts.withhold}
	if s.opts.Output != nil {
		spec.Output = s.opts.Output(s.name)
	} else {
		log, err := os.OpenFile(s.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return err
		}
		defer log.Close()
		spec.Output = log
	}
	process, err := proc.Start(spec)
	if err != nil {
		return fmt.Errorf("start %s: %w", s.name, err)
	}
	s.process = process
	return nil
}

// close stops the process, and reports whether one that was running did so cleanly.
func (s *server) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	if s.process == nil || s.process.Exited() {
		return nil
	}
	if err := s.process.Stop(stopGrace); err != nil && !signalled(err) {
		return s.exitError(err)
	}
	return nil
}

// exitError adds the log's last line, which usually gives the cause.
func (s *server) exitError(err error) error {
	if log, readErr := os.ReadFile(s.logPath()); readErr == nil && s.opts.Output == nil {
		log = bytes.TrimSpace(log)
		return fmt.Errorf("%s: %w; its log ends: %s", s.name, err, log[bytes.LastIndexByte(log, '\n')+1:])
	}
	return fmt.Errorf("%s: %w", s.name, err)
}

// signalled reports whether a process's error says that a signal ended it.
func signalled(err error) bool {
	var exit interface{ ExitCode() int }
	return errors.As(err, &exit) && exit.ExitCode() < 0
}
