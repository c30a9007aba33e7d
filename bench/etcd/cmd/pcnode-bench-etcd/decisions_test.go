package main

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/bench/internal/etcdcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestTheFirstDecisionStands(t *testing.T) {
	_, missing := etcdcluster.Find()
	testenv.Require(t, missing)
	ctx := pcnodetest.Context(t)
	cluster, err := etcdcluster.Start(ctx, t.TempDir(), func(address string) (string, error) { return address, nil })
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	s, err := open(cluster.Leader)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()

	fresh, recovered := wire.TxID{Counter: 1, Caller: wire.CallerSDK}, wire.TxID{Counter: 2, Caller: wire.CallerSDK}
	if _, err := s.(decisionLog).Put(ctx, recovered.String(), wire.Aborted.String()); err != nil {
		t.Fatal(err)
	}
	for id, want := range map[wire.TxID]wire.Outcome{fresh: wire.Committed, recovered: wire.Aborted} {
		for range 2 {
			if got, err := s.Commit(ctx, id); got != want || err != nil {
				t.Errorf("%v: %v (%v), want %v", id, got, err, want)
			}
		}
		stored, err := s.(decisionLog).Get(ctx, id.String())
		if err != nil || len(stored.Kvs) != 1 || stored.Kvs[0].Version != 1 || string(stored.Kvs[0].Value) != want.String() {
			t.Errorf("%v: etcd holds %v (%v), want one put of %v", id, stored, err, want)
		}
	}
}
