package spec

import (
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
)

// The holders are parties 0 and 1, and the collectors 2 and 3.
const (
	vouchers   = 2
	holders    = 2
	parties    = 4
	allParties = 1<<parties - 1
)

type voucherState struct {
	redeemed [vouchers]bool // vState: valid, or redeemed
	done     [vouchers]bool // vlcState: working, or done
	// hState and cState, in which working stands for holding and for waiting, and
	// committed for redeemed.
	party       [parties]rmState
	vtpDone     bool
	vtpPrepared uint16
	msgs        uint16 // as in TwoPhase, with commitMsg for Redeem
}

// VoucherRedeem returns the specification of that name by Raju, Mathew and Andriani,
// after RFC 3506. As published, it lets only a party that has not prepared receive
// the decision, so none ever redeems. Here a prepared party can too.
func VoucherRedeem() explore.Checker { return voucherRedeem(true) }

func voucherRedeem(corrected bool) explore.Model[voucherState, voucherStep] {
	return explore.Model[voucherState, voucherStep]{
		Next: func(s voucherState, step func(voucherStep, voucherState)) {
			s.providerSteps(step)
			for p := range parties {
				s.partySteps(p, corrected, step)
			}
		},
		Describe: func(_ voucherState, a voucherStep, _ voucherState) string {
			return fmt.Sprintf("%s(%d)", a.name, a.of+1)
		},
		Show: func(s voucherState) string {
			return fmt.Sprintf("redeemed %v, holders %v, collectors %v", s.redeemed, s.party[:holders], s.party[holders:])
		},
		Properties: []explore.Property[voucherState, voucherStep]{
			{Name: "VTPTypeOK", Always: func(s voucherState) bool {
				return slices.Max(s.party[:]) <= aborted && s.vtpPrepared&^allParties == 0 && s.msgs&^(allParties|commitMsg|abortMsg) == 0
			}},
			{Name: "VTPConsistent", Always: func(s voucherState) bool {
				h, c := s.party[:holders], s.party[holders:]
				split := func(yes, no []rmState) bool { return slices.Contains(yes, committed) && slices.Contains(no, aborted) }
				return !split(h, c) && !split(c, h)
			}},
			{Name: "a voucher only ever goes from valid to redeemed, which ends its life cycle", Step: func(s, t voucherState) bool {
				for v := range vouchers {
					if (s.redeemed[v] && !t.redeemed[v]) || t.done[v] != t.redeemed[v] {
						return false
					}
				}
				return true
			}},
			{Name: "a party redeems only a voucher that is redeemed", Always: func(s voucherState) bool {
				return !slices.Contains(s.party[:], committed) || !s.allValid()
			}},
			{Name: "every party redeems", Reaches: func(s voucherState) bool {
				return s.party == [parties]rmState{committed, committed, committed, committed}
			}},
		},
	}
}

// A voucherStep is an action's name, and its voucher, holder or collector.
type voucherStep struct {
	name string
	of   int
}

func (s voucherState) allValid() bool {
	return s.redeemed == [vouchers]bool{} && s.done == [vouchers]bool{}
}

func (s voucherState) providerSteps(step func(voucherStep, voucherState)) {
	if s.vtpDone {
		return
	}
	for h := range holders {
		for c := holders; c < parties; c++ {
			if both := uint16(1<<h | 1<<c); s.allValid() && s.msgs&both == both {
				t := s
				t.vtpPrepared |= both
				step(voucherStep{"VTPRcvPrepared", h}, t)
			}
		}
	}
	for v := range vouchers {
		if s.redeemed[v] || s.done[v] {
			continue
		}
		t := s
		t.vtpDone, t.msgs = true, s.msgs|abortMsg
		step(voucherStep{"VTPAbort", v}, t)
		if s.vtpPrepared == allParties {
			t.redeemed[v], t.done[v], t.msgs = true, true, s.msgs|commitMsg
			step(voucherStep{"VTPRedeem", v}, t)
		}
	}
}

func (s voucherState) partySteps(p int, corrected bool, step func(voucherStep, voucherState)) {
	become := func(name string, v rmState, send uint16) {
		t := s
		t.party[p], t.msgs = v, s.msgs|send
		step(voucherStep{"HC"[p/holders:][:1] + name, p % holders}, t)
	}
	if s.party[p] == working && s.allValid() {
		become("Prepare", prepared, 1<<p)
		become("ChooseToAbort", aborted, 0)
	}
	listens := s.party[p] == working || (corrected && s.party[p] == prepared)
	if listens && s.msgs&commitMsg != 0 {
		become("RcvRedeemMsg", committed, 0)
	}
	if listens && s.msgs&abortMsg != 0 && s.allValid() {
		become("RcvAbortMsg", aborted, 0)
	}
}
