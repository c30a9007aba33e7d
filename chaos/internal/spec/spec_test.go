package spec

import (
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func search(t *testing.T, m explore.Checker) explore.Result {
	t.Helper()
	r, err := m.Check(t.Context(), explore.Options{})
	if err != nil || r.Violations()+r.Count(explore.Unchecked) > 0 {
		t.Fatalf("%+v, error %v", r, err)
	}
	return r
}

func paxosCommit(t *testing.T, c Paxos) explore.Checker {
	t.Helper()
	m, err := PaxosCommit(c)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestDistinctStatesAreTLCs(t *testing.T) {
	for want, m := range map[int]explore.Checker{
		34:        TCommit(3),
		288:       TwoPhase(3),
		1_321_761: paxosCommit(t, Paxos{RMs: 2, Acceptors: 3, Ballots: 2}),
	} {
		if got := search(t, m).States; got != want {
			t.Errorf("%d distinct states, want %d", got, want)
		}
	}
}

func TestConstantMBalIsIllTypedAndKillsRecovery(t *testing.T) {
	f := search(t, paxosCommit(t, Paxos{1, 3, 2, ConstantMBal})).Findings
	if f[0].Verdict != explore.Expected || len(f[0].Trace.Steps) != 2 || f[1].Verdict != explore.Holds {
		t.Errorf("got %+v", f)
	}
}

// What is dead under a defect must be alive without it.
func TestDeadBehaviourIsTheDefectsDoing(t *testing.T) {
	for _, defect := range []Defect{ConstantMBal, DecideWithoutBallot} {
		p := newPaxos(Paxos{1, 3, 2, defect})
		properties := p.properties()
		m := explore.Model[paxosState, paxosAction]{Next: p.next, Describe: describePaxos, Show: p.show, Properties: properties[len(properties)-1:]}
		search(t, m)
		p.Defect, m.Properties[0].Fails = NoDefect, true
		search(t, m)
	}
}

func TestDecideAtAnyBallotsNeedsFourToSplit(t *testing.T) {
	if f := search(t, paxosCommit(t, Paxos{1, 3, 3, DecideAtAnyBallots})).Findings[0]; f.Verdict != explore.Holds {
		t.Errorf("with ballots 0 to 2: %v", f.Verdict)
	}
	if !testenv.Long() {
		return
	}
	if f := search(t, paxosCommit(t, Paxos{1, 3, 4, DecideAtAnyBallots})).Findings[0]; f.Verdict != explore.Expected || len(f.Trace.Steps) != 19 {
		t.Errorf("with ballots 0 to 3: %+v", f)
	}
}

func TestRefinementRejectsWhatTCommitForbids(t *testing.T) {
	for _, c := range []struct {
		from, to rmStates
		want     bool
	}{
		{rmStates{prepared, prepared}, rmStates{committed, prepared}, true},
		{rmStates{prepared, working}, rmStates{aborted, working}, true},
		{rmStates{prepared, working}, rmStates{committed, working}, false},
		{rmStates{prepared, committed}, rmStates{aborted, committed}, false},
		{rmStates{aborted, working}, rmStates{prepared, working}, false},
		{rmStates{working, working}, rmStates{prepared, prepared}, false},
	} {
		if got := tcommit(2).allows(c.from, c.to); got != c.want {
			t.Errorf("%v to %v: %v", c.from[:2], c.to[:2], got)
		}
	}
}

func TestNoPartyRedeemsUnderThePublishedGuards(t *testing.T) {
	search(t, VoucherRedeem())
	m := voucherRedeem(false)
	m.Properties = []explore.Property[voucherState, voucherStep]{
		{Name: "a voucher is redeemed", Reaches: func(s voucherState) bool { return !s.allValid() }},
		{Name: "no party redeems", Always: func(s voucherState) bool { return !slices.Contains(s.party[:], committed) }},
	}
	search(t, m)
}

func TestVoucherPropertiesCanFail(t *testing.T) {
	for i, fault := range []func(*voucherState){
		func(s *voucherState) { s.vtpPrepared |= 1 << parties },
		func(s *voucherState) { s.party[holders] = aborted },
		func(s *voucherState) { s.redeemed[0], s.done[0] = false, false },
		func(s *voucherState) { s.party[0] = committed },
	} {
		m := voucherRedeem(true)
		next := m.Next
		m.Next = func(s voucherState, step func(voucherStep, voucherState)) {
			next(s, step)
			fault(&s)
			step(voucherStep{name: "fault"}, s)
		}
		m.Properties = m.Properties[i : i+1]
		m.Properties[0].Fails = true
		search(t, m)
	}
}
