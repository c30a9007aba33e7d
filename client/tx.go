package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/session"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	defaultTimeout = 30 * time.Second
	maxTimeout     = 24 * time.Hour
)

// A TxOption changes one transaction.
type TxOption interface{ apply(*Tx) }

type timeoutOption time.Duration

func (o timeoutOption) apply(tx *Tx) { tx.timeout = time.Duration(o) }

// Timeout sets how long a transaction may take, from its beginning until it is
// decided: 30 seconds by default, and at most 24 hours. No database sees a
// deadlock that spans two, so this is what ends one.
func Timeout(d time.Duration) TxOption { return timeoutOption(d) }

// A Tx is a transaction. Resources such as those of rm/postgres join it on first
// use. Different goroutines may work on different resources.
type Tx struct {
	client   *Client
	txn      *session.Txn // guarded by client.mu, but for its id
	timeout  time.Duration
	deadline time.Time

	mu       sync.Mutex
	branches []*branch
	sealed   bool  // it takes no more branches
	failure  error // a branch could not join, so it must not commit

	once   sync.Once
	result error
}

type branch struct {
	source rm.Source
	id     wire.Instance
	begun  sync.WaitGroup
	work   rm.Work // nil if it could not begin
	err    error

	outcome      wire.Outcome
	acknowledged bool
}

// ID returns the transaction's id. The name of each of its prepared branches
// starts with it.
func (tx *Tx) ID() string { return tx.txn.ID().String() }

// Enlist returns the transaction's branch on src, and begins it on first use.
// Kinds of resource call it; applications need not. After it has failed, the
// transaction can only abort.
func (tx *Tx) Enlist(ctx context.Context, src rm.Source) (rm.Work, error) {
	b, fresh, err := tx.branchOn(src)
	if err != nil {
		return nil, err
	}
	if fresh {
		tx.begin(ctx, b)
	}
	b.begun.Wait()
	return b.work, b.err
}

func (tx *Tx) branchOn(src rm.Source) (b *branch, fresh bool, err error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.sealed {
		return nil, false, errEnded
	}
	name := src.Name()
	switch i := slices.IndexFunc(tx.branches, func(b *branch) bool { return b.source.Name() == name }); {
	case i >= 0 && tx.branches[i].source == src:
		return tx.branches[i], false, nil
	case i >= 0:
		err = fmt.Errorf("two different sources are named %q", name)
	case len(tx.branches) == wire.MaxBranches:
		err = fmt.Errorf("a transaction has at most %d branches", wire.MaxBranches)
	default:
		err = tx.client.checkResource(name)
	}
	if err != nil {
		tx.failure = err
		return nil, false, err
	}
	b = &branch{source: src, id: wire.Instance(len(tx.branches) + 1), err: errEnded}
	b.begun.Add(1)
	tx.branches = append(tx.branches, b)
	return b, true, nil
}

func (tx *Tx) begin(ctx context.Context, b *branch) {
	defer b.begun.Done()
	ctx, cancel := tx.bound(ctx)
	defer cancel()
	left := time.Until(tx.deadline)
	if left <= 0 {
		b.err = b.wrap("begin", context.DeadlineExceeded)
		return
	}
	work, err := b.source.Begin(ctx, wire.XID{Tx: tx.txn.ID(), Branch: b.id}, left)
	if b.err = b.wrap("begin", err); err == nil {
		b.work = work
	}
}

func (b *branch) wrap(step string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s on resource %s: %w", step, b.source.Name(), err)
}

// bound returns a context that ends at the transaction's deadline, or sooner.
func (tx *Tx) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	if d, ok := ctx.Deadline(); ok && !d.After(tx.deadline) {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, tx.deadline)
}

// checkResource refuses a resource whose locks nobody would free after a crash.
func (c *Client) checkResource(name string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.resources[name] {
		return nil
	}
	known := "none"
	if len(c.resources) > 0 {
		known = strings.Join(slices.Sorted(maps.Keys(c.resources)), ", ")
	}
	return fmt.Errorf("no node has a resource named %q, so none could finish it after a crash (they have: %s)", name, known)
}

// Commit prepares every branch, has the outcome chosen, and applies it.
//
// It returns nil if the transaction committed: its writes are then readable in
// each resource that could be reached, and the nodes finish the rest. Any error
// is an [*Error] that matches [ErrAborted] or [ErrUnknown].
//
// If ctx ends after the votes have left, Commit asks the nodes to decide at once
// and waits up to a second more. Calling it again returns the same result.
func (tx *Tx) Commit(ctx context.Context) error {
	return tx.end(func() error { return tx.commit(ctx) })
}

// Rollback aborts the transaction, and returns nil if it is aborted. After a
// Commit it changes nothing, so it suits a defer.
func (tx *Tx) Rollback() error {
	err := tx.end(func() error { return tx.rollBack(context.Background(), errRolledBack) })
	switch {
	case err == nil:
		return errCommitted
	case errors.Is(err, ErrAborted):
		return nil
	default:
		return err
	}
}

// end seals the transaction and ends it, once.
func (tx *Tx) end(how func() error) error {
	tx.once.Do(func() {
		tx.mu.Lock()
		tx.sealed = true
		tx.mu.Unlock()
		for _, b := range tx.branches {
			if b.begun.Wait(); tx.failure == nil {
				tx.failure = b.err
			}
		}
		// A resource that panics must not leave nil, which means committed.
		tx.result = &Error{kind: ErrUnknown, Cause: errPanicked}
		tx.result = how()
	})
	return tx.result
}
