package traffic

import (
	"context"
	"encoding/json"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// A Process is a running application, as its parent sees it.
type Process struct {
	*proc.Process
	orderFile string
	ready     chan struct{}
	halts     chan bank.HaltPoint
	recorded  chan struct{}
	commits   atomic.Int64
}

// Start runs the job as `pcnode chaos app`, with the spec's binary, environment
// and stderr, and follows its history into log.
func Start(spec proc.Spec, job Job, log *history.Log) (*Process, error) {
	arg, err := json.Marshal(job)
	if err != nil {
		return nil, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer w.Close()
	p := &Process{orderFile: job.OrderFile, ready: make(chan struct{}), halts: make(chan bank.HaltPoint, 1), recorded: make(chan struct{})}
	spec.Args, spec.Output = []string{"chaos", "app", string(arg)}, w
	if p.Process, err = proc.Start(spec); err != nil {
		r.Close()
		return nil, err
	}
	go func() {
		defer close(p.recorded)
		defer r.Close()
		log.Follow(r, p.see)
	}()
	return p, nil
}

func (p *Process) see(e history.Entry) {
	switch e.Kind {
	case history.Ready:
		close(p.ready)
	case history.Committed:
		p.commits.Add(1)
	case history.Halted:
		select {
		case p.halts <- bank.HaltPoint(e.Note):
		default:
		}
	default:
	}
}

// Commits returns how many commits the process has reported.
func (p *Process) Commits() int64 { return p.commits.Load() }

// Recorded is closed once the process has ended and all of its history is in the log.
func (p *Process) Recorded() <-chan struct{} { return p.recorded }

// Halt has one transfer wait at the halt point until the process is killed or thawed,
// while the others go on. It reports whether one got there before ctx ended.
func (p *Process) Halt(ctx context.Context, point bank.HaltPoint) bool {
	select {
	case <-p.ready:
	case <-ctx.Done():
		return false
	}
	select {
	case <-p.halts: // came too late for an earlier call
	default:
	}
	if os.WriteFile(p.orderFile, []byte(point), 0o600) != nil {
		return false
	}
	p.Signal(syscall.SIGUSR1)
	select {
	case reached := <-p.halts:
		return reached == point
	case <-ctx.Done():
		return false
	}
}
