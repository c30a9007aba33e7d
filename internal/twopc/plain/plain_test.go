package plain

import (
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestCodec(t *testing.T) {
	var c codec
	want := Message{twopc.Commit, NewID(1<<48-1, 1<<64-1, 7, time.Minute), twopc.All(wire.MaxBranches)}
	data := c.Append(nil, want)
	if got, err := c.Decode(data); got != want || err != nil {
		t.Errorf("%+v (%v), want %+v", got, err, want)
	}
	for n := range data {
		if _, err := c.Decode(data[:n]); err == nil {
			t.Errorf("the first %d of %d bytes were accepted", n, len(data))
		}
	}
	if _, err := c.Decode(c.Append(nil, Message{Kind: twopc.DecisionReq + 1})); err == nil {
		t.Error("an unknown kind was accepted")
	}
}

func TestTerminationNeedsOneWhoKnows(t *testing.T) {
	const n = 3
	for told, want := range map[twopc.Message]wire.Outcome{twopc.Commit: wire.Committed, twopc.Abort: wire.Aborted} {
		for knower := range n {
			all := votedYes(n)
			if got := all.terminate(); got != wire.Undecided {
				t.Fatalf("uncertain participants decided on %v", got)
			}
			all.receive(told, twopc.Only(knower))
			if got := all.terminate(); got != want {
				t.Errorf("%v to participant %d: %v", told, knower, got)
			}
		}
	}
}
