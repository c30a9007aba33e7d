package product

import (
	"fmt"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/wire"
)

func (m *model) describe(s state, a action, t state) string {
	var words string
	var sent []id
	switch {
	case a.verb <= crashAcceptor:
		words = fmt.Sprintf("acceptor a%d %s", a.who+1, m.acceptorStep(a))
		sent = m.added(m.acceptors.Get(s.acceptors[a.who]).Replies, m.acceptors.Get(t.acceptors[a.who]).Replies)
	case a.verb <= crashRM:
		words = fmt.Sprintf("branch b%d %s and is %v", a.who+1, m.branchStep(a), m.branches.Get(t.branches[a.who]).Branch.State())
	default:
		words = [...]string{"leader L1", "leader L2", "the initiator"}[a.who] + " " + m.leaderStep(s, a)
	}
	sent = append(sent, m.added(s.net, t.net)...)
	if len(sent) > 0 {
		words += "; it sends " + join(sent, " and ", m.messageWords)
	}
	return words
}

// added returns the members of after that are not in before.
func (m *model) added(before, after id) []id {
	return slices.DeleteFunc(slices.Clone(m.sets.members(after)), func(e id) bool { return m.sets.with(before, e) == before })
}

func (m *model) acceptorStep(a action) string {
	switch a.verb {
	case answer:
		return "takes " + m.messageWords(a.msg)
	case learn:
		return "learns " + m.messageWords(a.msg)
	default:
		return "crashes, and restarts with what it had synced"
	}
}

func (m *model) branchStep(a action) string {
	switch a.verb {
	case prepare:
		return "runs RMPrepare"
	case chooseToAbort:
		return "runs RMChooseToAbort"
	case confirm:
		return "is looked up by a node"
	case receive:
		return "takes " + m.messageWords(a.msg)
	default:
		return "loses its process, is found by a sweep"
	}
}

func (m *model) leaderStep(s state, a action) string {
	taken := func(a action) string { return fmt.Sprintf("%s from a%d", m.messageWords(a.msg), a.from+1) }
	switch a.verb {
	case proposeRoster:
		if m.Local == 0 {
			return "proposes the roster"
		}
		return "prepares its own branches and proposes the roster"
	case proposeAborted:
		return "runs RMChooseToAbort on its own branches and proposes to abort"
	case startBallot:
		return "starts a ballot"
	case restart:
		return "crashes, restarts and starts a ballot"
	case take:
		return "takes " + taken(a)
	default:
	}
	words := "runs Decide"
	if a.verb == propose {
		words = "runs Phase2a"
	}
	for _, r := range m.leaderRuns(replay{s.leaders[a.who], m.inboxOf(s, int(a.who))}) {
		if r.action == a && len(r.takes) > 0 {
			return words + ", having taken " + join(r.takes, ", ", taken)
		}
	}
	return words
}

func (m *model) messageWords(e id) string {
	switch msg := m.message(e).(type) {
	case wire.Phase1a:
		return fmt.Sprintf("Phase1a(%v)", msg.Bal)
	case wire.Phase1b:
		return fmt.Sprintf("Phase1b(%v: %s)", msg.MBal, acceptedWords(msg.Accepted))
	case wire.Phase2a:
		return fmt.Sprintf("Phase2a(%v: %s)", msg.Bal, join(msg.Votes, ", ", voteWords))
	case wire.Phase2b:
		return fmt.Sprintf("Phase2b(%v: %s)", msg.Bal, join(msg.Votes, ", ", voteWords))
	case wire.Decided:
		return fmt.Sprintf("Decided(%v%s)", msg.Decision.Outcome, rosterWords(msg.Decision.Roster))
	default:
		return fmt.Sprintf("%T", msg)
	}
}

func voteWords(v wire.Vote) string {
	switch {
	case v.Instance != wire.RosterInstance:
		return fmt.Sprintf("b%d %v", v.Instance, v.Value)
	case v.Roster != nil:
		return "roster" + rosterWords(v.Roster)
	default:
		return fmt.Sprint("roster ", v.Value)
	}
}

func rosterWords(roster []wire.Member) string {
	if roster == nil {
		return ""
	}
	return " {" + join(roster, " ", func(m wire.Member) string { return fmt.Sprintf("b%d", m.Branch) }) + "}"
}

func acceptedWords(all []wire.Accepted) string {
	if len(all) == 0 {
		return "nothing accepted"
	}
	return join(all, ", ", func(a wire.Accepted) string { return fmt.Sprintf("%s at %v", voteWords(a.Vote), a.Bal) })
}

func (m *model) show(s state) string {
	var parts []string
	for i, b := range s.branches[:m.branchCount()] {
		words := fmt.Sprintf("b%d %v", i+1, m.branches.Get(b).Branch.State())
		if i >= len(m.roster) {
			words += " (off the roster)"
		}
		parts = append(parts, words)
	}
	for i, a := range s.acceptors[:m.Acceptors] {
		h := m.acceptors.Get(a)
		words := fmt.Sprintf("a%d promised %v, %s", i+1, h.Memory.MBal, acceptedWords(h.Memory.Accepted))
		if !m.synced(a) {
			words += fmt.Sprintf(" (on disk: promised %v, %s)", h.Disk.MBal, acceptedWords(h.Disk.Accepted))
		}
		parts = append(parts, words)
	}
	return strings.Join(parts, "; ")
}

func join[T any](items []T, sep string, words func(T) string) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = words(item)
	}
	return strings.Join(parts, sep)
}
