package catalog

import (
	"fmt"
	"strings"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/chaos/internal/lifetime"
)

func lifetimes() []Entry {
	forget := lifetime.Config{Forget: true}
	return []Entry{
		lifelong("Forgetting", "forgetting splits nothing, whoever is frozen, late or down", "ABC", 3, forget),
		lifelong("ForgettingCrashes", "the same, with a step for each decision learned, synced and lost", "ABC", 2, lifetime.Config{Forget: true, Crashes: true}),
		lifelong("MembersReplace", "one node is replaced under old and new leaders", "ABC ABD", 3, lifetime.Config{}),
		lifelong("MembersDelayed", "the same, with a source's answer that arrives late and again", "ABC ABD", 2, lifetime.Config{Delay: true}),
		lifelong("MembersGrow", "a cluster grows", "A ABC", 3, lifetime.Config{}),
		lifelong("MembersShrink", "a cluster shrinks", "ABC A", 3, lifetime.Config{}),
		lifelong("MembersFive", "a cluster of five shrinks", "ABCDE ABC", 2, lifetime.Config{}),
		lifelong("MembersDisjoint", "all nodes are replaced at once", "ABC DEF", 2, lifetime.Config{}),
		lifelong("MembersTwice", "two changes in a row, of which any node may miss the first", "ABC ABD ADE", 2, lifetime.Config{}),
		rivals("MembersRivals", "of rival changes, one wins", 4, true),
		lifelong("ForgettingGrow", "forgetting while a cluster grows", "A ABC", 2, forget),
		lifelong("ForgettingShrink", "forgetting while a cluster shrinks", "ABC AB", 2, forget),
		lifelong("ForgettingTwice", "forgetting across two changes", "A AB C", 2, forget),
		lifelong("ForgettingNewEpoch", "a transaction of a new epoch that lies below the old one's watermark", "A ABC", 2, lifetime.Config{Forget: true, Born: 1}),
	}
}

// unguarded returns models that each lack one guard, at bounds that show why it is there.
// Their names are arguments of `pcnode check`, and so cannot change. In them Seal is the
// fence, Settled the local watermark, and Floor the global one.
func unguarded() []Entry {
	without := func(name string, g lifetime.Guard, defect, epochs string, c lifetime.Config) Entry {
		c.Without = g
		e := lifelong("Without"+name, defect, epochs, 0, c)
		e.conditions = fmt.Sprintf("ballots fixed at %d, %s", c.Ballots, e.conditions)
		return e
	}
	forget, crash := lifetime.Config{Ballots: 1, Forget: true}, lifetime.Config{Ballots: 2, Forget: true, Crashes: true}
	change := lifetime.Config{Ballots: 2}
	return []Entry{
		without("Seal", lifetime.Fence, "a node raises its local watermark and still accepts ballot 0", "ABC", crash),
		without("AllSettled", lifetime.AllRelease, "a majority's word raises the global watermark", "ABC", crash),
		without("DurableAck", lifetime.DurableAck, "a node acknowledges a decision that it has not synced", "ABC", crash),
		without("OwnAck", lifetime.OwnAck, "a node raises its local watermark before it has synced the decision itself", "ABC", crash),
		without("Unknown", lifetime.Unknown, "an initiator takes forgotten for aborted", "ABC", crash),
		without("OwnVotes", lifetime.OwnVotes, "copied acceptances count as votes", "ABC ABD", lifetime.Config{Ballots: 3}),
		without("MergeFirst", lifetime.MergeFirst, "a member acts before it has merged", "ABC ABD", change),
		without("SourceEntered", lifetime.SourceEntered, "a source goes on voting in the old epoch", "ABC ABD", change),
		without("TalliedByEpoch", lifetime.TalliedByEpoch, "replies at ballot 0 are not tied to an epoch", "ABC ABD", change),
		without("CompleteVoters", lifetime.CompleteVoters, "members that have not caught up choose the next epoch", "A BCD E", change),
		rivals("WithoutLeaving", "a member enters the next epoch and still votes on what follows the last", 3, false),
		without("SealTravels", lifetime.FenceTravels, "a node enters an epoch without taking the fence", "A ABC", lifetime.Config{Ballots: 1, Forget: true, Born: 1}),
		without("FloorNamesEpoch", lifetime.WatermarkNamesEpoch, "a removed node takes a later epoch's watermark and stays in its own", "ABC A", forget),
		without("MergeEnds", lifetime.MergeEnds, "a node goes on merging after it has raised its local watermark", "ABC AB", forget),
		without("FreshStores", lifetime.FreshStores, "a removed node is added again with its old store", "ABC ABD C", forget),
	}
}

// lifelong returns a model of forgetting and membership. Its one dimension is the
// number of ballots, unless usual is zero.
func lifelong(name, summary, epochs string, usual int, c lifetime.Config) Entry {
	c.Epochs = strings.Fields(epochs)
	return Entry{
		Name: name, Summary: summary, conditions: "members " + strings.Join(c.Epochs, " then "),
		usual: Size{Ballots: usual}, least: Size{Ballots: 2}, most: Size{Ballots: lifetime.MaxBallots},
		build: func(s Size) (explore.Checker, error) {
			c := c
			c.Ballots = max(c.Ballots, s.Ballots)
			return lifetime.New(c), nil
		},
	}
}

// rivals returns a model of competing changes. It has no use for ballot 0, and
// needs two others.
func rivals(name, summary string, ballots int, refuses bool) Entry {
	return Entry{
		Name: name, Summary: summary, conditions: fmt.Sprintf("members ABC, %d changes with a ballot each", ballots-1),
		build: func(Size) (explore.Checker, error) { return lifetime.Rivals(ballots, refuses), nil },
	}
}
