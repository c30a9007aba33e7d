package lifetime

import (
	"fmt"
	"strings"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
	"github.com/paxoscommit/paxoscommit/wire"
)

type verb uint8

const (
	promise verb = iota
	accept
	propose
	choose
	enter
	merge
	delay
	mergeLate
	learn
	finish
	hearForgotten
	flush
	crash
	release
	raiseWatermark
	hearWatermark
	prepare
	applyCommit
	sweep
	presumeAbort
)

func name(i int) string { return string(rune('A' + i)) }

func (m *model) describe(s state, a action, t state) string {
	words := m.stepWords(a, &t)
	for i := range m.size {
		if epoch := t.nodes[i].epoch; epoch != s.nodes[i].epoch {
			words += fmt.Sprintf("; %s is now in epoch %d", name(i), epoch+1)
		}
	}
	if news := t.reported &^ s.reported; news != 0 {
		words += "; the outcome is reported as " + news.String()
	}
	return words
}

func (m *model) stepWords(a action, t *state) string {
	switch who := name(a.who); a.verb {
	case promise, accept:
		return ballotWords(a)
	case propose:
		var from []string
		for i := range m.size {
			if ballot.Set(a.who).Has(ballot.Acceptor(i)) {
				from = append(from, name(i))
			}
		}
		l := t.leads[a.from]
		return fmt.Sprintf("the leader of ballot %d in epoch %d hears %s, and proposes %v",
			a.from, l.epoch+1, strings.Join(from, " and "), m.requests.Get(intern.ID(l.proposal)).Votes[0].Value)
	case choose:
		return fmt.Sprintf("%s learns that the next members are %s", who, m.Epochs[t.latest])
	case merge:
		return who + " merges from " + name(a.from)
	case mergeLate:
		return who + " merges the delayed answer of " + name(a.from)
	case learn:
		return fmt.Sprintf("%s learns the decision, %v", who, wire.Outcome(a.from))
	case hearForgotten:
		return who + " hears Forgotten from " + name(a.from)
	case prepare:
		return "the PREPARE of b2 lands, and the initiator votes"
	case applyCommit:
		return fmt.Sprintf("b%d is told to commit", a.who+1)
	case sweep:
		return fmt.Sprintf("%s has no record below the global watermark, and rolls back b%d", who, a.from+1)
	default:
		return who + [...]string{
			enter:          " hears of a later epoch",
			delay:          " sends the new members an answer that is delayed",
			finish:         " hears that both branches are finished",
			flush:          " syncs its record",
			crash:          " crashes, and restarts with what it had synced",
			release:        " raises its local watermark",
			raiseWatermark: " has heard the local watermarks, and raises the global one",
			hearWatermark:  " hears of the global watermark, and raises its own",
			presumeAbort:   " answers Forgotten to the initiator",
		}[a.verb]
	}
}

func ballotWords(a action) string {
	return fmt.Sprintf("%s %s ballot %d", name(a.who), [...]string{promise: "promises", accept: "accepts"}[a.verb], a.from)
}

func (o outcomes) String() string {
	return [...]string{0: "nothing", commit: "committed", abort: "aborted", commit | abort: "committed and aborted"}[o]
}

func (m *model) show(s state) string {
	parts := []string{"reported " + s.reported.String()}
	for i, b := range s.branches {
		if m.Forget {
			parts = append(parts, fmt.Sprintf("b%d %s", i+1, [...]string{"prepared", "working", "committed", "rolled back"}[b]))
		}
	}
	for i, n := range s.nodes[:m.size] {
		words := fmt.Sprintf("%s in epoch %d, %s", name(i), n.epoch+1, m.recordWords(n.memory))
		if n.watermark {
			words += ", past the global watermark"
		} else if n.fenced {
			words += ", fenced"
		}
		parts = append(parts, words)
	}
	return strings.Join(parts, "; ")
}

func (m *model) recordWords(id record) string {
	switch r := m.record(id); {
	case id == 0:
		return "no record"
	case r.Decision.Outcome != wire.Undecided:
		return fmt.Sprint("knows ", r.Decision.Outcome)
	case len(r.Accepted) == 0:
		return fmt.Sprintf("promised %d", r.MBal.Round)
	default:
		return fmt.Sprintf("promised %d, %v at %d", r.MBal.Round, r.Accepted[0].Vote.Value, r.Accepted[0].Bal.Round)
	}
}
