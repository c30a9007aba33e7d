package e2e

import (
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/bank"
	"github.com/paxoscommit/paxoscommit/internal/config"
	"github.com/paxoscommit/paxoscommit/internal/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/mariatest"
	"github.com/paxoscommit/paxoscommit/internal/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/pgtest"
)

func TestATransactionSpansPostgreSQLAndMariaDB(t *testing.T) {
	pgtest.Require(t)
	must(t, startServers())
	maria := mariatest.Start(t)
	r := &rig{t: t, table: "spanning"}
	r.Cluster = pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: []config.Resource{
		{Name: "a", Value: servers[0].URL()}, {Name: "b", Value: maria.URL()},
	}})
	var err error
	r.ledgers, err = bank.OpenAll(t.Context(), r.ClientConfig(), r.table, 4)
	must(t, err)
	defer r.ledgers.Close()
	for _, l := range r.ledgers {
		must(t, l.Create(r.ctx()))
	}
	// A lock is free only once its branch has been finished.
	settles := func(outcome string) {
		r.t.Helper()
		must(r.t, r.ledgers.AwaitLocks(r.ctx(), account))
		if outcome == "committed" {
			r.moved++
		}
		if got := r.balances(); !slices.Equal(got, []int64{-r.moved, r.moved}) {
			r.t.Fatalf("the balances are %v, want %d moved", got, r.moved)
		}
	}
	r.commits(r.client(r.ClientConfig()))

	for _, s := range steps {
		if s.step == afterSomeVotes {
			continue
		}
		t.Run("killed "+string(s.step), func(t *testing.T) {
			kill, _ := r.in(t).haltAt(s.step)
			kill()
			settles(s.outcome)
		})
	}
	for step, outcome := range map[bank.Step]string{bank.BeforeVotes: "aborted", bank.AfterDecision: "committed"} {
		t.Run("frozen "+string(step), func(t *testing.T) {
			teller, _ := r.in(t).teller(r.ClientConfig(), never, step)
			teller.Freeze()
			settles(outcome)
			teller.Thaw()
			r.told(teller, outcome)
		})
	}
	t.Run("killed with MariaDB", func(t *testing.T) {
		kill, _ := r.in(t).haltAt(bank.AfterDecision)
		must(t, maria.Crash())
		kill()
		must(t, maria.Restart(r.ctx()))
		settles("committed")
	})
	pcnodetest.Eventually(t, "nothing is in doubt", func() bool { return r.Status(r.ctx()).InDoubt == 0 })
}
