package powercut

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

const (
	callers = 16
	// timeout is short because an outcome is forgotten only after its transaction's deadline.
	timeout = 10 * time.Second

	committed, unknown = "committed", "unknown" // as bank.Outcome gives them
)

var (
	errOutcomeChanged = errors.New("an outcome has changed")
	errRefused        = errors.New("the test has given up on this transaction")
)

// A transfer moves 1 between the two ledgers, under a key that is its id.
type transfer struct{ id, outcome string }

// books makes transfers, and keeps what the application was told of each.
type books struct {
	t          *testing.T
	configPath string
	ledgers    bank.Ledgers
	ballast    []bank.Accounts

	mu        sync.Mutex
	transfers []transfer
	audited   int // how many of the transfers the nodes have been asked about again
}

func newBooks(t *testing.T, configPath string) *books { return &books{t: t, configPath: configPath} }

// connect returns a new client. The nodes and the resources must be running.
func (b *books) connect() *client.Client {
	ctx := pcnodetest.Context(b.t)
	if b.ledgers == nil {
		file, err := config.Load(b.configPath)
		must(b.t, err)
		for _, r := range file.Resources {
			if r.Value == resource.NullURL {
				accounts, err := bank.OpenAccounts(ctx, bank.Spec{Name: r.Name, URL: r.Value}, callers, callers)
				must(b.t, err)
				b.ballast = append(b.ballast, accounts)
				continue
			}
			ledger, err := bank.Open(ctx, r, "", callers)
			must(b.t, err)
			b.t.Cleanup(func() { ledger.Close() })
			b.ledgers = append(b.ledgers, ledger)
		}
	}
	c, err := client.Open(ctx, b.configPath)
	must(b.t, err)
	return c
}

// A load is an application that makes transfers until it is stopped.
type load struct {
	commits atomic.Int64
	stop    func()
}

func (b *books) startLoad() *load {
	c, l := b.connect(), new(load)
	ctx, cancel := context.WithCancel(b.t.Context())
	var running sync.WaitGroup
	for caller := range callers {
		running.Go(func() {
			for n := 1; ctx.Err() == nil; n++ {
				if b.move(ctx, c, caller, n%8 == 0) == nil {
					l.commits.Add(1)
				}
			}
		})
	}
	// The application stops before the nodes are back, so it cannot remind them of anything.
	l.stop = sync.OnceFunc(func() {
		cancel()
		c.Close()
		running.Wait()
	})
	b.t.Cleanup(l.stop)
	return l
}

// move makes one transfer, or gives up on it before it commits.
func (b *books) move(ctx context.Context, c *client.Client, caller int, giveUp bool) error {
	var id string
	err := c.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
		id = tx.ID()
		if err := b.ledgers.Move(ctx, tx, id, 1); err != nil {
			return err
		}
		if giveUp {
			return errRefused
		}
		for _, accounts := range b.ballast {
			if err := accounts.Add(ctx, tx, caller, 1); err != nil {
				return err
			}
		}
		return nil
	}, client.Timeout(timeout))
	if id != "" {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.transfers = append(b.transfers, transfer{id, bank.Outcome(err)})
	}
	return err
}

// auditOutcomes asks the nodes for the outcome of each transfer since the last audit. It must
// be the one that was reported. If none was, the answer counts as reported from now on.
func (b *books) auditOutcomes() error {
	c := b.connect()
	defer c.Close()
	fresh := b.transfers[b.audited:]
	b.audited = len(b.transfers)
	errs := make([]error, callers)
	var asking sync.WaitGroup
	for caller := range callers {
		asking.Go(func() {
			for i := caller; i < len(fresh) && errs[caller] == nil; i += callers {
				errs[caller] = b.confirm(c, &fresh[i])
			}
		})
	}
	asking.Wait()
	return errors.Join(errs...)
}

func (b *books) confirm(c *client.Client, tr *transfer) error {
	ctx, cancel := context.WithTimeout(b.t.Context(), pcnodetest.Timeout)
	defer cancel()
	err := c.Outcome(ctx, tr.id)
	outcome := bank.Outcome(err)
	if outcome == unknown {
		return fmt.Errorf("the nodes cannot tell the outcome of %s: %w", tr.id, err)
	}
	if tr.outcome != unknown && tr.outcome != outcome {
		return fmt.Errorf("%w: %s was reported as %s, and is now %s", errOutcomeChanged, tr.id, tr.outcome, outcome)
	}
	tr.outcome = outcome
	return nil
}

// auditMoney waits until nothing is prepared. Each transfer must then be in both ledgers if it
// was reported as committed, in neither if as aborted, and never in only one.
func (b *books) auditMoney() {
	b.t.Helper()
	ctx := pcnodetest.Context(b.t)
	pcnodetest.Eventually(b.t, "nothing is prepared", func() bool {
		xids, err := b.ledgers.Prepared(ctx)
		return err == nil && len(xids) == 0
	})
	held := make(map[string][2]int64)
	for side, ledger := range b.ledgers {
		must(b.t, ledger.Scan(ctx, "", func(id string, value int64) error {
			sides := held[id]
			sides[side] = value
			held[id] = sides
			return nil
		}))
	}
	for _, tr := range b.transfers {
		moved := held[tr.id] == [2]int64{-1, 1}
		split := !moved && held[tr.id] != [2]int64{}
		if split || (tr.outcome != unknown && moved != (tr.outcome == committed)) {
			b.t.Fatalf("%s was reported as %s, and the ledgers hold %v", tr.id, tr.outcome, held[tr.id])
		}
	}
}

// inDoubt counts the transfers since the last audit whose outcome was not reported.
func (b *books) inDoubt() (n int) {
	for _, tr := range b.transfers[b.audited:] {
		if tr.outcome == unknown {
			n++
		}
	}
	return n
}
