package spec

import "github.com/paxoscommit/paxoscommit/chaos/internal/explore"

type tmState uint8

const (
	tmInit tmState = iota
	tmCommitted
	tmAborted
)

type twoPhaseState struct {
	rm         rmStates
	tmPrepared uint16 // a bit for each RM
	// The variable msgs: a bit for each RM's Prepared, then Commit and Abort.
	msgs uint16
	tm   tmState
}

const (
	commitMsg = 1 << (MaxRMs + iota)
	abortMsg
)

// TwoPhase returns the specification of two-phase commit.
func TwoPhase(rms int) explore.Checker {
	tc, all := tcommit(rms), uint16(1)<<rms-1
	return explore.Model[twoPhaseState, action]{
		Next: func(s twoPhaseState, step func(action, twoPhaseState)) {
			s.tmSteps(all, step)
			for rm := range rms {
				s.rmSteps(rm, step)
			}
		},
		Describe: func(_ twoPhaseState, a action, _ twoPhaseState) string { return a.String() },
		Show: func(s twoPhaseState) string {
			return "TM " + [...]string{"init", "committed", "aborted"}[s.tm] + ", " + tc.show(s.rm)
		},
		Properties: []explore.Property[twoPhaseState, action]{
			{Name: "TPTypeOK", Always: func(s twoPhaseState) bool {
				return tc.typeOK(s.rm) && s.tm <= tmAborted && s.tmPrepared&^all == 0 && s.msgs&^(all|commitMsg|abortMsg) == 0
			}},
			{Name: "TCConsistent", Always: func(s twoPhaseState) bool { return tc.consistent(s.rm) }},
			{Name: "refines TCommit", Step: func(s, t twoPhaseState) bool { return tc.allows(s.rm, t.rm) }},
		},
	}
}

func (s twoPhaseState) tmSteps(all uint16, step func(action, twoPhaseState)) {
	if s.tm != tmInit {
		return
	}
	t := s
	if s.tmPrepared == all {
		t.tm, t.msgs = tmCommitted, s.msgs|commitMsg
		step(action{"TMCommit", noRM}, t)
	}
	t.tm, t.msgs = tmAborted, s.msgs|abortMsg
	step(action{"TMAbort", noRM}, t)
}

func (s twoPhaseState) rmSteps(rm int, step func(action, twoPhaseState)) {
	become := func(name string, v rmState, send uint16) {
		t := s
		t.rm[rm], t.msgs = v, s.msgs|send
		step(action{name, rm}, t)
	}
	preparedMsg := uint16(1) << rm
	if s.tm == tmInit && s.msgs&preparedMsg != 0 {
		t := s
		t.tmPrepared |= 1 << rm
		step(action{"TMRcvPrepared", rm}, t)
	}
	if s.rm[rm] == working {
		become("RMPrepare", prepared, preparedMsg)
		become("RMChooseToAbort", aborted, 0)
	}
	if s.msgs&commitMsg != 0 {
		become("RMRcvCommitMsg", committed, 0)
	}
	if s.msgs&abortMsg != 0 {
		become("RMRcvAbortMsg", aborted, 0)
	}
}
