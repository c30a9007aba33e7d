package baseline

import (
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
)

// finding returns the verdict on the property whose name starts with prefix.
func finding(t *testing.T, m explore.Checker, prefix string) explore.Finding {
	t.Helper()
	r, err := m.Check(t.Context(), explore.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range r.Findings {
		if strings.HasPrefix(f.Property, prefix) {
			return f
		}
	}
	t.Fatalf("no property starts with %q", prefix)
	return explore.Finding{}
}

func TestADeadCoordinatorLeavesParticipantsAskingForEver(t *testing.T) {
	f := finding(t, Blocking(2), "with the coordinator dead")
	if f.Verdict != explore.Expected {
		t.Fatalf("verdict %v", f.Verdict)
	}
	if want := "the coordinator undecided and dead; p1 prepared and uncertain; p2 prepared and uncertain"; f.Trace.State != want {
		t.Errorf("ends in %q, want %q", f.Trace.State, want)
	}
	if loop := strings.Join(f.Trace.Loop, "\n"); !strings.Contains(loop, "p2 takes DECISION-REQ from p1; is uncertain too") {
		t.Errorf("the loop lacks cooperative termination:\n%s", loop)
	}
}

// The rules that twopc sets its host are all needed.
func TestACarelessHostIsCaught(t *testing.T) {
	for name, c := range map[string]struct {
		property string
		fault    func(*state)
	}{
		"a second NewCoordinator": {"AC1", func(s *state) {
			if s.logs[coordinator] == (log{}) {
				s.coordinator = twopc.NewCoordinator(twopc.All(2))
			}
		}},
		"a commit that is not forced": {"AC1", func(s *state) { s.logs[coordinator].forced = twopc.NoRecord }},
		"a vote that is not forced":   {"AC1", func(s *state) { s.logs[0].forced = twopc.NoRecord }},
	} {
		m := Faulty(2).(explore.Model[state, action])
		next := m.Next
		m.Next = func(s state, step func(action, state)) {
			next(s, step)
			c.fault(&s)
			step(action{verb: lose}, s)
		}
		if f := finding(t, m, c.property); f.Verdict != explore.Violated {
			t.Errorf("%s: %s is %v", name, c.property, f.Verdict)
		}
	}
}

func TestAC5NeedsTheTimeouts(t *testing.T) {
	m := Faulty(2).(explore.Model[state, action])
	for i := range m.Properties {
		m.Properties[i].Fair = func(a action) bool { return noFault(a) && a.verb != timeout }
	}
	if f := finding(t, m, "AC5"); f.Verdict != explore.Violated {
		t.Errorf("AC5 is %v", f.Verdict)
	}
}

func TestTheRoundInvariantNeedsAPerfectNetwork(t *testing.T) {
	for name, fault := range map[string]func(*member){
		"loss":        func(p *member) { p.up.pop() },
		"duplication": func(p *member) { p.down.push(p.down[0]) },
		"a wrong log": func(p *member) { p.history = history(strings.ReplaceAll(string(p.history), "c", "a")) },
	} {
		m := rounds{2, 2}.build()
		next := m.Next
		m.Next = func(s roundState, step func(roundAction, roundState)) {
			next(s, step)
			fault(&s.members[0])
			step(roundAction{words: "p%d suffers " + name}, s)
		}
		if f := finding(t, m, "the system is in"); f.Verdict != explore.Violated {
			t.Errorf("%s: the invariant is %v", name, f.Verdict)
		}
	}
}
