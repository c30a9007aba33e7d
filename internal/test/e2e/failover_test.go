package e2e

import (
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/dbserver"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestFailover(t *testing.T) {
	steady := testenv.StartPostgres(t)
	on := func(l layout, test func(*failover)) func(*testing.T) {
		return func(t *testing.T) { test(newFailover(t, steady, l)) }
	}
	twoHosts := func(mode dbserver.StandbyMode) layout { return layout{standby: true, mode: mode, twoHosts: true} }
	sideBySide(t, map[string]func(*testing.T){
		"the standby stalls before the commit":     on(synchronous, (*failover).stallsBeforeTheCommit),
		"the standby stalls before the prepare":    on(synchronous, (*failover).stallsBeforeThePrepare),
		"switchover by address, synchronous":       on(synchronous, (*failover).switchesOver),
		"switchover by address, asynchronous":      on(asynchronous, (*failover).switchesOver),
		"switchover among two hosts, synchronous":  on(twoHosts(dbserver.Synchronous), (*failover).switchesOver),
		"switchover among two hosts, asynchronous": on(twoHosts(dbserver.Asynchronous), (*failover).switchesOver),
		"a lagging standby loses commits":          on(asynchronous, (*failover).losesCommits),
		"a lagging standby brings branches back":   on(asynchronous, (*failover).promotesBranchesBack),
		"a restore brings branches back":           on(singleServer, (*failover).restoresBranchesBack),
		"the database is gone for good":            on(singleServer, (*failover).isGoneForGood),
		"a prepare comes after the retention":      on(singleServer, (*failover).preparesLate),
		"an outage outlasts the retention":         on(singleServer, (*failover).isDownPastTheRetention),
	})
}

// The standby has each PREPARE and no COMMIT PREPARED. The primary shows the branches as
// finished once their waits are cancelled, and the nodes must not forget them on its word.
func (f *failover) stallsBeforeTheCommit() {
	all := f.payUntilDecided()
	f.standby.Stall()
	f.setCommits(passCommits)
	f.awaitTold(all, "committed")
	must(f.t, f.primary.Await(f.ctx(), `SELECT count(pg_cancel_backend(pid)) = 0 AND NOT EXISTS (SELECT FROM pg_prepared_xacts)
		FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '%COMMIT PREPARED%'`))
	// The second wait gives the nodes time to act on the listings that they took in the first.
	f.outlastRetention()
	f.outlastRetention()
	f.crashAndPromote()
	f.awaitAtomic(all)
}

// The roles' own setting would let each PREPARE return with the branch on the primary alone.
func (f *failover) stallsBeforeThePrepare() {
	must(f.t, f.primary.Exec(f.ctx(), "ALTER ROLE b SET synchronous_commit = off", "ALTER ROLE kept SET synchronous_commit = off"))
	f.restartNodes() // so that their sessions have the setting too
	f.standby.Stall()
	all := f.startPayments(askOnce)
	overHTTP := all[len(all)-1]
	f.await("the HTTP caller has an answer, and the others have prepared", func() bool {
		written := slices.Concat(f.preparedIn("b"), f.accountsIn("b"), f.preparedIn("kept"), f.accountsIn("kept"))
		return overHTTP.ended() && len(written) == len(all)
	})
	f.crashAndPromote()
	f.awaitTold(all, "committed", "aborted", "unknown")
	f.outlastRetention()
	f.awaitAtomic(all)
}

// The old primary keeps running, and the sweepers keep their connections to it. Applications
// prepare on the new one and cannot commit there, and one of them dies after the decision.
func (f *failover) switchesOver() {
	f.promote()
	promoted := time.Now()
	f.apps.set(failCommits)
	all := f.startPayments(askOnce)
	teller, id := f.teller(f.ClientConfig(), transferTimeout, bank.AfterDecision)
	teller.Kill()
	killed, dead := time.Now(), &payment{account: account, credits: "b", id: id, told: "committed"}
	f.await("the nodes finish the dead application's branch", func() bool { return !f.isPrepared(dead) })
	f.t.Logf("it was finished %v after the kill, and %v after the promotion", time.Since(killed), time.Since(promoted))

	// A gateway that has yet to find the new primary may fail to see the HTTP caller's branch.
	f.awaitTold(all[:len(all)-1], "committed")
	f.awaitTold(all, "committed", "aborted", "unknown")
	f.outlastRetention()
	f.awaitAtomic(append(all, dead))
}
