package replica

import (
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A syncedStore holds what earlier rounds have written, which is all that a real store can be asked for.
type syncedStore struct {
	emptyStore
	records []*acceptor.Record
}

func (s *syncedStore) Scan(wire.TxID, int) ([]*acceptor.Record, error) { return s.records, nil }

func (s *syncedStore) sync(out Output) {
	for _, rec := range out.Records {
		s.records = slices.DeleteFunc(s.records, func(old *acceptor.Record) bool { return old.Tx == rec.Tx })
		s.records = append(s.records, new(*rec))
	}
}

// One round may take a vote, news of the next epoch, and a new member's request for records.
// The vote is acknowledged, so it may complete a majority, but it is not in the store until
// the round ends. A new member asks for each page only until it has one. If that page lacked
// the vote, the new members could abort a transaction whose application was told of a commit.
func TestANewMemberGetsEveryVoteThatWasAcknowledged(t *testing.T) {
	r, store := &rig{t: t}, new(syncedStore)
	r.Replica = New(config(0, store))
	store.sync(r.round(func() { r.Step(peer(2), confirming) }))

	newMember := Party{Store: 4}
	next := wire.Membership{
		Cluster: members.Cluster, Epoch: 2, Previous: members.Nodes,
		Nodes: []wire.Node{members.Nodes[0], members.Nodes[1], {Store: newMember.Store}},
	}
	ask := func() { r.Step(newMember, wire.Pull{Epoch: next.Epoch}) }
	out := r.round(func() {
		r.Step(app, votes)
		r.Step(newMember, next)
		ask()
	})
	if !sent[wire.Phase2b](out) {
		t.Fatalf("the votes were not acknowledged: %+v", out.Sends)
	}
	if store.sync(out); !sent[wire.Page](out) {
		out = r.round(ask)
	}

	for _, s := range out.Sends {
		if page, ok := s.Message.(wire.Page); ok {
			if len(page.Records) != 1 || len(page.Records[0].Accepted) != len(votes.Votes) {
				t.Errorf("the new member's page lacks votes that were acknowledged: %+v", page)
			}
			return
		}
	}
	t.Error("the new member got no page once the epoch was durable")
}
