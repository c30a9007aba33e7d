package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/bank"
	"github.com/paxoscommit/paxoscommit/internal/localcluster"
)

const atStake = 250

// crash kills a coordinator at the worst moment for two-phase commit: the outcome
// is decided, both branches hold their locks, and neither has been told.
func (d *demo) crash(ctx context.Context) error {
	teller, err := bank.StartTeller(d.binary, bank.Transfer{
		Config: d.cluster.ClientConfig(), Account: account, Amount: atStake, Timeout: time.Minute, HaltAt: []bank.Step{bank.AfterDecision},
	})
	if err != nil {
		return err
	}
	defer teller.Kill()
	if d.report.Transaction, err = teller.Await(ctx, bank.AfterDecision); err != nil {
		return err
	}
	prepared, err := d.ledgers.Prepared(ctx)
	if err != nil {
		return err
	}
	victim := d.cluster.Node(0)
	d.say("\nA coordinator (pid %d) is moving %d. It has voted, and %d prepared branches hold their locks.", teller.Pid(), atStake, len(prepared))
	d.say("kill -9 %d %d    # the coordinator and %s", teller.Pid(), victim.Pid(), d.cluster.Entry(0).Name)

	killed := time.Now()
	victim.Kill()
	teller.Kill()
	if err := d.ledgers.AwaitLocks(ctx, account); err != nil {
		return err
	}
	d.report.LocksFreedMs = milliseconds(time.Since(killed))

	if err := d.retell(ctx, killed, len(prepared)); err != nil {
		return err
	}
	d.say("The locks were free %.0f ms after the kill.\n", d.report.LocksFreedMs)
	return nil
}

// retell prints what the nodes logged about the transaction.
func (d *demo) retell(ctx context.Context, killed time.Time, branches int) error {
	// A node logs a branch a moment after its lock is free.
	var events []localcluster.Recovery
	for finished := 0; finished < branches; {
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("the nodes logged %d of %d branches: %w", finished, branches, ctx.Err())
		}
		var err error
		if events, err = d.cluster.Recoveries(d.report.Transaction); err != nil {
			return err
		}
		finished = 0
		for _, e := range events {
			if e.Resource != "" {
				finished++
			}
		}
	}
	for _, e := range events {
		what := fmt.Sprintf("%s the branch in %s", e.Outcome, e.Resource)
		if e.Resource == "" {
			what = "learned from the acceptors that it " + e.Outcome
			d.report.RecoveredBy, d.report.Outcome = e.Node, e.Outcome
		}
		d.say("  +%3.0f ms  %s %s", milliseconds(e.Time.Sub(killed)), e.Node, what)
	}
	if d.report.Outcome == "committed" {
		d.moved += atStake
	}
	return nil
}
