// Package faults draws a chaos run's faults from its seed, and injects them.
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

	// accomplice is the application that dies with nodes. The others are those of
	// the applications' lane, so that no two lanes share a process.
	accomplice = rig.Apps - 1
)

// A Fault is one entry of a schedule. Which fields matter depends on its kind.
type Fault struct {
	Kind Kind
	At   time.Duration // from the start of the run
	Hold time.Duration // how long the victim stays down, frozen, cut off or slow

	Node, App, Store int
	Nodes            []int // one side of a partition, or the far ends of links
	Step             bank.HaltPoint
	Point            crashpoint.Point
	Count            int // the crash comes when the point is reached this often
	Delay            time.Duration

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
func Plan(seed uint64, nodes, stores int, duration time.Duration) (s Schedule) {
	for i, deck := range []func(dealer) []Fault{dealer.nodeFaults, dealer.appFaults, dealer.networkFaults, dealer.storeFaults} {
		d := dealer{rand.New(rand.NewPCG(seed, uint64(i))), nodes, stores}
		s = append(s, d.lane(deck, duration))
	}
	return append(s, dealer{rand.New(rand.NewPCG(seed, uint64(len(s)))), nodes, stores}.replacements(duration))
}

// lane deals a new deck for each round.
func (d dealer) lane(deck func(dealer) []Fault, duration time.Duration) (lane []Fault) {
	for start := time.Duration(0); start < duration; start += round {
		for _, f := range d.spread(deck(d)) {
			if f.At += start; f.At < duration {
				lane = append(lane, f)
			}
		}
	}
	return lane
}

// replacements come early enough in a round for the other lanes to disturb them.
func (d dealer) replacements(duration time.Duration) (lane []Fault) {
	for start := time.Duration(0); start < duration && d.nodes > 1; start += round {
		if f := (Fault{Kind: ReplaceNode, At: start + d.between(round/10, round/2), Node: d.IntN(d.nodes), Hold: d.brief()}); f.At < duration {
			lane = append(lane, f)
		}
	}
	return lane
}

type dealer struct {
	*rand.Rand
	nodes, stores int
}

// spread shuffles a deck over a round, with the spare time in random gaps.
func (d dealer) spread(deck []Fault) []Fault {
	d.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
	spare := round - 2*quiet
	for _, f := range deck {
		spare -= f.length()
	}
	at := quiet
	for i := range deck {
		// Never more than what is spare, and on average an equal share of it.
		gap := d.between(0, 2*spare/time.Duration(len(deck)-i+1))
		if i == 0 && len(deck) > 2 {
			gap = 0 // even the shortest run has faults
		}
		deck[i].At = at + gap
		at, spare = deck[i].At+deck[i].length(), spare-gap
	}
	return deck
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

func (d dealer) between(least, most time.Duration) time.Duration {
	return (least + time.Duration(d.Int64N(int64(most-least)+1))).Truncate(time.Millisecond)
}

func (d dealer) brief() time.Duration { return d.between(50*time.Millisecond, 400*time.Millisecond) }
func (d dealer) long() time.Duration  { return d.between(pastSilence, pastSilence+400*time.Millisecond) }

// preparedStep returns a step at which a transfer has something prepared.
func (d dealer) preparedStep() bank.HaltPoint {
	return bank.HaltPoints[1+d.IntN(len(bank.HaltPoints)-1)]
}

func (d dealer) nodeFaults() []Fault {
	deck := []Fault{
		{Kind: KillNode, Node: d.IntN(d.nodes), Hold: d.brief()},
		{Kind: FreezeNode, Node: d.IntN(d.nodes), Hold: d.long()},
		{Kind: KillCluster, App: accomplice, Step: d.preparedStep(), Hold: d.brief()},
	}
	// With one side committed, the survivors have only one right answer, and may
	// have only one vote that shows it. Each of the first three nodes takes a turn.
	for _, node := range d.Perm(d.nodes)[:min(d.nodes, 3)] {
		deck = append(deck, Fault{Kind: KillNodeAndApp, Node: node, App: accomplice, Step: bank.BetweenCommits, Hold: restartTime + d.brief()})
	}
	for _, point := range crashpoint.Points {
		f := Fault{Kind: CrashLeader, App: accomplice, Step: bank.BeforeVotes, Point: point, Count: 1, Hold: d.between(0, 200*time.Millisecond)}
		switch point {
		case crashpoint.BeforeSync, crashpoint.AfterSync, crashpoint.AfterSend:
			f = Fault{Kind: CrashAcceptor, Node: d.IntN(d.nodes), Point: point, Count: 1 + d.IntN(5), Hold: f.Hold}
		case crashpoint.AfterPhase1a, crashpoint.AfterPhase2a:
			if d.nodes == 1 {
				continue // it takes a peer's answer
			}
		case crashpoint.AfterDecide, crashpoint.AfterFinish, crashpoint.AfterVotes:
		}
		deck = append(deck, f)
	}
	return deck
}

func (d dealer) appFaults() []Fault {
	deck := []Fault{
		{Kind: KillApp, App: d.IntN(accomplice), Hold: d.brief()},
		{Kind: KillApp, App: d.IntN(accomplice), Hold: d.brief()},
		{Kind: FreezeApp, App: d.IntN(accomplice), Step: bank.BeforeVotes, Hold: d.long()},
		{Kind: FreezeApp, App: d.IntN(accomplice), Step: d.preparedStep(), Hold: d.long()},
	}
	for _, step := range bank.HaltPoints {
		deck = append(deck, Fault{Kind: KillApp, App: d.IntN(accomplice), Step: step, Hold: d.brief()})
	}
	return deck
}

func (d dealer) networkFaults() []Fault {
	some := func(most int) []int { return d.Perm(d.nodes)[:1+d.IntN(most)] }
	delay := func() time.Duration { return d.between(2*time.Millisecond, 40*time.Millisecond) }
	deck := []Fault{
		{Kind: PartitionApp, App: d.IntN(accomplice), Nodes: d.Perm(d.nodes), Hold: d.long()},
		{Kind: PartitionApp, App: d.IntN(accomplice), Nodes: some(d.nodes/2 + 1), Hold: 4 * d.brief()},
		{Kind: DelayApp, App: d.IntN(accomplice), Nodes: some(d.nodes), Delay: delay(), Hold: d.long()},
	}
	if d.nodes == 1 {
		return deck
	}
	return append(deck,
		Fault{Kind: PartitionNodes, Nodes: some(d.nodes / 2), Hold: d.long()},
		Fault{Kind: DelayNodes, Nodes: some(d.nodes / 2), Delay: delay(), Hold: d.long()})
}

func (d dealer) storeFaults() (deck []Fault) {
	for store := range d.stores {
		deck = append(deck, Fault{Kind: KillResource, Store: store, Hold: d.brief()})
	}
	return deck
}
