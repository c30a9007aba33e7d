package session

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// fetchEvery is how often a Keeper asks which commits wait for its resource.
	fetchEvery = 2 * time.Second
	// maxCases bounds the transactions that it asks about, and the commits that it checks, at once.
	maxCases = 4096
)

// A Keeper finishes the branches of a resource that its owner can reach and the
// nodes perhaps cannot. The owner lists the resource whenever Begin says so, and
// answers with Listed or Failed; it carries out Next's orders, and answers with Done.
type Keeper struct {
	*rm.Sweep
	session *Session
	name    string

	cases   []*Txn // one for each transaction of the last listing
	commits []commit
	fetchAt time.Duration
}

// A commit is one whose branches in the resource the nodes take for unfinished.
type commit struct {
	wire.Decided
	heardAt time.Duration
}

// Keep returns a Keeper for the resource that rosters know by the name.
func (s *Session) Keep(name string) *Keeper {
	k := &Keeper{Sweep: rm.NewSweep(s.members.Cluster), session: s, name: name}
	s.keepers = append(s.keepers, k)
	return k
}

// Close ends the Keeper.
func (k *Keeper) Close() {
	k.session.keepers = slices.DeleteFunc(k.session.keepers, func(o *Keeper) bool { return o == k })
	for _, t := range k.cases {
		k.session.Drop(t)
	}
}

// Listed takes a listing.
func (k *Keeper) Listed(now time.Duration, l rm.Listing) {
	s, before := k.session, k.cases
	asked, answers := make(map[wire.TxID]*Txn, len(before)), make(map[wire.TxID]*Txn)
	for _, t := range before {
		asked[t.id] = t
	}
	k.cases = nil
	k.Sweep.Listed(now, l, func(id wire.TxID, since time.Duration) wire.Decision {
		t := answers[id]
		if t == nil {
			if t = asked[id]; t == nil && len(k.cases) >= maxCases {
				return wire.Decision{}
			}
			t = k.pursue(now, id, t, since)
			answers[id], k.cases = t, append(k.cases, t)
		}
		if t.Forgotten() {
			return wire.Decision{Outcome: wire.Aborted} // an order for the branch, and no outcome
		}
		return t.decision
	})
	for _, t := range before {
		if answers[t.id] != t {
			s.Drop(t)
		}
	}
	k.reportFinished(now)
	if now >= k.fetchAt {
		k.fetchAt = now + fetchEvery
		s.sendTo(s.connected, wire.Unfinished{Resource: k.name}, false)
	}
}

// pursue asks about a prepared branch again, or has the nodes take over once it has
// been prepared for its whole timeout, whatever the clocks say.
func (k *Keeper) pursue(now time.Duration, id wire.TxID, t *Txn, since time.Duration) *Txn {
	s := k.session
	if t == nil || !t.tracked && !t.forgotten && t.Decision() == wire.Undecided {
		t = s.survey(now, id, true)
	}
	if t.tracked && (now-since).Milliseconds() > int64(id.TimeoutMs) {
		s.askRecovery(now, t)
	}
	return t
}

func (k *Keeper) reportFinished(now time.Duration) {
	k.commits = slices.DeleteFunc(k.commits, func(c commit) bool {
		var finished []wire.Instance
		for _, m := range c.Decision.Roster {
			if m.Resource == k.name && k.ShowsFinished(c.Tx, m, c.heardAt) {
				finished = append(finished, m.Branch)
			}
		}
		if finished != nil {
			k.session.sendTo(k.session.connected, wire.Finished{Tx: c.Tx, Branches: finished}, false)
		}
		return finished != nil || now-c.heardAt > 2*fetchEvery
	})
}

func (k *Keeper) onDecided(now time.Duration, m wire.Decided) {
	ours := slices.ContainsFunc(m.Decision.Roster, func(b wire.Member) bool { return b.Resource == k.name })
	if ours && len(k.commits) < maxCases {
		k.commits = append(k.commits, commit{m, now})
	}
}
