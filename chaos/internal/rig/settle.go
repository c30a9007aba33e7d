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
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	pollInterval = 20 * time.Millisecond
	// stopGrace is far above what a transfer can take with all of its timeouts.
	stopGrace   = 30 * time.Second
	readTimeout = 5 * time.Minute
)

// ErrNoTraffic means that an application ran in vain. The history says why.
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
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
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

// Settle is for when the faults have ended. The cluster gets patience to commit
// again, and as much, once the applications have stopped, to finish what is left.
// Settle then returns what the resources hold.
func (r *Rig) Settle(ctx context.Context, patience time.Duration) (audit.Books, error) {
	for _, m := range r.members() {
		if !m.Running() {
			m.Start(ctx)
		}
	}
	for _, db := range r.Replicated {
		db.retiring.Wait() // an old primary that is still there is a fault too
	}
	within := func(wait func(context.Context) error) {
		bounded, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if err := wait(bounded); err != nil && ctx.Err() == nil {
			r.violate(audit.Liveness, "with no fault for %v, %v", patience, err)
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
			app.life.retired.Store(true)
			defer context.AfterFunc(ctx, app.life.Kill)()
			// One that has only just started may not be handling SIGTERM yet.
			if err := app.life.Stop(stopGrace); err != nil && !endedBy(err, syscall.SIGTERM) && ctx.Err() == nil {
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

func (r *Rig) members() []*Member {
	members := slices.Concat(r.Stores, r.Nodes)
	for _, app := range r.Apps {
		members = append(members, &app.Member)
	}
	return members
}

// Close ends every process, and leaves the user's databases as it found them.
func (r *Rig) Close() error {
	for _, app := range r.Apps {
		Kill(&app.Member)
	}
	for _, m := range slices.Concat(r.Stores, r.Nodes) {
		if m.Running() {
			m.life.retired.Store(true)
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

// Sleep waits for d, and reports false if ctx has ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
