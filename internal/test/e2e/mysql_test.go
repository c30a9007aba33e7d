package e2e

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
)

func TestATransactionSpansPostgreSQLAndMariaDB(t *testing.T) {
	testenv.RequirePostgres(t)
	must(t, startServers())
	maria := testenv.StartMariaDB(t)
	r := newRigWith(t, localcluster.Options{Nodes: 3, Resources: []config.Resource{
		{Name: "a", Value: servers[0].URL()}, {Name: "b", Value: maria.URL()},
	}})
	// A lock is free only once its branch has been finished.
	recoversTo := func(outcome string) {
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

	for _, s := range halts {
		if s.point == afterSomeVotes {
			continue
		}
		t.Run("killed "+string(s.point), func(t *testing.T) {
			kill, _ := r.in(t).haltAt(s.point)
			kill()
			recoversTo(s.outcome)
		})
	}
	for point, outcome := range map[bank.HaltPoint]string{bank.BeforeVotes: "aborted", bank.AfterDecision: "committed"} {
		t.Run("frozen "+string(point), func(t *testing.T) {
			teller, _ := r.in(t).teller(r.ClientConfig(), never, point)
			teller.Freeze()
			recoversTo(outcome)
			teller.Thaw()
			r.told(teller, outcome)
		})
	}
	t.Run("killed with MariaDB", func(t *testing.T) {
		kill, _ := r.in(t).haltAt(bank.AfterDecision)
		must(t, maria.Crash())
		kill()
		must(t, maria.Restart(r.ctx()))
		recoversTo("committed")
	})
	r.awaitNoDoubt()
}

func TestAServiceKeepsAMariaDBThatTheNodesCannotReach(t *testing.T) {
	maria, r := testenv.StartMariaDB(t), newKVRig(t, 1, false)
	own, err := mysql.Open(maria.URL())
	must(t, err)
	t.Cleanup(func() { own.Close() })
	private, err := bank.Open(r.ctx(), config.Resource{Name: "private", Value: maria.URL()}, r.table, 2)
	must(t, err)
	r.ledgers = slices.Insert(r.ledgers, 1, private)
	must(t, private.Create(r.ctx()))
	initiator := r.client(r.ClientConfig())
	startService := func() *client.Client {
		c := r.client(r.ClientConfig())
		must(t, c.Keep(r.ctx(), "private", own))
		return c
	}

	service := startService()
	for _, outcome := range []string{"aborted", "committed"} {
		tx, err := initiator.Begin(r.ctx(), client.Timeout(never))
		must(t, err)
		token, err := tx.Token()
		must(t, errors.Join(err, r.ledgers[0].Add(r.ctx(), tx, account, -1)))
		receipt, err := service.Join(r.ctx(), token, func(ctx context.Context, tx *client.Tx) error { return private.Add(ctx, tx, account, 1) })
		must(t, errors.Join(err, tx.Include(receipt), maria.Crash()))
		if outcome == "aborted" {
			must(t, tx.Rollback())
		} else {
			must(t, tx.Commit(r.ctx()))
			r.moved++
		}
		must(t, errors.Join(service.Close(), maria.Restart(r.ctx())))
		pcnodetest.Eventually(t, "the branch is left prepared", func() bool {
			left, err := own.List(r.ctx())
			return err == nil && len(left.Branches) == 1
		})

		service = startService()
		must(t, r.ledgers.AwaitLocks(r.ctx(), account))
		if got := r.balances(); !slices.Equal(got, []int64{-r.moved, r.moved, 0}) {
			t.Fatalf("%s: the balances are %v, want %d moved", outcome, got, r.moved)
		}
		r.awaitNoDoubt()
	}
}
