package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/wire"
)

func (f *fixture) database(name, variable string) *kv.Store {
	s, err := kv.Open(name, os.Getenv(variable))
	must(f.t, err)
	f.t.Cleanup(func() { s.Close() })
	return s
}

func (f *fixture) addTo(s *kv.Store) work {
	return func(ctx context.Context, tx *client.Tx) error {
		_, err := s.Add(ctx, tx, f.account, 1)
		return err
	}
}

func (f *fixture) inDoubt() uint32 {
	file, err := config.Load(os.Getenv("PCNODE_CONFIG"))
	must(f.t, err)
	return status.Ask(f.ctx, file).InDoubt
}

// stalled finishes nothing, like a service that dies before it can.
type stalled struct{ rm.Resource }

func (stalled) Finish(context.Context, wire.XID, wire.Outcome) error { return rm.ErrBusy }

func TestAKeptResourceIsFinishedAfterARestart(t *testing.T) {
	for _, end := range []string{"commit", "rollback", "the initiator's end"} {
		t.Run(end, func(t *testing.T) {
			f := newFixture(t)
			private, before := f.database("private", "PRIVATE_URL"), f.service()
			prepared := func() int {
				l, err := private.List(f.ctx)
				must(t, err)
				return len(l.Branches)
			}
			must(t, before.Keep(f.ctx, "private", stalled{private}))
			tx, token := f.begin()
			receipt, err := before.Join(f.ctx, token, func(ctx context.Context, tx *client.Tx) error {
				_, err := private.Add(ctx, unreliableTx{Tx: tx}, f.account, 1)
				return err
			})
			must(t, errors.Join(err, tx.Include(receipt)))
			want := int64(0)
			switch end {
			case "commit":
				must(t, errors.Join(tx.Commit(f.ctx), before.Close()))
				pcnodetest.Eventually(t, "the nodes wait for the branch", func() bool { return f.inDoubt() > 0 })
				want = 1
			case "rollback":
				must(t, errors.Join(before.Close(), tx.Rollback()))
			default:
				must(t, errors.Join(before.Close(), f.Close()))
			}
			if prepared() != 1 {
				t.Fatal("the branch is not left prepared")
			}

			must(t, f.service().Keep(f.ctx, "private", private))
			pcnodetest.Eventually(t, "the branch is finished", func() bool { return prepared() == 0 })
			if got, err := private.Get(f.ctx, f.account); got != want || err != nil {
				t.Errorf("the account has %d, want %d: %v", got, want, err)
			}
			pcnodetest.Eventually(t, "the nodes know that it is", func() bool { return f.inDoubt() == 0 })
		})
	}
}

func TestKeepRefuses(t *testing.T) {
	f := newFixture(t)
	private, closed := f.database("private", "PRIVATE_URL"), f.database("closed", "PRIVATE_URL")
	f.wantAborted(f.run(f.ctx, f.addTo(private)), `no node has a resource named "private"`)
	must(t, errors.Join(closed.Close(), f.Keep(f.ctx, "private", private), f.run(f.ctx, f.addTo(private))))
	f.wantAborted(f.run(f.ctx, f.addTo(f.database("private", "SPARE_URL"))), "the resource given to Keep is another database")
	for want, err := range map[string]error{
		"already":              f.Keep(f.ctx, "private", private),
		"a name is":            f.Keep(f.ctx, "two words", private),
		"is nil":               f.Keep(f.ctx, "none", nil),
		"keep resource closed": f.Keep(f.ctx, "closed", closed),
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNodesThatReachAnotherDatabaseAreFoundBeforeTheFirstCommit(t *testing.T) {
	f := newFixture(t)
	elsewhere := f.database("savings", "SPARE_URL")
	f.wantAborted(f.run(f.ctx, f.addTo(elsewhere)), "the nodes' URL for it leads to another database")
	if got, err := elsewhere.Get(f.ctx, f.account); got != 0 || err != nil {
		t.Errorf("the account has %d: %v", got, err)
	}
}

func TestOneWrongNodeSaysSoWhileCommitsGoOn(t *testing.T) {
	f := newFixture(t)
	pcnodetest.Eventually(t, "n3 logs it", func() bool {
		return logged(t, []string{"n3"}, "level=ERROR", "to another on a peer", "resource=spare")
	})
	spare := f.database("spare", "SPARE_URL")
	must(t, f.run(f.ctx, f.addTo(spare)))
	if got, err := spare.Get(f.ctx, f.account); got != 1 || err != nil {
		t.Errorf("the account has %d: %v", got, err)
	}
	// Agreeing with the wrong node is not enough.
	f.wantAborted(f.run(f.ctx, f.addTo(f.database("spare", "SAVINGS_URL"))), "leads to another database")
}
