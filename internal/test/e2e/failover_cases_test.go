package e2e

import (
	"slices"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
)

// The tests here are about branches that the nodes cannot account for: when they must call
// an operator, and when they must not.

// The standby never had the branches, so nothing can commit them. The nodes must say so, and go on saying so.
func (f *failover) losesCommits() {
	f.standby.Stall()
	all := f.payInDoubt()
	f.crashAndPromote()
	f.setCommits(passCommits)
	for _, p := range all {
		f.await("the loss of "+p.account+" is logged", func() bool { return f.logs("DAMAGE", p.id) })
	}
	f.await("status counts the damage", func() bool { _, damaged := f.counted("b"); return damaged == 3 })

	f.outlastRetention()
	f.restartNodes()
	for _, p := range all {
		f.await("the loss of "+p.account+" is still listed", func() bool { return f.hasCase(p, "lost") })
		f.refusesToClose(p, "aborted", "known to have committed")
		f.closeAsCommitted(p)
	}
	f.awaitNothingListed()
}

func (f *failover) promotesBranchesBack() {
	all := f.payUntilDecided()
	must(f.t, f.standby.AwaitStreaming(f.ctx()))
	f.standby.Stall()
	f.finishAndForget(all)
	f.crashAndPromote()
	f.commitsOrHolds(all)
}

func (f *failover) restoresBranchesBack() {
	all := f.payInDoubt()
	backup, err := f.primary.Backup(f.ctx())
	must(f.t, err)
	must(f.t, f.primary.Restart(f.ctx()))
	f.finishAndForget(all)
	must(f.t, f.primary.Restore(f.ctx(), backup))
	must(f.t, f.primary.Restart(f.ctx()))
	f.commitsOrHolds(all)
}

func (f *failover) finishAndForget(all payments) {
	f.t.Helper()
	f.setCommits(passCommits)
	f.awaitTold(all, "committed")
	f.awaitAtomic(all)
	f.outlastRetention()
	for _, p := range all {
		f.awaitForgotten(f.parse(p.id))
	}
}

// commitsOrHolds follows branches that have come back after their commits were forgotten.
// A node that still has a record may commit one. Nobody may roll one back.
func (f *failover) commitsOrHolds(all payments) {
	f.t.Helper()
	held := map[string]payments{}
	for _, p := range all {
		f.await("the branch of "+p.account+" is finished or held", func() bool { return !f.isPrepared(p) || f.hasCase(p, "held") })
		if f.isPrepared(p) {
			held[p.credits] = append(held[p.credits], p)
		} else if !slices.Contains(f.accountsIn(p.credits), p.account) {
			f.t.Errorf("the branch of %s was rolled back, and its transaction had committed", p.account)
		}
	}
	f.t.Logf("held: %d in b, and %d in kept", len(held["b"]), len(held["kept"]))
	// Neither more time nor a restart makes a held branch one that may be rolled back.
	f.outlastRetention()
	f.restartNodes()
	for resource, cases := range held {
		f.await("status and the metric count what is held in "+resource, func() bool {
			count, _ := f.counted(resource)
			return count == len(cases) && f.heldMetric(resource) == len(cases)
		})
		for _, p := range cases {
			f.await("the branch of "+p.account+" is still held", func() bool { return f.hasCase(p, "held") })
			f.closeAsCommitted(p)
		}
	}
	f.awaitAtomic(all)
	f.await("the metric is back at zero", func() bool { return f.heldMetric("b")+f.heldMetric("kept") == 0 })
}

func (f *failover) isGoneForGood() {
	teller, id := f.teller(f.ClientConfig(), transferTimeout, bank.BeforeVotes)
	undecided := &payment{account: account, credits: "b", id: id}
	for _, outcome := range []string{"committed", "aborted"} {
		f.refusesToClose(undecided, outcome, "not decided")
	}
	if !f.isPrepared(undecided) {
		f.t.Fatal("a refused command finished the branch")
	}
	teller.Kill()
	f.await("the nodes roll it back", func() bool { return !f.isPrepared(undecided) })
	f.refusesToClose(undecided, "committed", "known to have aborted")

	all := f.payInDoubt()
	must(f.t, f.primary.Crash())
	f.outlastRetention()
	for _, p := range all {
		f.await("the commit of "+p.account+" is in doubt", func() bool {
			listed, _ := f.listed()
			return slices.ContainsFunc(listed, func(tx listedTx) bool { return tx.ID == p.id && tx.Outcome == "committed" })
		})
		f.refusesToClose(p, "aborted", "known to have committed")
		f.closeAsCommitted(p)
	}
	f.awaitNothingListed()
	f.restartNodes()
	f.awaitNothingListed()
}

// abandon begins a transaction that will never commit, and returns the statements that prepare a branch of it.
func (f *failover) abandon() (id, prepare string) {
	f.t.Helper()
	tx, err := f.client(f.ClientConfig()).Begin(f.t.Context(), client.Timeout(transferTimeout))
	must(f.t, err)
	f.t.Cleanup(func() { _ = tx.Rollback() }) // the SDK knows of no branch
	return tx.ID(), "BEGIN; " + f.insert("abandoned", 1) + "; PREPARE TRANSACTION '" + tx.ID() + ".1'"
}

// rollsBackByItself waits until the branches are gone, with no operator and with no trace.
func (f *failover) rollsBackByItself(all payments) {
	f.t.Helper()
	f.awaitAtomic(all)
	if accounts := slices.Concat(f.accountsIn("b"), f.accountsIn("kept")); slices.Contains(accounts, "abandoned") {
		f.t.Errorf("a branch of an aborted transaction has committed: %q", accounts)
	}
	if f.logs("DAMAGE") {
		f.t.Error("the nodes report damage")
	}
}

// The server has not restarted, so these cannot be branches that have come back.
func (f *failover) preparesLate() {
	first, inB := f.abandon()
	second, inKept := f.abandon()
	f.outlastRetention()
	f.awaitForgotten(f.parse(first))
	f.awaitForgotten(f.parse(second))
	f.execute("b", inB)
	f.execute("kept", inKept)
	f.rollsBackByItself(nil)
}

// The server has restarted, but the nodes have not been able to forget a commit there since it went down.
func (f *failover) isDownPastTheRetention() {
	_, inKept := f.abandon()
	teller, id := f.teller(f.ClientConfig(), transferTimeout, bank.BeforeVotes)
	all := f.startPayments(askUntilKnown)
	f.awaitTold(all, "committed")
	f.execute("kept", inKept)
	must(f.t, f.primary.Crash())
	teller.Kill()
	must(f.t, f.keeper.Close())

	f.outlastRetention()
	f.restartNodes()
	f.outlastRetention()
	must(f.t, f.primary.Restart(f.ctx()))
	f.startKeeper()
	f.rollsBackByItself(append(all, &payment{account: account, credits: "b", id: id, told: "aborted"}))
}
