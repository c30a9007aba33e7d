package dbserver

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// Freeze stops every process of the server, as if its machine hung. Connections
// stay open and get no answer. Thaw, Crash, Restart and Close all end that.
func (s *Server) Freeze() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.running == nil {
		return fmt.Errorf("the %s server is down", s.spec.Name)
	}
	// The parent stops first, so that it starts no more children. A signal to the
	// group would miss PostgreSQL's, each of which leads a group of its own.
	parent := s.running.pid
	signalAll([]int{parent}, syscall.SIGSTOP)
	children, err := childrenOf(parent)
	signalAll(children, syscall.SIGSTOP)
	s.frozen = slices.Concat(children, []int{parent})
	return err
}

// Thaw lets a frozen server go on.
func (s *Server) Thaw() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.thaw()
}

func (s *Server) thaw() {
	signalAll(s.frozen, syscall.SIGCONT)
	s.frozen = nil
}

func signalAll(pids []int, signal syscall.Signal) {
	for _, pid := range pids {
		_ = syscall.Kill(pid, signal) // fails only if the process has exited
	}
}

// childrenOf reads /proc where there is one, since a small Linux image has no pgrep.
func childrenOf(parent int) ([]int, error) {
	stats, _ := filepath.Glob("/proc/[0-9]*/stat") // fails only for a malformed pattern
	if len(stats) == 0 {
		return pgrepChildren(parent)
	}
	var children []int
	for _, path := range stats {
		stat, _ := os.ReadFile(path) // empty if the process has exited
		// The state and the parent's id follow the program's name, which is in parentheses.
		fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
		if len(fields) < 2 || fields[1] != strconv.Itoa(parent) {
			continue
		}
		if pid, err := strconv.Atoi(filepath.Base(filepath.Dir(path))); err == nil {
			children = append(children, pid)
		}
	}
	return children, nil
}

func pgrepChildren(parent int) ([]int, error) {
	const noMatch = 1
	out, err := exec.Command("pgrep", "-P", strconv.Itoa(parent)).Output()
	var exit *exec.ExitError
	if errors.As(err, &exit) && exit.ExitCode() == noMatch {
		return nil, nil
	}
	var children []int
	for _, field := range strings.Fields(string(out)) {
		if pid, err := strconv.Atoi(field); err == nil {
			children = append(children, pid)
		}
	}
	return children, err
}
