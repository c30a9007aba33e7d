package replica

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The members of an epoch choose the next one's in one Paxos instance. Only those
// that hold their whole inheritance vote, so any majority of the epoch includes
// one from which the next can inherit everything.

const (
	// changePatience is how long a request is pursued if nobody accepts it.
	changePatience = 10 * time.Second
	maxCandidates  = 64
)

// NextEpoch is an acceptor's state in that instance.
type NextEpoch struct {
	MBal, Bal ballot.Ballot
	Nodes     []wire.Node
}

// An election is a leader's.
type election struct {
	// When each member, and each node that may become one, was last heard in this epoch.
	heardAt map[wire.StoreID]time.Duration

	wish      []wire.Node
	wishUntil time.Duration
	actAt     time.Duration
	rival     ballot.Ballot

	bal                ballot.Ballot
	promised, accepted ballot.Set
	highest            wire.Change1b // of the promises, the one with the latest vote
	proposal           []wire.Node   // set once for each ballot
}

func (e *election) present(now time.Duration, store wire.StoreID) {
	maps.DeleteFunc(e.heardAt, func(_ wire.StoreID, at time.Duration) bool { return now-at > silence })
	if _, known := e.heardAt[store]; known || len(e.heardAt) < maxCandidates {
		e.heardAt[store] = now
	}
}

// Change starts to have nodes chosen as the members after the given epoch. A rival
// may win instead.
func (r *Replica) Change(m wire.Change) error {
	members := r.state.Members
	switch {
	case m.Epoch != members.Epoch:
		return fmt.Errorf("the request is for epoch %d, and this node is in epoch %d", m.Epoch, members.Epoch)
	case !r.Serving():
		return errors.New("this node is not a serving member")
	case len(m.Nodes) == 0 || len(m.Nodes) > ballot.MaxAcceptors:
		return fmt.Errorf("a cluster has 1 to %d nodes, not %d", ballot.MaxAcceptors, len(m.Nodes))
	case members.Epoch == math.MaxUint16:
		return fmt.Errorf("the cluster is at its limit of %d epochs", members.Epoch)
	case !r.wholeMembers().IsMajority(r.nodes):
		return errors.New("the last change has not ended: no majority has copied the earlier records yet")
	}
	if err := r.vet(m.Nodes); err != nil {
		return err
	}
	if e := &r.election; e.wish == nil {
		e.wish, e.wishUntil = m.Nodes, r.now+changePatience
	}
	return nil
}

// vet refuses a membership that could not work. Safety needs newcomers to be fresh:
// a former member may hold a vote that the others have settled without.
func (r *Replica) vet(nodes []wire.Node) error {
	running := 0
	for i, n := range nodes {
		at, heard := r.election.heardAt[n.Store]
		_, member := r.state.Members.Acceptor(n.Store)
		switch {
		case slices.ContainsFunc(nodes[:i], func(o wire.Node) bool { return o.Store == n.Store || o.Name == n.Name }):
			return fmt.Errorf("node %q shares its name or its store with another", n.Name)
		case heard && r.now-at <= silence || n.Store == r.cfg.Self:
			running++
		case !member:
			return fmt.Errorf("node %q is not in touch with the cluster, or has been a member before and needs a new, empty store", n.Name)
		}
	}
	if running <= len(nodes)/2 {
		return fmt.Errorf("only %d of the %d nodes are running, which is no majority", running, len(nodes))
	}
	return nil
}

func (r *Replica) wholeMembers() (whole ballot.Set) {
	for a := range ballot.Acceptor(r.nodes) {
		if r.peers[a].Whole || a == r.self && r.state.CaughtUp {
			whole = whole.With(a)
		}
	}
	return whole
}

// campaign starts a ballot for a request, or for a value that this node has
// accepted: left half chosen, that could win long after its nodes have gone.
func (r *Replica) campaign() {
	e := &r.election
	if r.now >= e.wishUntil {
		e.wish = nil
	}
	if r.now < e.actAt || e.wish == nil && r.state.Next.Nodes == nil {
		return
	}
	e.bal = r.ballots.Next(slices.MaxFunc([]ballot.Ballot{e.rival, r.state.Next.MBal}, ballot.Ballot.Compare))
	e.promised, e.accepted, e.highest, e.proposal = 0, 0, wire.Change1b{}, nil
	r.standBack()
	r.sendAcceptors(wire.Change1a{Bal: e.bal})
}

// standBack leaves time for a ballot to end. It differs between nodes, so duels do.
func (r *Replica) standBack() {
	r.election.actAt = r.now + time.Duration(r.self+1)*heartbeatEvery + 8*r.syncTime
}

// promise reports whether this node votes at bal, and if so raises its promise.
func (r *Replica) promise(from Party, bal ballot.Ballot) bool {
	next := &r.state.Next
	if !r.current(from, wire.Epoch(bal.Epoch)) || !r.state.CaughtUp {
		return false
	}
	if bal.Less(next.MBal) {
		r.send(from, wire.Change1b(*next))
		return false
	}
	next.MBal, r.unsaved = bal, true
	r.standBack()
	return true
}

func (r *Replica) onChange1a(from Party, m wire.Change1a) {
	if r.promise(from, m.Bal) {
		r.send(from, wire.Change1b(r.state.Next))
	}
}

func (r *Replica) onChange2a(from Party, m wire.Change2a) {
	if r.promise(from, m.Bal) {
		r.state.Next.Bal, r.state.Next.Nodes = m.Bal, m.Nodes
		r.send(from, wire.Change2b{Bal: m.Bal})
	}
}

func (r *Replica) onChange1b(from ballot.Acceptor, m wire.Change1b) {
	e := &r.election
	if e.rival.Less(m.MBal) {
		e.rival = m.MBal
	}
	if m.MBal != e.bal || e.bal.IsZero() || e.proposal != nil {
		return
	}
	if e.promised = e.promised.With(from); e.highest.Bal.Less(m.Bal) {
		e.highest = m
	}
	if !e.promised.IsMajority(r.nodes) {
		return
	}
	for _, nodes := range [][]wire.Node{e.highest.Nodes, e.wish, r.state.Next.Nodes} {
		if nodes != nil {
			e.proposal = nodes
			r.sendAcceptors(wire.Change2a{Bal: e.bal, Nodes: nodes})
			return
		}
	}
}

func (r *Replica) onChange2b(from ballot.Acceptor, m wire.Change2b) {
	e, old := &r.election, r.state.Members
	if m.Bal != e.bal || e.proposal == nil {
		return
	}
	if e.accepted = e.accepted.With(from); e.accepted.IsMajority(r.nodes) {
		r.enter(wire.Membership{Cluster: old.Cluster, Epoch: old.Epoch + 1, Nodes: e.proposal, Previous: old.Nodes, SealMs: r.state.FenceMs})
	}
}

// enter moves to a later epoch, and so stops voting in every earlier one.
func (r *Replica) enter(members wire.Membership) {
	s := &r.state
	if members.Cluster != s.Members.Cluster || members.Epoch <= s.Members.Epoch {
		return
	}
	if !r.archivesOutlast(members) {
		s.Archives = nil
	}
	s.Members, s.CaughtUp, s.Next, r.unsaved = members, false, NextEpoch{}, true
	r.adopt(members.SealMs, 0)
	contacts := r.contacts()
	s.Peers = slices.DeleteFunc(slices.Clone(s.Peers), func(p PeerCounter) bool { return !slices.Contains(contacts, p.Store) })
	for _, store := range contacts {
		r.send(Party{Store: store}, members)
	}
	r.watch.calmAt = r.now + silence/2 // applications have yet to find the new members
	r.takeSeat()
}

// takeSeat starts afresh all that counts by position in the membership.
func (r *Replica) takeSeat() {
	members := r.state.Members
	r.self, r.member = members.Acceptor(r.cfg.Self)
	r.nodes, r.alive = len(members.Nodes), ballot.All(len(members.Nodes))
	r.ballots = ballot.NewSource(r.self, r.cfg.Boot).InEpoch(uint16(members.Epoch))
	r.peers, r.election, r.heartbeatAt = [ballot.MaxAcceptors]wire.Progress{}, election{heardAt: make(map[wire.StoreID]time.Duration)}, r.now
	r.listedBy = [ballot.MaxAcceptors][]wire.Resource{}
	r.heritage = newHeritage(members, r.cfg.Self, r.now)
	r.clock.Follow(members)
	r.watch.seat(r.self, r.nodes)
	for _, t := range r.table.order {
		r.resign(t)
		t.keptBy = 0
	}
	if r.standing.vouchers = 0; r.member {
		r.state.EverMember, r.unsaved = true, r.unsaved || !r.state.EverMember
		if !r.cfg.MayHavePeers || r.nodes > 1 {
			r.vouch(r.self)
		}
	}
}
