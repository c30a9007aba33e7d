package status

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A Survey is the answers from some addresses, and the membership that they show.
type Survey struct {
	Answers []*Answer
	// Members is the latest epoch of the cluster that the most members answered for.
	// It is zero if nobody answered.
	Members wire.Membership
}

func newSurvey(answers []*Answer) Survey {
	// A wrong address or store may lead to another cluster, so the members that have answered
	// are counted for each cluster.
	attending := map[wire.Tag][]wire.StoreID{}
	for _, a := range answers {
		own, store := a.Welcome.Membership, a.Welcome.Node.Store
		if _, member := own.Acceptor(store); member && a.Err == nil && !slices.Contains(attending[own.Cluster], store) {
			attending[own.Cluster] = append(attending[own.Cluster], store)
		}
	}
	var best wire.Membership
	for _, a := range answers {
		m := a.Welcome.Membership
		moreMembers := len(attending[m.Cluster]) > len(attending[best.Cluster])
		laterEpoch := m.Cluster == best.Cluster && m.Epoch > best.Epoch
		if best.Epoch == 0 || moreMembers || laterEpoch {
			best = m
		}
	}
	return Survey{answers, best}
}

// Find returns a member's answer, and why it is not up, if it is not. Of a member that
// has not answered, it returns what was found where it was expected.
func (s Survey) Find(member wire.Node) (*Answer, error) {
	i := slices.IndexFunc(s.Answers, func(a *Answer) bool { return a.Err == nil && a.Welcome.Node.Store == member.Store })
	if i < 0 {
		i = slices.IndexFunc(s.Answers, func(a *Answer) bool { return a.At.Name == member.Name })
	}
	if i < 0 {
		return &Answer{At: Entry(member)}, mistake{errors.New(NoAddress)}
	}
	a := s.Answers[i]
	switch own, node := a.Welcome.Membership, a.Welcome.Node; {
	case a.Err != nil:
		return a, a.Err
	case own.Cluster != s.Members.Cluster:
		return a, fmt.Errorf("it belongs to cluster %v, not %v", own.Cluster, s.Members.Cluster)
	case node.Name != member.Name:
		return a, fmt.Errorf("this address leads to node %q", node.Name)
	case node.Store != member.Store:
		return a, fmt.Errorf("its store is not a member of the cluster; see `pcnode member replace %s`", member.Name)
	case own.Epoch != s.Members.Epoch:
		return a, fmt.Errorf("it is in epoch %d, not %d", own.Epoch, s.Members.Epoch)
	default:
		return a, nil
	}
}

// At returns the answer from an entry that was asked.
func (s Survey) At(n config.Node) *Answer {
	return s.Answers[slices.IndexFunc(s.Answers, func(a *Answer) bool { return a.At.Address == n.Address })]
}

// HasMajority reports whether a majority of the members serves, so that the nodes can decide and
// finish what has begun. They may still take no new transaction, which a Report tells.
func (s Survey) HasMajority() bool {
	return s.majority(func(a *Answer) bool { return a.Welcome.Serving })
}

// Ended reports whether the last change of membership has ended: a majority of the members has
// caught up by state transfer, so the previous epoch's nodes are no longer needed.
func (s Survey) Ended() bool { return s.majority(s.caughtUp) }

// caughtUp reports whether a node holds the records of the earlier epochs. It checks the epoch
// too, because the node may have entered another between its Welcome and its Status.
func (s Survey) caughtUp(a *Answer) bool { return a.Status.Whole && a.Status.Epoch == s.Members.Epoch }

func (s Survey) majority(holds func(*Answer) bool) bool {
	var set ballot.Set
	for position, m := range s.Members.Nodes {
		if a, err := s.Find(m); err == nil && holds(a) {
			set = set.With(ballot.Acceptor(position))
		}
	}
	return set.IsMajority(len(s.Members.Nodes))
}
