package session

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// fetchEvery is how often a Keeper asks which commits wait for its resource.
	fetchEvery = 2 * time.Second
	// tellEvery is how often at most it tells the nodes how far it has got.
	tellEvery = 400 * time.Millisecond
	// maxSurveys bounds the transactions that it asks about, and the commits that it checks, at once.
	maxSurveys = 4096
)

// A Keeper finishes the branches of a resource that its owner can reach and the
// nodes perhaps cannot. The owner lists the resource whenever Begin says so, and
// answers with Listed or Failed; it carries out Next's orders, and answers with Done.
type Keeper struct {
	*sweep.Sweep
	session *Session
	name    string

	surveys []*Txn // one for each transaction of the last listing
	commits []*commit
	fetchAt time.Duration
	tellAt  time.Duration
}

// A commit is one whose branches in the resource the nodes take for unfinished.
type commit struct {
	tx      wire.TxID
	waiting []wire.Member
	heardAt time.Duration
}

// Keep returns a Keeper for the resource that rosters know by the name.
func (s *Session) Keep(now time.Duration, name string) *Keeper {
	k := &Keeper{Sweep: sweep.New(s.members.Cluster), session: s, name: name}
	s.keepers = append(s.keepers, k)
	k.tell(now)
	return k
}

// Close ends the Keeper.
func (k *Keeper) Close() {
	k.session.keepers = slices.DeleteFunc(k.session.keepers, func(o *Keeper) bool { return o == k })
	for _, t := range k.surveys {
		k.session.Drop(t)
	}
}

// Begin reports whether to list the resource now, and how.
func (k *Keeper) Begin(now time.Duration) (sweep.Request, bool) {
	return k.Sweep.Begin(now, k.session.clock.EarliestMs(now))
}

// Failed ends a listing that gave no result.
func (k *Keeper) Failed(now time.Duration) {
	k.Sweep.Failed(now)
	k.tell(now)
}

// Listed takes a listing, and returns the cases that it has opened. It refuses one from
// a server that has been superseded, which then counts as failed.
func (k *Keeper) Listed(now time.Duration, l sweep.Result) (opened []wire.Case, err error) {
	s, before := k.session, k.surveys
	defer k.tell(now)
	asked, answers := make(map[wire.TxID]*Txn, len(before)), make(map[wire.TxID]*Txn)
	for _, t := range before {
		asked[t.id] = t
	}
	k.surveys = nil
	_, err = k.Sweep.Listed(now, l, s.LatestTerm(k.name, l.Store), func(id wire.TxID, since time.Duration) (wire.Decision, bool) {
		t := answers[id]
		if t == nil {
			if t = asked[id]; t == nil && len(k.surveys) >= maxSurveys {
				return wire.Decision{}, false
			}
			t = k.pursue(now, id, t, since)
			answers[id], k.surveys = t, append(k.surveys, t)
		}
		// Out of touch with the nodes, their silence about the transaction means nothing.
		return t.decision, t.Forgotten() && s.CanCommit(now)
	})
	for _, t := range before {
		if answers[t.id] != t {
			s.Drop(t)
		}
	}
	if err != nil {
		return nil, err
	}
	k.reportFinished(now)
	if now >= k.fetchAt {
		k.fetchAt = now + fetchEvery
		s.sendTo(s.connected, wire.Unfinished{Resource: k.name}, false)
	}
	found := k.Drain()
	for _, id := range found.Recall {
		s.sendTo(s.connected, wire.Recall{Tx: id, Resource: k.name}, false)
	}
	return found.Opened, nil
}

// tell has the nodes keep the records that the resource may need, and show its cases.
func (k *Keeper) tell(now time.Duration) {
	if now < k.tellAt {
		return
	}
	k.tellAt = now + tellEvery
	m := wire.Swept{Resource: k.name, Store: k.Last().Store, BeforeMs: k.NeedsFromMs()}
	for c := range k.Cases() {
		if len(m.Cases) < limit.Cases {
			m.Cases = append(m.Cases, c)
		}
	}
	k.session.sendTo(k.session.connected, m, false)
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
	k.commits = slices.DeleteFunc(k.commits, func(c *commit) bool {
		var finished []wire.Instance
		c.waiting = slices.DeleteFunc(c.waiting, func(m wire.Member) bool {
			if !k.Finished(now, c.tx, m, c.heardAt) {
				return false
			}
			finished = append(finished, m.Branch)
			return true
		})
		if finished != nil {
			k.session.sendTo(k.session.connected, wire.Finished{Tx: c.tx, Branches: finished}, false)
		}
		return len(c.waiting) == 0 || now-c.heardAt > 2*fetchEvery
	})
}

func (k *Keeper) onDecided(now time.Duration, m wire.Decided) {
	ours := slices.DeleteFunc(slices.Clone(m.Decision.Roster), func(b wire.Member) bool { return b.Resource != k.name })
	if len(ours) > 0 && len(k.commits) < maxSurveys {
		k.commits = append(k.commits, &commit{m.Tx, ours, now})
	}
}

func (s *Session) keeper(name string) *Keeper {
	if i := slices.IndexFunc(s.keepers, func(k *Keeper) bool { return k.name == name }); i >= 0 {
		return s.keepers[i]
	}
	return nil
}
