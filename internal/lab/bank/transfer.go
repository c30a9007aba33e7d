package bank

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
	"github.com/paxoscommit/paxoscommit/internal/twopc/plain"
	"github.com/paxoscommit/paxoscommit/rm"
)

// Move moves an amount from an account in the first ledger to the account of the
// same name in the second.
func (all Ledgers) Move(ctx context.Context, tx rm.Tx, account string, amount int64) error {
	if err := all[0].Add(ctx, tx, account, -amount); err != nil {
		return err
	}
	return all[1].Add(ctx, tx, account, amount)
}

// Outcome returns "committed", "aborted" or "unknown" for a transaction's result.
func Outcome(err error) string {
	switch {
	case err == nil:
		return "committed"
	case errors.Is(err, client.ErrAborted):
		return "aborted"
	default:
		return "unknown"
	}
}

// A Transfer is the job of a teller: an application in a process of its own, made
// to be killed.
type Transfer struct {
	Config  string // a client.toml with two resources
	Table   string
	Account string
	Amount  int64
	Timeout time.Duration
	// The teller reports each of these points, and waits there for SIGUSR1.
	HaltAt []HaltPoint
	// Coordinator, if set, is the address of a plain 2PC coordinator to use in
	// place of the nodes.
	Coordinator string `json:",omitempty"`
}

// An Event is a line of a teller's output: a halt, or the end.
type Event struct {
	ID      string
	Halted  HaltPoint `json:",omitempty"`
	Outcome string    `json:",omitempty"`
	Error   string    `json:",omitempty"`
}

// Run is the teller's process.
func (t Transfer) Run(ctx context.Context, out io.Writer) error {
	resume := make(chan os.Signal, 1)
	signal.Notify(resume, syscall.SIGUSR1)
	defer signal.Stop(resume)
	ledgers, err := OpenAll(ctx, t.Config, t.Table, 1)
	if err != nil {
		return err
	}
	defer ledgers.Close()
	if len(ledgers) != 2 {
		return errors.New("a transfer needs two resources")
	}
	agent.Halting.Store(len(t.HaltAt) > 0)
	run, disconnect, err := t.connect(ctx)
	if err != nil {
		return err
	}
	defer disconnect.Close()

	var end Event
	events := json.NewEncoder(out)
	halt := func(point HaltPoint) {
		if slices.Contains(t.HaltAt, point) && events.Encode(Event{ID: end.ID, Halted: point}) == nil {
			select {
			case <-resume:
			case <-ctx.Done():
			}
		}
	}
	err = run(func(ctx context.Context, id string, tx rm.Tx) error {
		end.ID = id
		return ledgers.Move(ctx, WithHaltPoints(tx, halt), t.Account, t.Amount)
	})
	end.Outcome = Outcome(err)
	if err != nil {
		end.Error = err.Error()
	}
	return events.Encode(end)
}

type work func(ctx context.Context, id string, tx rm.Tx) error

// connect returns the way to run a transaction.
func (t Transfer) connect(ctx context.Context) (func(work) error, io.Closer, error) {
	if t.Coordinator == "" {
		c, err := client.Open(ctx, t.Config)
		return func(w work) error {
			return c.Run(ctx, func(ctx context.Context, tx *client.Tx) error { return w(ctx, tx.ID(), tx) }, client.Timeout(t.Timeout))
		}, c, err
	}
	f, err := config.Load(t.Config)
	if err != nil {
		return nil, nil, err
	}
	c := plain.NewClient(t.Coordinator, f.Token)
	return func(w work) error {
		return plain.Run(ctx, c, t.Timeout, func(ctx context.Context, tx *branchset.Set) error { return w(ctx, tx.ID.String(), tx) })
	}, c, nil
}
