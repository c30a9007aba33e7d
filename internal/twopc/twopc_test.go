package twopc

import (
	"testing"

	"github.com/paxoscommit/paxoscommit/wire"
)

// The model checker covers the interleavings. These tests pin what each input
// costs: what is logged, what is forced, and who is sent what.

func expect(t *testing.T, got, want Effect) {
	t.Helper()
	if got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestACommitForcesOneCoordinatorWrite(t *testing.T) {
	c := NewCoordinator(All(3))
	expect(t, c.Receive(Yes, Only(1)), Effect{})
	expect(t, c.RequestVotes(), Effect{Send: VoteReq, To: Only(0) | Only(2)})
	expect(t, c.Receive(Yes, Only(1)), Effect{})
	expect(t, c.Receive(Ack, All(3)), Effect{})
	expect(t, c.Receive(No, Only(7)), Effect{})
	expect(t, c.Receive(Yes, Only(0)|Only(2)), Effect{Log: CommitRecord, Force: true, Send: Commit, To: All(3)})
	expect(t, c.Receive(Ack, Only(0)), Effect{})
	expect(t, c.Timeout(), Effect{Send: Commit, To: Only(1) | Only(2)})
	expect(t, c.Receive(DecisionReq, Only(2)), Effect{Send: Commit, To: Only(2)})
	if c.Done() {
		t.Error("done before all acknowledged")
	}
	expect(t, c.Receive(Ack, All(3)), Effect{Log: EndRecord})
	expect(t, c.Receive(Ack, All(3)), Effect{})
	expect(t, c.Timeout(), Effect{})
}

func TestAnAbortWritesNothingAndIsFinal(t *testing.T) {
	for name, abort := range map[string]func(*Coordinator) Effect{
		"a veto":     func(c *Coordinator) Effect { c.Receive(No, Only(0)); return c.Receive(Yes, Only(1)) },
		"a timeout":  (*Coordinator).Timeout,
		"a question": func(c *Coordinator) Effect { return c.Receive(DecisionReq, Only(0)) },
	} {
		c := NewCoordinator(All(2))
		expect(t, abort(&c), Effect{Send: Abort, To: All(2)})
		expect(t, c.Receive(Yes, All(2)), Effect{Send: Abort, To: All(2)})
		if !c.Done() || c.Outcome() != wire.Aborted {
			t.Errorf("after %s: %+v", name, c)
		}
	}
}

func TestRecoveryFollowsTheLog(t *testing.T) {
	c := RecoverCoordinator(All(2), NoRecord)
	expect(t, c.Receive(Yes, All(2)), Effect{Send: Abort, To: All(2)})
	c = RecoverCoordinator(All(2), CommitRecord)
	expect(t, c.Timeout(), Effect{Send: Commit, To: All(2)})
	c = RecoverCoordinator(All(2), EndRecord)
	expect(t, c.Timeout(), Effect{})
	expect(t, c.Receive(DecisionReq, Only(1)), Effect{Send: Commit, To: Only(1)})

	p := RecoverParticipant(Only(1), NoRecord)
	expect(t, p.Vote(true), Effect{Send: No, ToCoordinator: true})
	p = RecoverParticipant(Only(1), YesRecord)
	expect(t, p.Timeout(), Effect{Send: DecisionReq, ToCoordinator: true, To: Only(1)})
}

func TestAParticipantThatVotedYesWaits(t *testing.T) {
	p := NewParticipant(Only(1))
	expect(t, p.Vote(true), Effect{Log: YesRecord, Force: true, Send: Yes, ToCoordinator: true})
	expect(t, p.Vote(false), Effect{Send: Yes, ToCoordinator: true})
	expect(t, p.Receive(DecisionReq, Only(1)), Effect{})
	expect(t, p.Receive(Commit, 0), Effect{Log: CommitRecord, Force: true, Send: Ack, ToCoordinator: true})
	expect(t, p.Receive(Abort, 0), Effect{})
	expect(t, p.Receive(DecisionReq, Only(1)), Effect{Send: Commit, To: Only(1)})
}

func TestAParticipantThatHasNotVotedFreesItsPeer(t *testing.T) {
	p := NewParticipant(Only(1))
	expect(t, p.Receive(DecisionReq, Only(1)), Effect{Log: AbortRecord, Send: Abort, To: Only(1)})
	expect(t, p.Vote(true), Effect{Send: No, ToCoordinator: true})
}

func TestTheLargestTransactionAllocatesNothing(t *testing.T) {
	allocations := testing.AllocsPerRun(10, func() {
		c := NewCoordinator(All(wire.MaxBranches))
		for i := range wire.MaxBranches {
			if c.Outcome() != wire.Undecided {
				t.Fatalf("decided after %d votes", i)
			}
			p := NewParticipant(0)
			c.Receive(p.Vote(true).Send, Only(i))
		}
		if c.Outcome() != wire.Committed {
			t.Fatal(c.Outcome())
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
