package catalog

import (
	"github.com/paxoscommit/paxoscommit/chaos/internal/baseline"
	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/chaos/internal/product"
	"github.com/paxoscommit/paxoscommit/chaos/internal/spec"
)

func published() []Entry {
	paxos := func(name, summary string, usual Size, defect spec.Defect) Entry {
		return Entry{
			Name: name, Summary: summary, usual: usual, least: Size{1, 1, 2}, most: Size{4, 5, 6},
			build: func(s Size) (explore.Checker, error) {
				return spec.PaxosCommit(spec.Paxos{RMs: s.Branches, Acceptors: s.Acceptors, Ballots: s.Ballots, Defect: defect})
			},
		}
	}
	return []Entry{
		byBranches("TCommit", "the published specification of transaction commit", 3, spec.MaxRMs, spec.TCommit, ""),
		byBranches("TwoPhase", "the published specification of two-phase commit", 3, spec.MaxRMs, spec.TwoPhase, ""),
		paxos("PaxosCommit", "the published specification of Paxos Commit", Size{2, 3, 2}, spec.NoDefect),
		paxos("DefectMBal42", "a copy of PaxosCommit whose Phase1b sends mbal 42", Size{1, 3, 2}, spec.ConstantMBal),
		paxos("DefectNoBallot", "a copy of PaxosCommit whose Decide has lost its ballot", Size{1, 3, 2}, spec.DecideWithoutBallot),
		paxos("DefectAnyBallot", "that Decide, read as counting phase2b at any ballots", Size{1, 3, 4}, spec.DecideAtAnyBallots),
		{
			Name: "VoucherRedeem", Summary: "the published specification of redeeming a voucher, corrected so that a prepared party can receive the decision",
			conditions: "2 vouchers, 2 holders, 2 collectors", build: func(Size) (explore.Checker, error) { return spec.VoucherRedeem(), nil },
		},
	}
}

func production() []Entry {
	return []Entry{
		code("ProductionNoFault", "the production code commits when nothing goes wrong", Size{2, 3, 0}, 0,
			product.Config{AllYes: true, Stepwise: true, Liveness: product.NoFault}, "all vote yes, no recovery"),
		code("ProductionStepwise", "the production code, with a step for every reply and no symmetry", Size{1, 3, 2}, 2,
			product.Config{Stepwise: true, Learn: true, Stale: true}, "acceptors learn and lose the decision"),
		code("ProductionRoster", "the production code with a branch in another process", Size{2, 3, 2}, 2,
			product.Config{}, "all but the first branch vote unasked"),
		code("ProductionStray", "the production code with a prepared branch that is off the roster", Size{2, 3, 2}, 2,
			product.Config{Stray: 1}, "the last branch is off the roster"),
		code("ProductionHTTP", "the production code with nodes that vote for an HTTP caller", Size{1, 3, 2}, 2,
			product.Config{HTTP: true}, "the roster is chosen first, then any nodes vote prepared"),
		code("DefectHTTPVotesNo", "the same, with nodes that vote aborted at ballot 0 for a branch that is not yet prepared", Size{1, 3, 2}, 2,
			product.Config{HTTP: true, AllYes: true, VoteMissing: true}, ""),
		code("ProductionRestart", "the production code with a leader that crashes and restarts", Size{1, 3, 3}, 1,
			product.Config{Restart: true, Stale: true}, "one leader, which also gets the replies to its earlier ballots"),
		code("ProductionLeaders", "the production code with two competing leaders", Size{1, 3, 3}, 2,
			product.Config{Outbid: true, Learn: true}, "two leaders in either order, acceptors learn and lose the decision"),
		code("ProductionBallots", "the production code with enough ballots for a Decide that mixes them to split the outcome", Size{1, 3, 4}, 2,
			product.Config{AllYes: true}, "two leaders in turn, all vote yes"),
		code("ProductionNodeDead", "the production code does not block when a node and the initiator die for good", Size{1, 3, 3}, 2,
			product.Config{Liveness: product.MinorityDead}, "two leaders; the survivor is left alone once it starts a ballot above all others"),
	}
}

// code returns a model of the production code. The first branch is the
// initiator's own, unless that is an HTTP caller, and the leaders share the recovery ballots.
func code(name, summary string, usual Size, leaders int, c product.Config, conditions string) Entry {
	return Entry{
		Name: name, Summary: summary, conditions: conditions,
		usual: usual, least: Size{1 + c.Stray, 1, 2}, most: Size{product.MaxBranches, product.MaxAcceptors, 6},
		build: func(s Size) (explore.Checker, error) {
			c := c
			c.Acceptors, c.Local, c.Remote = s.Acceptors, 1, s.Branches-1-c.Stray
			if c.HTTP {
				c.Local, c.Remote = 0, s.Branches
			}
			for i := range s.Ballots - 1 {
				if c.Liveness == product.MinorityDead {
					c.Ballots[min(i, 1)]++ // the survivor needs only one
				} else {
					c.Ballots[i%leaders]++
				}
			}
			return product.New(c), nil
		},
	}
}

func twoPhaseCommit() []Entry {
	const most = baseline.MaxParticipants
	voucher := func(name, summary string, deaf bool) Entry {
		return Entry{
			Name: name, Summary: summary, conditions: "a holder and a collector, unasked votes, timeouts",
			build: func(Size) (explore.Checker, error) { return baseline.Voucher(deaf), nil },
		}
	}
	threeRounds := func(n int) explore.Checker { return baseline.Rounds(n, 3) }
	return []Entry{
		byBranches("2PC", "the benchmark's two-phase commit when nothing goes wrong", 3, most, baseline.FaultFree, "no fault"),
		byBranches("2PCBrokenParticipant", "2PC with participants that commit whatever the decision", 3, most, baseline.BrokenParticipant, "no fault"),
		byBranches("2PCRounds", "2PC over successive rounds, with acknowledgements and logs", 3, most, threeRounds, "3 rounds, 2 data values, no fault"),
		byBranches("2PCFaults", "2PC under every fault that it tolerates", 2, most, baseline.Faulty, "unasked votes, timeouts, loss, duplication, any number of restarts"),
		voucher("2PCVoucher", "redeeming a voucher over 2PC", false),
		voucher("2PCVoucherDeaf", "the same, with the published guards: a prepared party cannot receive the decision", true),
		byBranches("2PCCoordinatorDead", "2PC blocks when its coordinator dies for good", 2, most, baseline.Blocking, "timeouts, cooperative termination"),
	}
}

// byBranches returns a model whose one dimension is the number of branches.
func byBranches(name, summary string, usual, most int, build func(int) explore.Checker, conditions string) Entry {
	return Entry{
		Name: name, Summary: summary, conditions: conditions,
		usual: Size{Branches: usual}, least: Size{Branches: 2}, most: Size{Branches: most},
		build: func(s Size) (explore.Checker, error) { return build(s.Branches), nil },
	}
}
