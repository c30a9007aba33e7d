package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
)

// outage is how long the coordinator of two-phase commit stays down.
const outage = 2 * time.Second

// A TwoPhaseReport holds what the same kill did to plain two-phase commit.
type TwoPhaseReport struct {
	Transaction string `json:"transaction"`
	Outcome     string `json:"outcome"`
	// LocksHeldMs is the time from the kill until the end of the outage, when another
	// transaction was still waiting for the locks. Prepared counts the branches that held them.
	LocksHeldMs  float64 `json:"locks_held_ms"`
	Prepared     int     `json:"prepared"`
	LocksFreedMs float64 `json:"locks_freed_ms"`
}

// block repeats the crash with plain two-phase commit, on the same resources.
func (d *demo) block(ctx context.Context) (err error) {
	coordinator, err := d.cluster.StartCoordinator(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, coordinator.Close()) }()
	d.say("\nNow the same with plain two-phase commit, whose decisions one coordinator (pid %d) keeps.", coordinator.Process().Pid())
	teller, id, branches, err := d.haltAfterDecision(ctx, coordinator.Address)
	if err != nil {
		return err
	}
	defer teller.Kill()
	d.report.TwoPhase.Transaction = id
	d.say("An application (pid %d) is moving %d. It has voted, and %d prepared branches hold their locks.", teller.Pid(), atStake, branches)
	d.say("kill -9 %d %d    # the application and the coordinator", teller.Pid(), coordinator.Process().Pid())

	killed := time.Now()
	coordinator.Process().Kill()
	teller.Kill()
	granted := make(chan error, 1)
	go func() { granted <- d.ledgers.AwaitLocks(ctx, account) }()
	if err := d.awaitOutage(ctx, killed, granted); err != nil {
		return err
	}
	d.say("Restarting the coordinator, since nobody else knows the outcome.")
	if err := coordinator.Restart(ctx); err != nil {
		return err
	}
	if err := <-granted; err != nil {
		return err
	}
	d.report.TwoPhase.LocksFreedMs = milliseconds(time.Since(killed))
	return d.printRestart(ctx, coordinator, killed, branches)
}

// awaitOutage lets the outage pass, and fails if the locks are granted meanwhile.
func (d *demo) awaitOutage(ctx context.Context, killed time.Time, granted <-chan error) error {
	select {
	case err := <-granted:
		return errors.Join(errors.New("the wait for the locks ended while the coordinator was down"), err)
	case <-time.After(outage):
	}
	r := &d.report.TwoPhase
	r.LocksHeldMs = milliseconds(time.Since(killed))
	prepared, err := d.ledgers.Prepared(ctx)
	if err != nil {
		return err
	}
	r.Prepared = len(prepared)
	d.say("  +%4.0f ms  another transaction is still waiting for the locks, and %d branches are still prepared", r.LocksHeldMs, r.Prepared)
	return nil
}

func (d *demo) printRestart(ctx context.Context, coordinator *localcluster.Coordinator, killed time.Time, branches int) error {
	r := &d.report.TwoPhase
	events, err := awaitLogged(ctx, coordinator.Recoveries, r.Transaction, branches)
	if err != nil {
		return fmt.Errorf("the coordinator: %w", err)
	}
	for _, e := range events {
		r.Outcome = e.Outcome
		d.say("  +%4.0f ms  the coordinator %s the branch in %s", milliseconds(e.Time.Sub(killed)), e.Outcome, e.Resource)
	}
	if r.Outcome == "committed" {
		d.moved += atStake
	}
	d.say("With 2PC the locks were held for %.0f ms, until its coordinator was back. With Paxos Commit it was %.0f ms.\n",
		r.LocksFreedMs, d.report.LocksFreedMs)
	return nil
}
