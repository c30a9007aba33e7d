package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestCommitsGoOnWithoutAMinority(t *testing.T) {
	loseEach(t, 3, [][]int{{0}, {1}, {2}})
	loseEach(t, 5, [][]int{{0, 1}, {2, 4}})
}

func TestLongCommitsGoOnWithoutAnyTwoOfFive(t *testing.T) {
	testenv.RequireLong(t)
	var pairs [][]int
	for i := range 5 {
		for j := range i {
			pairs = append(pairs, []int{j, i})
		}
	}
	loseEach(t, 5, pairs)
}

func loseEach(t *testing.T, nodes int, minorities [][]int) {
	t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
		r := newRig(t, nodes)
		for _, minority := range minorities {
			t.Run(fmt.Sprint(minority), func(t *testing.T) {
				r.in(t).withoutMinority(minority)
			})
		}
	})
}

// withoutMinority commits through a client that was running when the nodes were
// lost, and through one that starts afterwards.
func (r *rig) withoutMinority(minority []int) {
	proxied, proxies := r.proxied()
	for _, fault := range []struct{ strike, fix func(i int) }{
		{func(i int) { proxies[i].Cut() }, func(i int) { proxies[i].Heal() }},
		{func(i int) { r.Node(i).Freeze() }, func(i int) { r.Node(i).Thaw() }},
		{func(i int) { r.Node(i).Kill() }, func(int) {}},
	} {
		running := r.client(proxied)
		must(r.t, r.transfer(running))
		for _, i := range minority {
			fault.strike(i)
		}
		late := r.client(proxied)
		for _, c := range []*client.Client{running, late, running, late} {
			must(r.t, r.transfer(c))
		}
		r.audit()
		for _, i := range minority {
			fault.fix(i)
		}
		r.revive()
	}
}

func TestEveryNodeIsKilledAndRestarted(t *testing.T) {
	r := newRig(t, 3)
	survivor := r.client(r.ClientConfig())
	for _, s := range halts[2:] {
		r.commits(survivor)
		kill, _ := r.haltAt(s.point)
		for i := range r.Len() {
			r.Node(i).Kill()
		}
		kill()
		if got := r.prepared(0, 1); len(got) != s.prepared {
			t.Fatalf("%s: %q are prepared with no node running, want %d", s.point, got, s.prepared)
		}
		r.revive()
		r.recoversTo(s.outcome)
	}
	r.commits(survivor)
}

func TestWithNoMajorityNothingIsGuessed(t *testing.T) {
	r := newRig(t, 3)
	tap, voted := r.tap(0)
	c := r.client(r.routed(map[int]string{0: tap}))
	open, err := c.Begin(r.ctx())
	must(t, err)
	must(t, r.ledgers.Move(r.ctx(), open, "another account", 1))

	ctx, cancel := context.WithCancel(r.ctx())
	defer cancel()
	err = c.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		return r.ledgers.Move(ctx, bank.WithHaltPoints(tx, func(point bank.HaltPoint) {
			if point == bank.BeforeVotes {
				r.Node(1).Kill()
				r.Node(2).Kill()
				go func() { <-voted; cancel() }()
			}
		}), account, 1)
	})
	if !errors.Is(err, client.ErrUnknown) || errors.Is(err, client.ErrAborted) || !errors.Is(err, client.ErrUnavailable) {
		t.Fatalf("a prepared transaction reported %v", err)
	}

	for _, err := range []error{open.Commit(r.ctx()), r.transfer(c)} {
		if !errors.Is(err, client.ErrAborted) || !errors.Is(err, client.ErrUnavailable) {
			t.Errorf("a transaction that had not prepared reported %v", err)
		}
	}
	pcnodetest.Eventually(t, "the last node reports the doubt", func() bool { return r.Status(r.ctx()).InDoubt == 1 })
	if got := r.prepared(0, 1); len(got) != 2 || r.ready(0) || r.Status(r.ctx()).CanCommit {
		t.Fatalf("%q are prepared, want the two in doubt and a cluster that says it cannot commit", got)
	}

	// The application is alive and within its deadline: it must hand over.
	must(t, r.Restart(2))
	r.recoversTo("either")
	r.commits(c)
}

func TestADatabaseThatWasDownGetsTheOutcome(t *testing.T) {
	r := newRig(t, 3)
	for _, c := range []struct {
		name, outcome string
		killed        bool
	}{
		{"the application lives", "committed", false},
		{"the application is killed", "aborted", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			teller, _ := r.in(t).teller(r.ClientConfig(), never, bank.BeforeVotes)
			must(t, servers[1].Crash())
			t.Cleanup(func() { must(t, servers[1].Restart(context.Background())) })
			if c.killed {
				teller.Kill()
			} else {
				r.told(teller, c.outcome)
				pcnodetest.Eventually(t, "the commit is in doubt", func() bool { return r.Status(r.ctx()).InDoubt == 1 })
			}
			pcnodetest.Eventually(t, "the other database is finished", func() bool { return len(r.prepared(0)) == 0 })
			// The nodes must remember it across their own restarts, too.
			for i := range r.Len() {
				must(t, r.Restart(i))
			}
			must(t, servers[1].Restart(r.ctx()))
			r.revive()
			r.reopenLedgers()
			r.recoversTo(c.outcome)
		})
	}
}

func (r *rig) reopenLedgers() {
	must(r.t, r.ledgers.Close())
	var err error
	r.ledgers, err = bank.OpenAll(context.Background(), r.ClientConfig(), r.table, 64)
	must(r.t, err)
}

func TestANodeThatLostItsStoreDoesNotVote(t *testing.T) {
	r := newRig(t, 3)
	r.Node(0).Kill()
	must(t, os.RemoveAll(filepath.Join(filepath.Dir(r.NodeConfig(0)), r.Entry(0).Name)))
	must(t, r.Restart(0))
	pcnodetest.Eventually(t, "the node gives up", r.Node(0).Exited)
	if log, err := os.ReadFile(r.LogPath(0)); err != nil || !strings.Contains(string(log), "must not vote") {
		t.Errorf("its log does not say why: %s, %v", log, err)
	}
	r.commits(r.client(r.ClientConfig()))
}

// The load lasts longer than any timer that could take a transaction over.
func TestFullLoadAbortsNothing(t *testing.T) {
	r := newRig(t, 3)
	c, ctx, began := r.client(r.ClientConfig()), r.ctx(), time.Now()
	var workers errgroup.Group
	moved := make([]int64, 64)
	for w := range moved {
		workers.Go(func() error {
			for ; time.Since(began) < 7*time.Second; moved[w]++ {
				err := c.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
					return r.ledgers.Move(ctx, tx, fmt.Sprint(account, w), 1)
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	must(t, workers.Wait())
	for _, n := range moved {
		r.moved += n
	}
	r.audit()
	t.Logf("%d commits", r.moved)
}
