package inspect

import (
	"cmp"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An Instance is a row of the grid: the roster's Paxos instance, or a branch's.
type Instance struct {
	Kind string `json:"kind"` // "roster" or "branch"
	// These describe a branch. Its resource is empty if no roster or listing names it.
	XID      string `json:"xid,omitempty"`
	Resource string `json:"resource,omitempty"`
	OnRoster bool   `json:"on_roster,omitempty"`
	State    State  `json:"state,omitempty"`

	Votes []Vote `json:"votes"` // one for each of the Acceptors

	member wire.Member
}

// A State is how a branch is in its resource.
type State string

// The states of a branch.
const (
	StateCommitted State = "committed" // a node has recorded it as finished
	StatePrepared  State = "prepared"
	StateAbsent    State = "absent"  // from the last listing: it is finished, or was not prepared then
	StateUnknown   State = "unknown" // no node can list its database
)

// A Vote is a cell of the grid. Ballot and Value are empty if the acceptor has accepted
// nothing, or has not answered.
type Vote struct {
	Acceptor string `json:"acceptor"`
	Ballot   string `json:"ballot,omitempty"`
	// Value is "prepared" or "aborted". In the roster's instance, "prepared" is the set of branches.
	Value    string `json:"value,omitempty"`
	Finished bool   `json:"finished,omitempty"`
}

// grid has a row for each instance that a roster, a vote or a listing names.
func (p poll) grid(id wire.TxID, decision wire.Decision) []Instance {
	roster := decision.Roster
	branches := map[wire.Instance]wire.Member{}
	for _, m := range p.replied() {
		for _, a := range m.txState().Report.Accepted {
			if len(roster) == 0 {
				roster = a.Vote.Roster // only one set is ever proposed
			}
			branches[a.Vote.Instance] = cmp.Or(branches[a.Vote.Instance], wire.Member{Branch: a.Vote.Instance})
		}
		for _, s := range m.reply.Sweeps {
			for _, b := range s.Prepared {
				branches[b] = wire.Member{Branch: b, Resource: s.Resource, Store: s.Database}
			}
		}
	}
	for _, m := range roster {
		branches[m.Branch] = m
	}
	delete(branches, wire.RosterInstance)
	var rows []Instance
	for b, m := range branches {
		row := Instance{
			Kind: "branch", XID: wire.XID{Tx: id, Branch: b}.String(), Resource: textutil.Printable(m.Resource),
			OnRoster: slices.Contains(roster, m), Votes: p.votes(b), member: m,
		}
		row.State = p.state(row)
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b Instance) int { return cmp.Compare(a.member.Branch, b.member.Branch) })
	return append([]Instance{{Kind: "roster", Votes: p.votes(wire.RosterInstance)}}, rows...)
}

func (p poll) votes(in wire.Instance) (votes []Vote) {
	for _, m := range p.members {
		report := m.txState().Report
		v := Vote{Acceptor: m.Name, Finished: slices.Contains(report.Finished, in)}
		if i := slices.IndexFunc(report.Accepted, func(a wire.Accepted) bool { return a.Vote.Instance == in }); i >= 0 {
			v.Ballot = report.Accepted[i].Bal.String()
			v.Value = report.Accepted[i].Vote.Value.String()
		}
		votes = append(votes, v)
	}
	return votes
}

func (p poll) state(in Instance) State {
	s, listed := p.latestSweep(in.member.Resource, in.member.Store)
	switch {
	case slices.ContainsFunc(in.Votes, func(v Vote) bool { return v.Finished }):
		return StateCommitted
	case listed && slices.Contains(s.Prepared, in.member.Branch):
		return StatePrepared
	case listed && s.Complete:
		return StateAbsent
	default:
		return StateUnknown
	}
}
