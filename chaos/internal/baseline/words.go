package baseline

import (
	"fmt"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/twopc"
)

func (m *model) name(who int) string {
	if who == coordinator {
		return "the coordinator"
	}
	return m.names[who]
}

func (m *model) describe(s state, a action, _ state) string {
	if a.verb == lose {
		return "every message in flight is lost"
	}
	words := m.name(a.who) + " " + m.stepWords(a)
	e := m.apply(&s, a)
	if e.Force {
		words += fmt.Sprintf("; forces %v to its log", e.Log)
	} else if e.Log != twopc.NoRecord {
		words += fmt.Sprintf("; logs %v", e.Log)
	}
	var to []string
	for who := range processes {
		if e.To.Has(who) || (who == coordinator && e.ToCoordinator) {
			to = append(to, m.name(who))
		}
	}
	if len(to) > 0 {
		words += fmt.Sprintf("; sends %v to %s", e.Send, strings.Join(to, ", "))
	} else if a.msg == twopc.DecisionReq {
		words += "; is uncertain too, and cannot answer"
	}
	return words
}

func (m *model) stepWords(a action) string {
	if a.msg != 0 {
		return fmt.Sprintf("takes %v from %s", a.msg, m.name(a.from))
	}
	return map[verb]string{
		request:      "requests the votes",
		voteYes:      "is willing to commit",
		voteNo:       "is not willing to commit",
		deliverVotes: "takes YES from all in one message",
		timeout:      "times out",
		forget:       "forgets the transaction",
		crash:        "crashes and recovers from its log",
		crashLosing:  "crashes, loses what it had not forced, and recovers",
		die:          "dies for good",
	}[a.verb]
}

func (m *model) show(s state) string {
	words := fmt.Sprintf("the coordinator %v", s.outcome(coordinator))
	if s.dead {
		words += " and dead"
	}
	for i, p := range s.participants[:m.n] {
		if p.Uncertain() {
			words += fmt.Sprintf("; %s prepared and uncertain", m.name(i))
		} else {
			words += fmt.Sprintf("; %s %v", m.name(i), p.Outcome())
		}
	}
	return words
}
