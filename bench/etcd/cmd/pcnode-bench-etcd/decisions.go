package main

import (
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/paxoscommit/paxoscommit/bench/internal/driver"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A decisionLog keeps each outcome under its transaction's id.
type decisionLog struct{ *clientv3.Client }

func open(address string) (driver.DecisionLog, error) {
	c, err := clientv3.New(clientv3.Config{Endpoints: []string{address}})
	return decisionLog{c}, err
}

// Commit is conditional because a recovery may have stored an abort first.
func (s decisionLog) Commit(ctx context.Context, id wire.TxID) (wire.Outcome, error) {
	key := id.String()
	put, err := s.Txn(ctx).
		If(clientv3.Compare(clientv3.CreateRevision(key), "=", 0)).
		Then(clientv3.OpPut(key, wire.Committed.String())).
		Commit()
	if err != nil {
		return wire.Undecided, err
	}
	if put.Succeeded {
		return wire.Committed, nil
	}
	stored, err := s.Get(ctx, key)
	if err != nil {
		return wire.Undecided, err
	}
	for _, outcome := range []wire.Outcome{wire.Committed, wire.Aborted} {
		if len(stored.Kvs) == 1 && string(stored.Kvs[0].Value) == outcome.String() {
			return outcome, nil
		}
	}
	return wire.Undecided, fmt.Errorf("the key %s holds no outcome", key)
}
