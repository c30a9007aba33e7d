package inspect

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	lost     = nodeinfo.Sweep{Resource: "a", Error: "refused"}
	partial  = nodeinfo.Sweep{Resource: "a", Listed: true}
	complete = nodeinfo.Sweep{Resource: "a", Listed: true, Complete: true}
)

// pollOf has a member for each sweep.
func pollOf(sweeps ...nodeinfo.Sweep) poll {
	p := poll{report: status.Report{Resources: []status.Resource{{Name: "a"}}}}
	for i, s := range sweeps {
		p.members = append(p.members, member{
			Node: status.Node{Name: fmt.Sprint("n", i+1), Up: true}, position: ballot.Acceptor(i),
			answer: &status.Answer{}, reply: &nodeinfo.Reply{Sweeps: []nodeinfo.Sweep{s}},
		})
	}
	return p
}

func TestAnOldListingYieldsToACurrentOne(t *testing.T) {
	for name, c := range map[string]struct {
		own, other nodeinfo.Sweep
		want       int
	}{
		"another node lists all": {lost, complete, 0},
		"it lists a part":        {lost, partial, 1},
		"nobody lists":           {lost, lost, 1},
		"its own is current":     {complete, complete, 1},
	} {
		p := pollOf(c.own, c.other)
		p.members[0].reply.InDoubt = 1
		p.members[0].reply.Doubts = []nodeinfo.Doubt{{Doubt: replica.Doubt{Tx: wire.TxID{StartMs: 1<<48 - 1}, Waiting: []string{"a"}}}}
		d := p.doubts(10)
		if d.Total != c.want || len(d.Transactions) != c.want {
			t.Errorf("%s: %+v, want %d", name, d, c.want)
		}
		if _, err := json.Marshal(d); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestWithNoRosterOnlyCompleteListingsShowThatNothingWaits(t *testing.T) {
	for _, txState := range []replica.TxState{{Forgotten: true}, {Report: wire.Report{Decision: wire.Decision{Outcome: wire.Aborted}}}} {
		for _, s := range []nodeinfo.Sweep{lost, partial, complete} {
			p := pollOf(s)
			p.members[0].reply.TxState = &txState
			if got, err := p.transaction(wire.TxID{}); err != nil || !got.Outcome.Final() || got.Finished != s.Complete {
				t.Errorf("with %+v: %+v, %v", s, got, err)
			}
		}
	}
}

func TestASurvivorTellsTheOutcomeThatItHasHeard(t *testing.T) {
	roster := []wire.Member{{Branch: 1, Resource: "a"}}
	for heard, want := range map[wire.Outcome]Outcome{wire.Undecided: Unknown, wire.Committed: Committed, wire.Aborted: Aborted} {
		p := pollOf(complete, complete, complete)
		p.members[0].reply.TxState = &replica.TxState{Serves: true, Heard: wire.Decision{Outcome: heard, Roster: roster}}
		p.members[1].reply, p.members[2].reply = nil, nil
		got, err := p.transaction(wire.TxID{})
		if err != nil || got.Outcome != want || got.Finished || !strings.HasPrefix(got.WaitsFor[0], "a majority") || !got.Instances[1].OnRoster {
			t.Errorf("having heard %v: %+v, %v", heard, got, err)
		}
	}
}
