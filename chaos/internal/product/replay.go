package product

import "slices"

// Most of a stepwise model's states differ only in which replies a leader has
// taken so far, which nobody else can see. A replaying leader keeps its machine
// as new, and remembers only its proposal. To take a step, it plays every
// sequence of calls on the replies that exist by then, and may send anything
// that comes of one whose first proposal is the one that it remembers. Replies
// never vanish, so what a stepwise leader would have done is among these.

// A replay is a leader and the replies that it can take.
type replay struct {
	host  id
	inbox inbox
}

// A run is a leader's move, and the replies that it takes on the way.
type run struct {
	move
	takes []action
}

// runLeader returns what a leader can do next.
func (m *model) runLeader(r replay) []run {
	h := *m.leaders.Get(r.host)
	if !m.stepwise(h.Who) {
		return m.replay(h, r.inbox)
	}
	var runs []run
	m.calls(h.Machine, h.Who, r.inbox, func(a action, o outcome) {
		if o.machine != h.Machine || o.sends != 0 {
			next := h
			next.Machine = o.machine
			runs = append(runs, run{move: move{a, m.leaders.Intern(next), o.sends}})
		}
	})
	return runs
}

// A position is how far a replay has come.
type position struct {
	machine  id
	proposed bool
}

type visit struct {
	position
	parent int
	by     action
}

// replay returns a shortest run to each message that h can send.
func (m *model) replay(h leaderHost, in inbox) []run {
	var runs []run
	queue := []visit{{position: position{machine: h.Machine}}}
	seen := map[position]bool{queue[0].position: true}
	for i := 0; i < len(queue); i++ {
		at := queue[i].position
		m.calls(at.machine, h.Who, in, func(a action, o outcome) {
			first := a.verb == propose && o.sends != 0 && !at.proposed
			if first && h.Proposal != 0 && o.sends != h.Proposal {
				return
			}
			if o.sends != 0 && !slices.ContainsFunc(runs, func(r run) bool { return r.sends == o.sends }) {
				next := h
				if first {
					next.Proposal = o.sends
				}
				a.msg = o.sends
				runs = append(runs, run{move{a, m.leaders.Intern(next), o.sends}, takes(queue, i)})
			}
			// What follows a proposal waits until that has been sent.
			to := position{o.machine, at.proposed || first}
			if to != at && o.machine != 0 && !seen[to] && (!first || h.Proposal != 0) {
				seen[to], queue = true, append(queue, visit{to, i, a})
			}
		})
	}
	return runs
}

// takes returns the replies taken on the way to visit i.
func takes(visits []visit, i int) []action {
	var all []action
	for ; i != 0; i = visits[i].parent {
		if visits[i].by.verb == take {
			all = append(all, visits[i].by)
		}
	}
	slices.Reverse(all)
	return all
}
