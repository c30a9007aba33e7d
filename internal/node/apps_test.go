package node

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/core/locks"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestLockWaitsNameOnlyTheTransactionsInsideAScope(t *testing.T) {
	members := wire.FirstMembership([]wire.Node{{Store: 1}})
	inside := wire.TxID{Cluster: members.Cluster, Epoch: 1, Caller: wire.CallerHTTP, Counter: 1}
	outside := inside
	outside.Counter++
	record := func(id wire.TxID, resource string) *acceptor.Record {
		roster := []wire.Member{{Branch: 1, Resource: "a"}, {Branch: 2, Resource: resource}}
		return &acceptor.Record{Tx: id, Accepted: []wire.Accepted{{Vote: wire.Vote{Value: wire.ValuePrepared, Roster: roster}}}}
	}
	r := replica.New(replica.Config{Self: 1, State: replica.State{Members: members}, Live: []*acceptor.Record{record(inside, "b"), record(outside, "c")}})

	links := []locks.Link{{Waiter: locks.Party{Tx: inside}, Holder: locks.Party{Tx: outside}, Resource: "a"}}
	if hideOutsiders(r, nil, links); links[0].Holder.Tx != outside {
		t.Errorf("an operator sees %v", links)
	}
	hideOutsiders(r, &credential.App{Name: "shop", Resources: []string{"a", "b"}}, links)
	if links[0].Waiter.Tx != inside || links[0].Holder.IsTx() {
		t.Errorf("the application sees %v", links)
	}
}
