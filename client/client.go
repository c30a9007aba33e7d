// Package client commits one transaction across several databases or services,
// through a Paxos Commit cluster: all of its writes happen, or none.
//
// [Client.Run] is the usual way in. It returns nil if the transaction committed,
// and otherwise an error that matches exactly one of [ErrAborted] and
// [ErrUnknown]. If the application dies at any point, the nodes finish what it
// left prepared. [Client.Outcome] settles an unknown outcome.
//
// The context that Run gives its work carries the transaction. The *sql.DB from the SQL
// method in rm/postgres or rm/mysql finds it there, so existing code takes part unchanged.
//
// A transaction can span services. Over HTTP, the caller uses [Transport] and the
// service [Client.Handler]; over anything else, [Tx.Token], [Client.Join] and
// [Tx.Include].
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
	"github.com/paxoscommit/paxoscommit/internal/sdk/branchset"
	"github.com/paxoscommit/paxoscommit/rm"
)

const (
	// openTimeout is how long Open and Dial wait for a cluster that is starting.
	openTimeout = 3 * time.Second
	// majorityTimeout is how long a transaction waits out a reconnection before it
	// is refused.
	majorityTimeout = time.Second
)

// A Client is a set of connections to a cluster. It is safe for concurrent use,
// and one is enough for a process.
type Client struct {
	agent *agent.Agent
	spans trace.TracerProvider // nil for the global one
	pacer branchset.Pacer
	joins atomic.Int64 // how many joins are preparing, or wait for their outcomes
}

// Open connects to the cluster that a client.toml describes, as Dial does.
func Open(ctx context.Context, configPath string) (*Client, error) {
	f, err := config.Load(configPath)
	if err != nil {
		return nil, err
	}
	var cfg Config
	for _, n := range f.Nodes {
		cfg.Nodes = append(cfg.Nodes, n.Address)
	}
	return dial(ctx, cfg, f.Keys)
}

// Dial connects to a cluster. It waits up to three seconds for a majority of the
// nodes, and fails with [ErrUnavailable] without one. From then on the Client
// reconnects by itself. ctx bounds only the wait.
func Dial(ctx context.Context, cfg Config) (*Client, error) {
	keys, err := cfg.keyring()
	if err != nil {
		return nil, err
	}
	return dial(ctx, cfg, keys)
}

func dial(ctx context.Context, cfg Config, keys *credential.Keyring) (*Client, error) {
	c := &Client{agent: agent.Start(cfg.Nodes, keys.As(credential.Application)), spans: cfg.TracerProvider}
	if err := c.agent.AwaitFirstMajority(ctx, openTimeout); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Close closes the connections. A transaction that has not voted yet aborts; one
// that has may report [ErrUnknown], and the nodes finish it. They also finish the
// joins that wait for their outcomes, unless those are in a kept resource.
func (c *Client) Close() error {
	c.agent.Close()
	return nil
}

// Run runs work in a transaction. It commits if work returns nil, and aborts if
// work returns an error or panics; the panic goes on. The context given to work
// ends at the transaction's deadline. The result is that of [Tx.Commit].
//
// The nodes break a deadlock over locks: see [ErrDeadlock] and [Retry]. They cannot see one
// over pooled connections, so transactions must first touch their resources in one order, or
// name them with [Using].
func (c *Client) Run(ctx context.Context, work func(ctx context.Context, tx *Tx) error, opts ...TxOption) error {
	for failures := 1; ; failures++ {
		tx, err := c.Begin(ctx, opts...)
		if err != nil {
			return err
		}
		err = tx.run(ctx, work, tx.Commit)
		if err == nil || failures > tx.retries || !tx.worthRetrying(ctx, err) || backOff(ctx, failures) != nil {
			return err
		}
	}
}

// run does the work. It calls end if the work succeeds, and rolls back if not.
func (tx *Tx) run(ctx context.Context, work func(context.Context, *Tx) error, end func(context.Context) error) error {
	defer tx.Rollback() //nolint:errcheck // the transaction has ended already, unless work panics
	tx.carrier = carrier{tx.branches.Span.Into(ctx), tx}
	ctx, cancel := context.WithDeadline(&tx.carrier, tx.branches.Deadline)
	defer cancel()
	tx.cancelWork.Store(cancel)
	if err := work(ctx, tx); err != nil {
		late := errors.Is(ctx.Err(), context.DeadlineExceeded)
		// Cancelling before the rollback ends any statement that work has left waiting.
		cancel()
		result := tx.end(func() error {
			if late {
				tx.blame(txstats.AbortedByDeadline)
			}
			return tx.rollBack(ctx, err)
		})
		return withWorkError(result, err)
	}
	return end(ctx)
}

// Begin starts a transaction, which the caller must end with [Tx.Commit] or
// [Tx.Rollback]. It sends the nodes nothing. Its errors match [ErrAborted].
func (c *Client) Begin(ctx context.Context, opts ...TxOption) (*Tx, error) {
	span := c.startSpan(ctx, "paxoscommit.transaction")
	tx, err := c.newTx(ctx, span, defaultTimeout, opts)
	if err != nil {
		if errors.Is(err, ErrUnavailable) {
			c.agent.Count(txstats.AbortedUnavailable, 0)
		}
		span.End(err)
		return nil, err
	}
	tx.txn = c.agent.Begin(tx.timeout, tx.onePhase)
	if err := tx.start(ctx, tx.txn.Deadline); err != nil {
		return nil, err
	}
	return tx, nil
}

// newTx applies the options, and waits until a majority of the nodes takes new transactions.
func (c *Client) newTx(ctx context.Context, span tracing.Span, timeout time.Duration, opts []TxOption) (*Tx, error) {
	tx := &Tx{client: c, timeout: timeout}
	tx.branches.Span = span
	for _, opt := range opts {
		opt.apply(tx)
	}
	if tx.timeout <= 0 || tx.timeout > limit.Timeout {
		return nil, &Error{kind: ErrAborted, Cause: fmt.Errorf("a timeout must be above zero and at most %v, not %v", limit.Timeout, tx.timeout)}
	}
	if tx.retries < 0 {
		return nil, &Error{kind: ErrAborted, Cause: fmt.Errorf("the number of retries must not be negative, as %d is", tx.retries)}
	}
	if err := c.agent.AwaitCapacity(ctx, majorityTimeout); err != nil {
		return nil, &Error{kind: ErrAborted, Cause: err}
	}
	return tx, nil
}

// start makes the transaction ready for work, and begins the branches that Using names.
func (tx *Tx) start(ctx context.Context, deadline time.Time) error {
	tx.branches.ID = tx.txn.ID
	tx.branches.Deadline = deadline
	tx.branches.Gate = tx.client.agent
	tx.branches.Pacer = &tx.client.pacer
	tx.branches.Watcher = (*watchedTx)(tx)
	ctx = tx.branches.Span.Of(tx.branches.ID).Into(ctx)
	slices.SortFunc(tx.using, func(a, b rm.Source) int { return cmp.Compare(a.Name(), b.Name()) })
	for _, src := range tx.using {
		if _, err := tx.Enlist(ctx, src); err != nil {
			return tx.end(func() error { return tx.rollBack(ctx, err) })
		}
	}
	return nil
}
