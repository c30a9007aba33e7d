// Package faults draws a chaos run's faults from its seed, and injects them.
//
// Plan and PlanFailovers return a Schedule and touch no process. A schedule has a
// lane for each kind of victim: nodes, applications, links, resources, and nodes to
// replace. Inject plays the lanes at the same time against a rig.
package faults

import (
	"math/rand/v2"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/rig"
	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
)

// A Kind is a way to go wrong.
type Kind string

// The kinds.
const (
	KillNode       Kind = "kill-node"
	KillNodeAndApp Kind = "kill-node-and-app"
	KillCluster    Kind = "kill-cluster" // every node, and an application
	CrashAcceptor  Kind = "crash-acceptor"
	CrashLeader    Kind = "crash-leader"
	FreezeNode     Kind = "freeze-node"
	KillApp        Kind = "kill-app"
	FreezeApp      Kind = "freeze-app"
	KillResource   Kind = "kill-resource"
	PartitionNodes Kind = "partition-nodes"
	PartitionApp   Kind = "partition-app"
	DelayNodes     Kind = "delay-nodes"
	DelayApp       Kind = "delay-app"
	ReplaceNode    Kind = "replace-node" // its store is wiped, and the new one made a member
	CrashPrimary   Kind = "crash-primary"
	StallStandby   Kind = "stall-standby"
	Failover       Kind = "failover"
)

const (
	// round is the time in which each lane plays all of its faults once.
	round = 20 * time.Second
	// quiet is the time without faults at each end of a round.
	quiet = 500 * time.Millisecond
	// pastSilence outlasts the 2 s after which the nodes give an application up.
	pastSilence = 2400 * time.Millisecond
	// restartTime is about how long a process takes to be of use again.
	restartTime = 300 * time.Millisecond

	// The applications' and the network's lanes choose among the first ordinaryApps
	// applications. The last one, nodeLaneApp, is kept for dying together with nodes,
	// so that no two lanes act on the same process.
	ordinaryApps = rig.Apps - 1
	nodeLaneApp  = rig.Apps - 1
)

// A Fault is one entry of a schedule. Which fields matter depends on its kind.
type Fault struct {
	Kind Kind
	At   time.Duration // from the start of the run
	Hold time.Duration // how long the victim stays down, frozen, cut off or slow

	Node, App, Resource int
	Nodes               []int // one side of a partition, or the far ends of links
	HaltPoint           bank.HaltPoint
	CrashPoint          crashpoint.Point
	Count               int // the crash comes when the point is reached this often
	Delay               time.Duration

	Servers []int // the replicated resources that it strikes at once
	Ending  Ending
	Stall   time.Duration // how long the standby gets no WAL while the primary is up
	Lag     time.Duration // how long the nodes' new connections still go to the old primary
	Linger  time.Duration // how long the old primary stays after that
}

// A Schedule is lanes of faults. Those of a lane come one after another, and
// those of different lanes overlap.
type Schedule [][]Fault

// Plan returns the faults that start within the duration. A shorter run of a
// seed is the beginning of a longer one.
func Plan(seed uint64, nodes, resources int, duration time.Duration) (s Schedule) {
	for i, drawFaults := range []func(planner) []Fault{planner.nodeFaults, planner.appFaults, planner.networkFaults, planner.resourceFaults} {
		p := planner{rand.New(rand.NewPCG(seed, uint64(i))), nodes, resources}
		s = append(s, p.lane(drawFaults, duration))
	}
	return append(s, planner{rand.New(rand.NewPCG(seed, uint64(len(s)))), nodes, resources}.replacements(duration))
}

// lane draws a new set of faults for each round.
func (p planner) lane(drawFaults func(planner) []Fault, duration time.Duration) (lane []Fault) {
	for start := time.Duration(0); start < duration; start += round {
		for _, f := range p.spread(drawFaults(p)) {
			f.At += start
			if f.At < duration {
				lane = append(lane, f)
			}
		}
	}
	return lane
}

// replacements come early enough in a round for the other lanes to disturb them.
func (p planner) replacements(duration time.Duration) (lane []Fault) {
	for start := time.Duration(0); start < duration && p.nodes > 1; start += round {
		f := Fault{Kind: ReplaceNode, At: start + p.between(round/10, round/2), Node: p.IntN(p.nodes), Hold: p.brief()}
		if f.At < duration {
			lane = append(lane, f)
		}
	}
	return lane
}

// A planner draws one lane from a random stream of its own. The order of its draws
// decides which schedule a seed gives, and tests rely on particular seeds.
type planner struct {
	*rand.Rand
	nodes, resources int
}

// spread shuffles the faults and gives each its time in a round. The time that they
// do not need becomes random gaps between them.
func (p planner) spread(faults []Fault) []Fault {
	p.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
	spare := round - 2*quiet
	for _, f := range faults {
		spare -= f.length()
	}
	at := quiet
	for i := range faults {
		// A gap is at most the spare time that is left, and on average an equal share of it.
		gap := p.between(0, 2*spare/time.Duration(len(faults)-i+1))
		if i == 0 && len(faults) > 2 {
			gap = 0 // even the shortest run has faults
		}
		faults[i].At = at + gap
		at = faults[i].At + faults[i].length()
		spare -= gap
	}
	return faults
}

// length is how long a fault should take, with the restarts that it needs.
func (f Fault) length() time.Duration {
	switch f.Kind {
	case CrashLeader:
		return f.Hold + 3*restartTime
	case CrashAcceptor:
		return f.Hold + 2*restartTime
	case Failover:
		return f.Stall + f.Hold + f.Lag + failoverTime
	default:
		return f.Stall + f.Hold + restartTime
	}
}

func (p planner) between(least, most time.Duration) time.Duration {
	return (least + time.Duration(p.Int64N(int64(most-least)+1))).Truncate(time.Millisecond)
}

func (p planner) brief() time.Duration { return p.between(50*time.Millisecond, 400*time.Millisecond) }
func (p planner) long() time.Duration {
	return p.between(pastSilence, pastSilence+400*time.Millisecond)
}

// preparedHaltPoint returns a halt point at which a transfer has something prepared.
func (p planner) preparedHaltPoint() bank.HaltPoint {
	return bank.HaltPoints[1+p.IntN(len(bank.HaltPoints)-1)]
}

func (p planner) nodeFaults() []Fault {
	faults := []Fault{
		{Kind: KillNode, Node: p.IntN(p.nodes), Hold: p.brief()},
		{Kind: FreezeNode, Node: p.IntN(p.nodes), Hold: p.long()},
		{Kind: KillCluster, App: nodeLaneApp, HaltPoint: p.preparedHaltPoint(), Hold: p.brief()},
	}
	// Once one branch has committed, the surviving nodes must commit the other, though
	// only one of them may hold the votes. Which nodes got the votes is not known
	// here, so up to three nodes are killed in turn.
	for _, node := range p.Perm(p.nodes)[:min(p.nodes, 3)] {
		faults = append(faults, Fault{Kind: KillNodeAndApp, Node: node, App: nodeLaneApp, HaltPoint: bank.BetweenCommits, Hold: restartTime + p.brief()})
	}
	for _, point := range crashpoint.Points {
		f := Fault{Kind: CrashLeader, App: nodeLaneApp, HaltPoint: bank.BeforeVotes, CrashPoint: point, Count: 1, Hold: p.between(0, 200*time.Millisecond)}
		switch point {
		case crashpoint.BeforeSync, crashpoint.AfterSync, crashpoint.AfterSend:
			f = Fault{Kind: CrashAcceptor, Node: p.IntN(p.nodes), CrashPoint: point, Count: 1 + p.IntN(5), Hold: f.Hold}
		case crashpoint.AfterPhase1a, crashpoint.AfterPhase2a:
			if p.nodes == 1 {
				continue // a node reaches these points only when a peer answers
			}
		case crashpoint.AfterDecide, crashpoint.AfterFinish, crashpoint.AfterVotes:
		}
		faults = append(faults, f)
	}
	return faults
}

func (p planner) appFaults() []Fault {
	faults := []Fault{
		{Kind: KillApp, App: p.IntN(ordinaryApps), Hold: p.brief()},
		{Kind: KillApp, App: p.IntN(ordinaryApps), Hold: p.brief()},
		{Kind: FreezeApp, App: p.IntN(ordinaryApps), HaltPoint: bank.BeforeVotes, Hold: p.long()},
		{Kind: FreezeApp, App: p.IntN(ordinaryApps), HaltPoint: p.preparedHaltPoint(), Hold: p.long()},
	}
	for _, haltPoint := range bank.HaltPoints {
		faults = append(faults, Fault{Kind: KillApp, App: p.IntN(ordinaryApps), HaltPoint: haltPoint, Hold: p.brief()})
	}
	return faults
}

func (p planner) networkFaults() []Fault {
	some := func(most int) []int { return p.Perm(p.nodes)[:1+p.IntN(most)] }
	delay := func() time.Duration { return p.between(2*time.Millisecond, 40*time.Millisecond) }
	faults := []Fault{
		{Kind: PartitionApp, App: p.IntN(ordinaryApps), Nodes: p.Perm(p.nodes), Hold: p.long()},
		{Kind: PartitionApp, App: p.IntN(ordinaryApps), Nodes: some(p.nodes/2 + 1), Hold: 4 * p.brief()},
		{Kind: DelayApp, App: p.IntN(ordinaryApps), Nodes: some(p.nodes), Delay: delay(), Hold: p.long()},
	}
	if p.nodes == 1 {
		return faults
	}
	return append(faults,
		Fault{Kind: PartitionNodes, Nodes: some(p.nodes / 2), Hold: p.long()},
		Fault{Kind: DelayNodes, Nodes: some(p.nodes / 2), Delay: delay(), Hold: p.long()})
}

func (p planner) resourceFaults() (faults []Fault) {
	for resource := range p.resources {
		faults = append(faults, Fault{Kind: KillResource, Resource: resource, Hold: p.brief()})
	}
	return faults
}
