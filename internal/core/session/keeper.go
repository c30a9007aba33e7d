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
	commits []*unfinishedCommit
	fetchAt time.Duration
	tellAt  time.Duration
}

// An unfinishedCommit is a committed transaction with branches in the resource that the
// nodes do not know to be finished.
type unfinishedCommit struct {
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
	s := k.session
	before := k.surveys
	defer k.tell(now)
	// Each transaction in the listing has one survey. It carries over from the previous
	// listing, and is dropped when the transaction is no longer listed.
	previous := make(map[wire.TxID]*Txn, len(before))
	current := make(map[wire.TxID]*Txn)
	for _, t := range before {
		previous[t.id] = t
	}
	k.surveys = nil
	_, err = k.Sweep.Listed(now, l, s.LatestTerm(k.name, l.Store), func(id wire.TxID, since time.Duration) (wire.Decision, bool) {
		t := current[id]
		if t == nil {
			t = previous[id]
			if t == nil && len(k.surveys) >= maxSurveys {
				return wire.Decision{}, false
			}
			t = k.pursue(now, id, t, since)
			current[id] = t
			k.surveys = append(k.surveys, t)
		}
		// That the nodes have forgotten the transaction counts only while a majority of
		// them is reachable.
		return t.decision, t.Forgotten() && s.CanCommit(now)
	})
	for _, t := range before {
		if current[t.id] != t {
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

// tell lets the nodes know which records the resource may still need, so that they keep
// them, and which of its branches need an operator.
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
	inconclusive := t != nil && !t.tracked && !t.forgotten && t.Decision() == wire.Undecided
	if t == nil || inconclusive {
		t = s.survey(now, id, true)
	}
	if t.tracked && (now-since).Milliseconds() > int64(id.TimeoutMs) {
		s.askRecovery(now, t)
	}
	return t
}

// reportFinished tells the nodes which committed branches the last listing proves finished.
// It lets go of a commit that stays unfinished, since a later fetch brings that again.
func (k *Keeper) reportFinished(now time.Duration) {
	k.commits = slices.DeleteFunc(k.commits, func(c *unfinishedCommit) bool {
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

// onDecided remembers a commit that has branches in the resource, for reportFinished.
func (k *Keeper) onDecided(now time.Duration, m wire.Decided) {
	ours := slices.DeleteFunc(slices.Clone(m.Decision.Roster), func(b wire.Member) bool { return b.Resource != k.name })
	if len(ours) > 0 && len(k.commits) < maxSurveys {
		k.commits = append(k.commits, &unfinishedCommit{m.Tx, ours, now})
	}
}

func (s *Session) keeper(name string) *Keeper {
	if i := slices.IndexFunc(s.keepers, func(k *Keeper) bool { return k.name == name }); i >= 0 {
		return s.keepers[i]
	}
	return nil
}
