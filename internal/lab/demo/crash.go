package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/wire"
)

const atStake = 250

// crash kills a coordinator at the worst moment for two-phase commit: the outcome
// is decided, both branches hold their locks, and neither has been told.
func (d *demo) crash(ctx context.Context) error {
	teller, id, branches, err := d.haltAfterDecision(ctx, "")
	if err != nil {
		return err
	}
	defer teller.Kill()
	d.report.Transaction = id
	victim := d.cluster.Node(0)
	d.say("\nA coordinator (pid %d) is moving %d. It has voted, and %d prepared branches hold their locks.", teller.Pid(), atStake, branches)
	d.say("kill -9 %d %d    # the coordinator and %s", teller.Pid(), victim.Pid(), d.cluster.Entry(0).Name)

	killed := time.Now()
	victim.Kill()
	teller.Kill()
	if err := d.ledgers.AwaitLocks(ctx, account); err != nil {
		return err
	}
	d.report.LocksFreedMs = milliseconds(time.Since(killed))

	if err := d.printRecovery(ctx, killed, branches); err != nil {
		return err
	}
	d.say("The locks were free %.0f ms after the kill.\n", d.report.LocksFreedMs)
	return nil
}

// printRecovery prints what the nodes logged about the transaction.
func (d *demo) printRecovery(ctx context.Context, killed time.Time, branches int) error {
	events, err := awaitLogged(ctx, d.cluster.Recoveries, d.report.Transaction, branches)
	if err != nil {
		return fmt.Errorf("the nodes: %w", err)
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

// haltAfterDecision starts a transfer, through the nodes or else the given 2PC
// coordinator, and counts the branches that are prepared when it halts.
func (d *demo) haltAfterDecision(ctx context.Context, coordinator string) (_ *bank.Teller, id string, branches int, err error) {
	teller, err := bank.StartTeller(d.binary, bank.Transfer{
		Config: d.cluster.ClientConfig(), Coordinator: coordinator,
		Account: account, Amount: atStake, Timeout: time.Minute, HaltAt: []bank.HaltPoint{bank.AfterDecision},
	})
	if err != nil {
		return nil, "", 0, err
	}
	var prepared []wire.XID
	if id, err = teller.Await(ctx, bank.AfterDecision); err == nil {
		prepared, err = d.ledgers.Prepared(ctx)
	}
	if err != nil {
		teller.Kill()
		return nil, "", 0, err
	}
	return teller, id, len(prepared), nil
}

// awaitLogged waits for a log to show every branch, which it does a moment after
// the branch's lock is free.
func awaitLogged(ctx context.Context, read func(tx string) ([]localcluster.Recovery, error), tx string, branches int) ([]localcluster.Recovery, error) {
	for {
		events, err := read(tx)
		finished := 0
		for _, e := range events {
			if e.Resource != "" {
				finished++
			}
		}
		if err != nil || finished >= branches {
			return events, err
		}
		if err := wait.Sleep(ctx, 5*time.Millisecond); err != nil {
			return nil, fmt.Errorf("%d of %d branches were logged: %w", finished, branches, err)
		}
	}
}
