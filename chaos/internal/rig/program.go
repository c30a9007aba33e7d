package rig

import (
	"context"
	"errors"
	"os/exec"
	"sync/atomic"
	"syscall"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/chaos/internal/traffic"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// A Member is a node, an application or a built-in resource: one process after
// another, each of which must last until it is told to end. It is for one
// goroutine at a time.
type Member struct {
	Name string

	rig    *Rig
	launch func(ctx context.Context, args []string) (*proc.Process, error)
	life   *life
}

// An App is a Member that makes transfers.
type App struct {
	Member
	Traffic *traffic.Process // the latest
}

// A life is one process of a member.
type life struct {
	*proc.Process
	doomed  atomic.Bool // SIGKILL is expected
	retired atomic.Bool // whoever is stopping it judges how it ends
}

// Start kills the member's process if it has one, and starts another. A member
// that does not start is a violation.
func (m *Member) Start(ctx context.Context) { m.start(ctx, nil) }

// Arm is Start for a node that is to kill itself at a crash point.
func (m *Member) Arm(ctx context.Context, point string) { m.start(ctx, []string{"--crash-at", point}) }

func (m *Member) start(ctx context.Context, crashArgs []string) {
	if Kill(m); ctx.Err() != nil {
		return
	}
	bounded, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	p, err := m.launch(bounded, crashArgs)
	if err != nil && ctx.Err() == nil {
		m.rig.violate(audit.Process, "%s did not start: %v", m.Name, err)
	}
	if p != nil && (m.life == nil || p != m.life.Process) {
		m.adopt(p, crashArgs != nil)
	}
}

func (m *Member) adopt(p *proc.Process, doomed bool) {
	l := &life{Process: p}
	l.doomed.Store(doomed)
	m.life = l
	m.rig.watching.Go(func() {
		err := l.Wait()
		if asked := l.retired.Load() || l.doomed.Load() && endedBy(err, syscall.SIGKILL); !asked {
			m.rig.violate(audit.Process, "%s ended though no fault asked for it (%s); see %s.log", m.Name, describe(err), m.Name)
		}
	})
}

func endedBy(err error, signal syscall.Signal) bool {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return false
	}
	status, ok := exit.Sys().(syscall.WaitStatus)
	return ok && status.Signaled() && status.Signal() == signal
}

func describe(exit error) string {
	if exit == nil {
		return "exit status 0"
	}
	return exit.Error()
}

// Running reports whether the member has a process.
func (m *Member) Running() bool { return m.life != nil && !m.life.Exited() }

// Killed reports whether SIGKILL has ended the member's latest process.
func (m *Member) Killed() bool {
	return m.life != nil && m.life.Exited() && endedBy(m.life.Wait(), syscall.SIGKILL)
}

// Process returns the member's latest process.
func (m *Member) Process() *proc.Process { return m.life.Process }

// Kill kills the members at one moment, and reports whether all were running.
func Kill(members ...*Member) (all bool) {
	var dying []*life
	for _, m := range members {
		if m.Running() {
			m.life.doomed.Store(true)
			m.life.Signal(syscall.SIGKILL)
			dying = append(dying, m.life)
		}
	}
	for _, l := range dying {
		<-l.Done()
	}
	return len(dying) == len(members)
}
