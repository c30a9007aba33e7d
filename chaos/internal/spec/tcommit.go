// Package spec transcribes the TLA+ specifications of Gray and Lamport's
// "Consensus on Transaction Commit" (TCommit, TwoPhase and PaxosCommit), and
// VoucherRedeem. They share no code with the product. A state here is a state
// there, so the numbers of distinct states can be compared with TLC's.
package spec

import (
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
)

// MaxRMs is the most resource managers that a model can have.
const MaxRMs = 12

type rmState uint8

const (
	working rmState = iota
	prepared
	committed
	aborted
)

func (s rmState) String() string {
	return [...]string{"working", "prepared", "committed", "aborted"}[s]
}

// rmStates is the variable rmState. Its zero value is TCInit.
type rmStates [MaxRMs]rmState

func (s rmStates) with(rm int, v rmState) rmStates {
	s[rm] = v
	return s
}

// An action is a step's name in the specification, and the RM that it is about.
type action struct {
	name string
	rm   int // or noRM
}

const noRM = -1

func (a action) String() string {
	if a.rm == noRM {
		return a.name
	}
	return fmt.Sprintf("%s(r%d)", a.name, a.rm+1)
}

// tcommit is the specification TCommit for this many RMs.
type tcommit int

// TCommit returns the specification of transaction commit.
func TCommit(rms int) explore.Checker {
	tc := tcommit(rms)
	return explore.Model[rmStates, action]{
		Next:     tc.next,
		Describe: func(_ rmStates, a action, _ rmStates) string { return a.String() },
		Show:     tc.show,
		Properties: []explore.Property[rmStates, action]{
			{Name: "TCTypeOK", Always: tc.typeOK},
			{Name: "TCConsistent", Always: tc.consistent},
		},
	}
}

func (n tcommit) next(s rmStates, step func(action, rmStates)) {
	canCommit := !slices.Contains(s[:n], working) && !slices.Contains(s[:n], aborted)
	notCommitted := !slices.Contains(s[:n], committed)
	for rm, v := range s[:n] {
		if v == working {
			step(action{"Prepare", rm}, s.with(rm, prepared))
		}
		if v == prepared && canCommit {
			step(action{"Decide", rm}, s.with(rm, committed))
		}
		if (v == working || v == prepared) && notCommitted {
			step(action{"Decide", rm}, s.with(rm, aborted))
		}
	}
}

// allows reports whether TCommit can go from s to t, which may be to stutter.
func (n tcommit) allows(s, t rmStates) bool {
	if s == t {
		return true
	}
	ok := false
	n.next(s, func(_ action, u rmStates) { ok = ok || u == t })
	return ok
}

func (n tcommit) typeOK(s rmStates) bool {
	return slices.Max(s[:n]) <= aborted && !slices.ContainsFunc(s[n:], func(v rmState) bool { return v != working })
}

func (n tcommit) consistent(s rmStates) bool {
	return !slices.Contains(s[:n], committed) || !slices.Contains(s[:n], aborted)
}

func (n tcommit) show(s rmStates) string {
	var parts []string
	for rm, v := range s[:n] {
		parts = append(parts, fmt.Sprintf("r%d %v", rm+1, v))
	}
	return strings.Join(parts, ", ")
}
