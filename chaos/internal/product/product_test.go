package product

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/chaos/internal/explore"
	"github.com/paxoscommit/paxoscommit/chaos/internal/intern"
	"github.com/paxoscommit/paxoscommit/leader"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestTablesSeeAndCopyUnexportedFields(t *testing.T) {
	machines := intern.NewTable[machine]()
	bal := ballot.Ballot{Round: 1}
	promise := wire.Phase1b{MBal: bal, Accepted: []wire.Accepted{{Vote: wire.Vote{Value: wire.ValueAborted}}}}
	after := func(i id, from ballot.Acceptor) id {
		mc := machines.Copy(i)
		mc.take(from, promise)
		return machines.Intern(mc)
	}
	fresh := machines.Intern(machine{Recovery: leader.NewRecovery(wire.TxID{}, bal, 3)})
	one := after(fresh, 0)
	both := after(one, 1)
	if fresh == one || one == both || one == after(fresh, 1) {
		t.Error("different machines got one id")
	}
	if both != after(after(fresh, 1), 0) || machines.Intern(machines.Copy(one)) != one {
		t.Error("equal machines got different ids, or a copy changed its original")
	}
}

// visible returns the states that c reaches, less what only leaders know and
// the order of the acceptors.
func visible(t *testing.T, c Config) map[string]bool {
	t.Helper()
	m := newModel(c)
	words := intern.Memo(func(set id) string {
		all := strings.Split(join(m.sets.members(set), "|", m.messageWords), "|")
		return fmt.Sprint(slices.Sorted(slices.Values(all)))
	})
	seen, built := map[string]bool{}, m.build()
	built.Properties = []property{{Always: func(s state) bool {
		var parts []string
		for _, a := range s.acceptors[:c.Acceptors] {
			parts = append(parts, words(m.acceptors.Get(a).Replies))
		}
		slices.Sort(parts)
		seen[fmt.Sprint(parts, words(s.net), m.branches.Get(s.branches[0]).Branch.State())] = true
		return true
	}}}
	if _, err := built.Check(t.Context(), explore.Options{}); err != nil {
		t.Fatal(err)
	}
	return seen
}

func TestReplayAndSymmetryLoseNoState(t *testing.T) {
	for _, c := range []Config{
		{Acceptors: 3, Local: 1, Ballots: [2]int{1, 0}},
		{Acceptors: 2, Remote: 1, Ballots: [2]int{1, 1}, AllYes: true},
		{Acceptors: 2, Local: 1, Ballots: [2]int{2, 0}, Restart: true, Stale: true},
	} {
		reduced := visible(t, c)
		c.Stepwise = true
		full := visible(t, c)
		for s := range maps.Keys(full) {
			if !reduced[s] {
				t.Fatalf("%+v: lost %s", c, s)
			}
		}
		if len(full) < 100 {
			t.Errorf("%+v: only %d states were compared", c, len(full))
		}
	}
}

// Each property must object to a step that the production code never takes.
func TestEveryPropertyCanFail(t *testing.T) {
	send := func(msg func(*model) wire.Message) func(*model, *state) {
		return func(m *model, s *state) { s.net = m.sets.with(s.net, m.post(rival, msg(m))) }
	}
	commit := send(func(m *model) wire.Message {
		return wire.Decided{Decision: wire.Decision{Outcome: wire.Committed, Roster: m.roster}}
	})
	abort := send(func(*model) wire.Message { return wire.Decided{Decision: wire.Decision{Outcome: wire.Aborted}} })
	branch := func(i int, change func(*rm.Branch)) func(*model, *state) {
		return func(m *model, s *state) {
			h := m.branches.Copy(s.branches[i])
			change(&h.Branch)
			s.branches[i] = m.branches.Intern(h)
		}
	}
	acceptor := func(change func(*acceptorHost)) func(*model, *state) {
		return func(m *model, s *state) {
			h := m.acceptors.Copy(s.acceptors[0])
			change(&h)
			s.acceptors[0] = m.acceptors.Intern(h)
		}
	}
	for prefix, fault := range map[string]func(*model, *state){
		"AC1":              abort,
		"AC2":              branch(0, (*rm.Branch).RMRcvAbortMsg),
		"AC3":              commit,
		"an instance":      acceptor(func(h *acceptorHost) { *h = acceptorHost{Replies: h.Replies} }),
		"a decision rests": abort,
		"no reply":         acceptor(func(h *acceptorHost) { h.Disk.MBal = ballot.Ballot{} }),
		"one value":        send(func(*model) wire.Message { return wire.Phase2a{Votes: []wire.Vote{{Value: wire.ValueAborted}}} }),
		"after voting":     branch(0, (*rm.Branch).RMRcvAbortMsg),
		"a branch off":     branch(1, func(b *rm.Branch) { b.RMRcvCommitMsg([]wire.Member{{Branch: 2}}) }),
	} {
		m := newModel(Config{Acceptors: 1, Local: 1, Stray: 1, Ballots: [2]int{1, 0}})
		built := m.build()
		built.Properties = slices.DeleteFunc(built.Properties, func(p property) bool { return !strings.HasPrefix(p.Name, prefix) })
		built.Next = func(s state, step func(action, state)) {
			m.next(s, step)
			fault(m, &s)
			step(action{verb: crashAcceptor}, s)
		}
		if r, err := built.Check(t.Context(), explore.Options{}); err != nil || r.Count(explore.Violated) != 1 {
			t.Errorf("%s: %+v, error %v", prefix, r, err)
		}
	}
}
