package plain_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/twopc/plain"
)

const amount = 5

// A rig is a real coordinator and two real resources, with no node.
type rig struct {
	*testing.T
	ctx         context.Context
	config      string
	coordinator *localcluster.Coordinator
	ledgers     bank.Ledgers
}

func must[T any](v T, err error) func(*rig) T {
	return func(r *rig) T {
		r.Helper()
		r.check(err)
		return v
	}
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	names := []string{"a", "b"}
	cluster := pcnodetest.NewCluster(t, localcluster.Options{Nodes: 1, KV: names})
	r := &rig{T: t, ctx: pcnodetest.Context(t), config: cluster.ClientConfig()}
	for _, name := range names {
		r.check(cluster.KV(name).Restart(r.ctx))
	}
	r.coordinator = must(cluster.StartCoordinator(r.ctx))(r)
	r.ledgers = must(bank.OpenAll(r.ctx, r.config, "", 1))(r)
	t.Cleanup(func() {
		r.check(r.ledgers.Close())
		r.check(r.coordinator.Close())
	})
	return r
}

// halt returns an application that waits at a point of a transfer.
func (r *rig) halt(account string, point bank.HaltPoint) *bank.Teller {
	teller := must(bank.StartTeller(pcnodetest.Binary(r), bank.Transfer{
		Config: r.config, Coordinator: r.coordinator.Address, Account: account, Amount: amount, Timeout: time.Hour, HaltAt: []bank.HaltPoint{point},
	}, pcnodetest.RaceEnv))(r)
	r.Cleanup(teller.Kill)
	must(teller.Await(r.ctx, point))(r)
	return teller
}

func (r *rig) prepared() int { return len(must(r.ledgers.Prepared(r.ctx))(r)) }

// expect waits for the account's locks, and checks whether the transfer happened.
func (r *rig) expect(account string, committed bool) {
	r.Helper()
	r.check(r.ledgers.AwaitLocks(r.ctx, account))
	want := []int64{0, 0}
	if committed {
		want = []int64{-amount, amount}
	}
	if got := must(r.ledgers.Sums(r.ctx, account))(r); !slices.Equal(got, want) {
		r.Errorf("%s: balances %v, want %v", account, got, want)
	}
}

func decided(point bank.HaltPoint) bool {
	return point == bank.AfterDecision || point == bank.BetweenCommits
}

func TestRestartFinishesWhatBothDeathsLeft(t *testing.T) {
	r := newRig(t)
	var tellers []*bank.Teller
	for _, point := range bank.HaltPoints {
		tellers = append(tellers, r.halt(string(point), point))
	}
	r.coordinator.Process().Kill()
	for _, teller := range tellers {
		teller.Kill()
	}
	if got, want := r.prepared(), 0+1+2+2+1; got != want {
		t.Fatalf("%d branches are prepared with the coordinator dead, want %d", got, want)
	}
	r.check(r.coordinator.Restart(r.ctx))
	for _, point := range bank.HaltPoints {
		r.expect(string(point), decided(point))
	}
	if n := r.prepared(); n != 0 {
		t.Errorf("%d branches are still prepared", n)
	}
}

func TestCoordinatorFinishesForADeadApplication(t *testing.T) {
	r := newRig(t)
	for _, point := range bank.HaltPoints {
		r.halt(string(point), point).Kill()
		r.expect(string(point), decided(point))
	}
}

func TestApplicationOutlivesARestart(t *testing.T) {
	r := newRig(t)
	early, late := r.halt("early", bank.BeforeVotes), r.halt("late", bank.AfterDecision)
	r.check(r.coordinator.Restart(r.ctx))
	r.expect("early", false)
	r.expect("late", true)
	for teller, want := range map[*bank.Teller]string{early: "aborted", late: "committed"} {
		teller.Resume()
		if end := must(teller.Next(r.ctx))(r); end.Outcome != want {
			t.Errorf("the application reports %+v, want %s", end, want)
		}
	}
}

// transferUnheard starts a transfer whose votes reach a frozen coordinator.
func (r *rig) transferUnheard(ctx context.Context) <-chan error {
	c := plain.NewClient(r.coordinator.Address, r.coordinator.Token)
	r.Cleanup(func() { c.Close() })
	result := make(chan error, 1)
	go func() {
		result <- plain.Run(ctx, c, time.Hour, func(ctx context.Context, tx *branchset.Set) error {
			r.coordinator.Process().Freeze()
			return r.ledgers.Move(ctx, tx, "x", amount)
		})
	}()
	pcnodetest.Eventually(r, "the votes have left", func() bool { return plain.Uncertain(c) == 1 })
	return result
}

func TestUncertainParticipantsBlockUntilTheRestart(t *testing.T) {
	r := newRig(t)
	result := r.transferUnheard(r.ctx)
	r.coordinator.Process().Kill()
	select {
	case err := <-result:
		t.Fatalf("the transaction ended with no coordinator: %v", err)
	case <-time.After(time.Second): // several rounds of the termination protocol
	}
	if n := r.prepared(); n != 2 {
		t.Errorf("%d branches are prepared, want 2", n)
	}
	r.check(r.coordinator.Restart(r.ctx))
	if err := <-result; bank.Outcome(err) != "aborted" {
		t.Errorf("got %v, want an abort", err)
	}
	r.expect("x", false)
}

func TestGivingUpIsUnknown(t *testing.T) {
	r := newRig(t)
	ctx, giveUp := context.WithCancel(r.ctx)
	result := r.transferUnheard(ctx)
	giveUp()
	if err := <-result; bank.Outcome(err) != "unknown" || r.prepared() != 2 {
		t.Errorf("got %v with %d branches prepared, want unknown with 2", err, r.prepared())
	}
}
