package rig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	pollInterval = 20 * time.Millisecond
	// stopGrace is far above what a transfer can take with all of its timeouts.
	stopGrace   = 30 * time.Second
	readTimeout = 5 * time.Minute
)

// ErrNoTraffic means that an application is running but commits nothing. The history says why.
var ErrNoTraffic = errors.New("commits nothing")

// poll calls try until it succeeds. If ctx ends first, it returns the last error
// that was not due to that.
func poll(ctx context.Context, try func() error) error {
	var last error
	for {
		err := try()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if wait.Sleep(ctx, pollInterval) != nil {
			return last
		}
	}
}

// awaitCommits waits until each application has reported one more commit.
func (r *Rig) awaitCommits(ctx context.Context) error {
	var before [Apps]int64
	for i, app := range r.Apps {
		before[i] = app.Traffic.Commits()
	}
	for i, app := range r.Apps {
		if err := poll(ctx, func() error {
			if app.Running() && app.Traffic.Commits() == before[i] {
				return fmt.Errorf("%s %w", app.Name, ErrNoTraffic)
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// AwaitLoad reports whether that many more transfers commit before ctx ends.
func (r *Rig) AwaitLoad(ctx context.Context, commits int) bool {
	wanted := r.opts.History.Reported().Committed + commits
	return poll(ctx, func() error {
		if r.opts.History.Reported().Committed < wanted {
			return ErrNoTraffic
		}
		return nil
	}) == nil
}

// Settle waits until the run is quiet, and returns what the resources then hold. Call it
// when the faults have ended. The cluster has the timeout to commit again. The
// applications are then stopped, and it has the timeout once more to finish what is
// left. Missing either is a violation.
func (r *Rig) Settle(ctx context.Context, timeout time.Duration) (audit.Books, error) {
	for _, p := range r.programs() {
		if !p.Running() {
			p.Start(ctx)
		}
	}
	for _, db := range r.Replicated {
		db.retiring.Wait() // an old primary that is still there is a fault too
	}
	within := func(await func(context.Context) error) {
		bounded, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		if err := await(bounded); err != nil && ctx.Err() == nil {
			r.violate(audit.Liveness, "with no fault for %v, %v", timeout, err)
		}
	}
	within(r.awaitCommits)
	r.stopApps(ctx)
	within(func(ctx context.Context) error { return poll(ctx, func() error { return r.finished(ctx) }) })

	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return audit.Read(ctx, r.ledgers, r.tag)
}

func (r *Rig) stopApps(ctx context.Context) {
	var stopping sync.WaitGroup
	for _, app := range r.Apps {
		if !app.Running() {
			continue
		}
		stopping.Go(func() {
			app.current.stopRequested.Store(true)
			defer context.AfterFunc(ctx, app.current.Kill)()
			// An application that has only just started may not be handling SIGTERM yet.
			if err := app.current.Stop(stopGrace); err != nil && !endedBy(err, syscall.SIGTERM) && ctx.Err() == nil {
				r.violate(audit.Process, "%s did not stop cleanly (%v); see %s.log", app.Name, err, app.Name)
			}
		})
	}
	stopping.Wait()
}

// finished returns nil if the resources and the nodes agree that nothing is left.
func (r *Rig) finished(ctx context.Context) error {
	prepared, err := r.ledgers.Prepared(ctx)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(prepared, func(x wire.XID) bool { return x.Tx.Cluster == r.tag }) {
		return errors.New("branches are still prepared")
	}
	status := r.cluster.Status(ctx)
	if status.Up() < len(r.Nodes) || status.InDoubt > 0 {
		return fmt.Errorf("%d of %d nodes are up, and have %d transactions in doubt", status.Up(), len(r.Nodes), status.InDoubt)
	}
	return nil
}

func (r *Rig) programs() []*Program {
	programs := slices.Concat(r.BuiltIns, r.Nodes)
	for _, app := range r.Apps {
		programs = append(programs, &app.Program)
	}
	return programs
}

// Close ends every process, and leaves the user's databases as it found them.
func (r *Rig) Close() error {
	for _, app := range r.Apps {
		Kill(&app.Program)
	}
	for _, p := range slices.Concat(r.BuiltIns, r.Nodes) {
		if p.Running() {
			p.current.stopRequested.Store(true)
		}
	}
	if r.cluster != nil {
		if err := r.cluster.Close(); err != nil {
			r.violate(audit.Process, "a server did not stop cleanly: %v", err)
		}
	}
	r.watching.Wait()
	r.checkDamage()
	for _, link := range r.Links {
		link.Close()
	}
	var errs []error
	for _, db := range r.databases {
		errs = append(errs, db.remove(r.tag))
	}
	errs = append(errs, r.ledgers.Close())
	for _, db := range r.Replicated {
		errs = append(errs, db.close())
	}
	return errors.Join(errs...)
}
