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

// A Program is a node, an application or a built-in resource, across its restarts.
// It is a violation if one of its processes ends without being told to. A Program
// is for one goroutine at a time.
type Program struct {
	Name string

	rig     *Rig
	launch  func(ctx context.Context, args []string) (*proc.Process, error)
	current *incarnation
}

// An App is a Program that makes transfers.
type App struct {
	Program
	Traffic *traffic.Process // its latest process
}

// An incarnation is one process of a Program.
type incarnation struct {
	*proc.Process
	killExpected  atomic.Bool // a fault kills it, or has armed it to kill itself
	stopRequested atomic.Bool // whoever is stopping it judges how it ends
}

// Start kills the program's process if it has one, and starts another. A program
// that does not start is a violation.
func (p *Program) Start(ctx context.Context) { p.start(ctx, nil) }

// Arm is Start for a node that is to kill itself at a crash point.
func (p *Program) Arm(ctx context.Context, point string) { p.start(ctx, []string{"--crash-at", point}) }

func (p *Program) start(ctx context.Context, crashArgs []string) {
	Kill(p)
	if ctx.Err() != nil {
		return
	}
	bounded, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	process, err := p.launch(bounded, crashArgs)
	if err != nil && ctx.Err() == nil {
		p.rig.violate(audit.Process, "%s did not start: %v", p.Name, err)
	}
	// A launch that failed may return the previous process, which is watched already.
	if process != nil && (p.current == nil || process != p.current.Process) {
		p.watch(process, crashArgs != nil)
	}
}

// watch makes process the current one, and reports a violation if it ends unasked.
func (p *Program) watch(process *proc.Process, killExpected bool) {
	inc := &incarnation{Process: process}
	inc.killExpected.Store(killExpected)
	p.current = inc
	p.rig.watching.Go(func() {
		err := inc.Wait()
		killedByFault := inc.killExpected.Load() && endedBy(err, syscall.SIGKILL)
		if !inc.stopRequested.Load() && !killedByFault {
			p.rig.violate(audit.Process, "%s ended though no fault asked for it (%s); see %s.log", p.Name, describe(err), p.Name)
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

// Running reports whether the program has a process.
func (p *Program) Running() bool { return p.current != nil && !p.current.Exited() }

// Killed reports whether SIGKILL has ended the program's latest process.
func (p *Program) Killed() bool {
	return p.current != nil && p.current.Exited() && endedBy(p.current.Wait(), syscall.SIGKILL)
}

// Process returns the program's latest process.
func (p *Program) Process() *proc.Process { return p.current.Process }

// Kill kills the programs at one moment, and reports whether all were running.
func Kill(programs ...*Program) (all bool) {
	var dying []*incarnation
	for _, p := range programs {
		if p.Running() {
			p.current.killExpected.Store(true)
			p.current.Signal(syscall.SIGKILL)
			dying = append(dying, p.current)
		}
	}
	for _, inc := range dying {
		<-inc.Done()
	}
	return len(dying) == len(programs)
}
