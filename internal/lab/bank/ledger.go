// Package bank is the application that the demo, the chaos run, the benchmark and the
// tests all use: counters in each kind of resource, and transfers between them.
//
// A Ledger holds counters under any keys, and creates each on first use. Accounts are a
// fixed set of numbered counters, for the benchmark. A Transfer is one transaction that
// runs in a process of its own, a Teller, and halts at chosen points of its commit so
// that it can be killed there. An HTTPCaller runs transactions through the HTTP API.
package bank

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Ledger is a set of named counters in one resource.
type Ledger interface {
	Name() string
	// Add locks the key and adds to it. A missing key counts as 0.
	Add(ctx context.Context, tx rm.Tx, key string, delta int64) error
	// Scan reads the committed counters whose keys have the prefix.
	Scan(ctx context.Context, prefix string, each func(key string, value int64) error) error
	// List asks the resource itself what it holds prepared.
	List(ctx context.Context) (rm.Listing, error)
	// Create makes the ledger's table, which must not exist, and Drop removes it.
	Create(ctx context.Context) error
	Drop(ctx context.Context) error
	Close() error
}

// Open returns the ledger in a resource. In a database it is the given table,
// reached over at most conns connections.
func Open(ctx context.Context, r config.Resource, table string, conns int) (Ledger, error) {
	url, err := r.URL()
	if err != nil {
		return nil, err
	}
	return Spec{Name: r.Name, URL: url, Table: table}.open(ctx, conns)
}

// Ledgers are the ledgers of a configuration's resources, in its order.
type Ledgers []Ledger

// OpenAll opens a ledger in each resource of a configuration file.
func OpenAll(ctx context.Context, configPath, table string, conns int) (all Ledgers, err error) {
	f, err := config.Load(configPath)
	if err != nil {
		return nil, err
	}
	for _, r := range f.Resources {
		l, err := Open(ctx, r, table, conns)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("resource %s: %w", r.Name, err), all.Close())
		}
		all = append(all, l)
	}
	return all, nil
}

// Close closes every ledger.
func (all Ledgers) Close() (err error) {
	for _, l := range all {
		err = errors.Join(err, l.Close())
	}
	return err
}

// Sums returns, for each ledger, the sum of the counters that have the prefix.
func (all Ledgers) Sums(ctx context.Context, prefix string) ([]int64, error) {
	sums := make([]int64, len(all))
	for i, l := range all {
		if err := l.Scan(ctx, prefix, func(_ string, v int64) error { sums[i] += v; return nil }); err != nil {
			return nil, fmt.Errorf("resource %s: %w", l.Name(), err)
		}
	}
	return sums, nil
}

// Prepared returns the prepared branches of every ledger.
func (all Ledgers) Prepared(ctx context.Context) (xids []wire.XID, err error) {
	for _, l := range all {
		listing, err := l.List(ctx)
		if err != nil {
			return nil, fmt.Errorf("resource %s: %w", l.Name(), err)
		}
		xids = append(xids, listing.Branches...)
	}
	return xids, nil
}

// AwaitLocks waits until it has been granted the key's lock in every ledger, as
// another application would. It changes nothing.
func (all Ledgers) AwaitLocks(ctx context.Context, key string) error {
	for _, l := range all {
		var tx probe
		err := l.Add(ctx, &tx, key, 0)
		if tx.work != nil {
			err = errors.Join(err, tx.work.Finish(context.WithoutCancel(ctx), wire.Aborted))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// A probe is a transaction of one branch that is never prepared.
type probe struct{ work rm.Work }

func (p *probe) Enlist(ctx context.Context, src rm.Source) (_ rm.Work, err error) {
	id := wire.TxID{Caller: wire.CallerSDK, Initiator: wire.Incarnation(rand.Uint64())}
	p.work, err = src.Begin(ctx, wire.XID{Tx: id, Branch: 1}, time.Minute)
	return p.work, err
}
