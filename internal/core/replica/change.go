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

// The members of an epoch choose those of the next one in a single Paxos instance. Only
// members that have caught up vote in it. So any majority of this epoch includes a node
// with all the earlier records, and the next epoch's state transfer misses none.

const (
	// changeTimeout is how long a request is pursued if nobody accepts it.
	changeTimeout = 10 * time.Second
	// maxCandidates bounds the nodes whose presence is tracked.
	maxCandidates = 64
)

// NextEpoch is an acceptor's state in the instance that chooses the next membership: its
// promise, and its latest vote with the nodes that it voted for.
type NextEpoch struct {
	MBal, Bal ballot.Ballot
	Nodes     []wire.Node
}

// An election is a leader's state in the instance that chooses the next membership.
type election struct {
	// heardAt is when each member, and each node that may become one, was last heard in
	// this epoch.
	heardAt map[wire.StoreID]time.Duration

	requested      []wire.Node // the membership that an operator has asked for
	requestedUntil time.Duration
	actAt          time.Duration // no ballot starts before then
	rival          ballot.Ballot // the highest promise that any member has reported

	bal                ballot.Ballot
	promised, accepted ballot.Set
	highest            wire.Change1b // of the promises, the one with the latest vote
	proposal           []wire.Node   // set once for each ballot
}

func (e *election) heard(now time.Duration, store wire.StoreID) {
	maps.DeleteFunc(e.heardAt, func(_ wire.StoreID, at time.Duration) bool { return now-at > silenceLimit })
	if _, known := e.heardAt[store]; known || len(e.heardAt) < maxCandidates {
		e.heardAt[store] = now
	}
}

// Change asks to have the given nodes chosen as the members of the next epoch. It only
// starts the election, which a request at another node may win instead.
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
	case !r.caughtUpMembers().IsMajority(r.nodes):
		return errors.New("the last change has not ended: no majority has copied the earlier records yet")
	}
	if err := r.checkMembers(m.Nodes); err != nil {
		return err
	}
	if e := &r.election; e.requested == nil {
		e.requested, e.requestedUntil = m.Nodes, r.now+changeTimeout
	}
	return nil
}

// checkMembers refuses a membership that could not work. For safety, a node that joins
// must never have been a member: a former one may hold a vote in a transaction that the
// others have since forgotten.
func (r *Replica) checkMembers(nodes []wire.Node) error {
	running := 0
	for i, n := range nodes {
		at, heard := r.election.heardAt[n.Store]
		_, member := r.state.Members.Acceptor(n.Store)
		switch {
		case slices.ContainsFunc(nodes[:i], func(o wire.Node) bool { return o.Store == n.Store || o.Name == n.Name }):
			return fmt.Errorf("node %q shares its name or its store with another", n.Name)
		case n.Store == r.cfg.Self || (heard && r.now-at <= silenceLimit):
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

func (r *Replica) caughtUpMembers() (caughtUp ballot.Set) {
	for a := range ballot.Acceptor(r.nodes) {
		if r.peers[a].Whole || (a == r.self && r.state.CaughtUp) {
			caughtUp = caughtUp.With(a)
		}
	}
	return caughtUp
}

// campaign starts a ballot for an operator's request, or for a membership that this node
// has voted for. If such a vote were left undecided, it could win a later election, long
// after its nodes have gone.
func (r *Replica) campaign() {
	e := &r.election
	if r.now >= e.requestedUntil {
		e.requested = nil
	}
	nothingToPropose := e.requested == nil && r.state.Next.Nodes == nil
	if r.now < e.actAt || nothingToPropose {
		return
	}
	e.bal = r.ballots.Next(slices.MaxFunc([]ballot.Ballot{e.rival, r.state.Next.MBal}, ballot.Ballot.Compare))
	e.promised, e.accepted = 0, 0
	e.highest = wire.Change1b{}
	e.proposal = nil
	r.delayCampaign()
	r.sendAcceptors(wire.Change1a{Bal: e.bal})
}

// delayCampaign leaves time for the current ballot to end. The delay differs between
// nodes, so that two leaders do not keep interrupting each other.
func (r *Replica) delayCampaign() {
	r.election.actAt = r.now + time.Duration(r.self+1)*heartbeatEvery + 8*r.syncTime
}

// promise reports whether this node votes at bal, and if so raises its promise.
func (r *Replica) promise(from Party, bal ballot.Ballot) bool {
	next := &r.state.Next
	if !r.inThisEpoch(from, wire.Epoch(bal.Epoch)) || !r.state.CaughtUp {
		return false
	}
	if bal.Less(next.MBal) {
		r.send(from, wire.Change1b(*next))
		return false
	}
	next.MBal = bal
	r.unsaved = true
	r.delayCampaign()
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
	e.promised = e.promised.With(from)
	if e.highest.Bal.Less(m.Bal) {
		e.highest = m
	}
	if !e.promised.IsMajority(r.nodes) {
		return
	}
	// Paxos requires the value of the latest vote, if there is one. Only then is the choice free.
	for _, nodes := range [][]wire.Node{e.highest.Nodes, e.requested, r.state.Next.Nodes} {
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
	e.accepted = e.accepted.With(from)
	if e.accepted.IsMajority(r.nodes) {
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
	s.Members = members
	s.CaughtUp = false
	s.Next = NextEpoch{}
	r.unsaved = true
	r.raiseLimits(members.SealMs, 0)
	contacts := r.contacts()
	s.Peers = slices.DeleteFunc(slices.Clone(s.Peers), func(p PeerCounter) bool { return !slices.Contains(contacts, p.Store) })
	for _, store := range contacts {
		r.send(Party{Store: store}, members)
	}
	r.detector.graceUntil = r.now + silenceLimit/2 // applications have yet to find the new members
	r.resetForEpoch()
}

// resetForEpoch starts afresh everything that identifies members by their position, since
// positions change with the membership.
func (r *Replica) resetForEpoch() {
	members := r.state.Members
	r.self, r.member = members.Acceptor(r.cfg.Self)
	r.nodes = len(members.Nodes)
	r.alive = ballot.All(r.nodes)
	r.ballots = ballot.NewSource(r.self, r.cfg.Boot).InEpoch(uint16(members.Epoch))
	r.peers = [ballot.MaxAcceptors]wire.Progress{}
	r.listedBy = [ballot.MaxAcceptors][]wire.Resource{}
	r.election = election{heardAt: make(map[wire.StoreID]time.Duration)}
	r.transfer = newTransfer(members, r.cfg.Self, r.now)
	r.heartbeatAt = r.now
	r.clock.Follow(members)
	r.detector.resetForEpoch(r.self, r.nodes)
	for _, t := range r.table.order {
		r.stopLeading(t)
		t.keptBy = 0
	}
	r.staleCheck.confirmedBy = 0
	if !r.member {
		return
	}
	if !r.state.EverMember {
		r.state.EverMember = true
		r.unsaved = true
	}
	// A lone member is its own majority, so with MayHavePeers it must first hear from a node.
	if !r.cfg.MayHavePeers || r.nodes > 1 {
		r.confirmStore(r.self)
	}
}
