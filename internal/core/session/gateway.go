package session

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// stragglers is how long a survey waits for the rest once a majority has reported.
const stragglers = 100 * time.Millisecond

// Register begins an HTTP caller's transaction. It is Ready once the roster has been
// chosen, so that any gateway can go on, or has been refused and so aborted.
func (s *Session) Register(now, timeout time.Duration, roster []wire.Member) *Txn {
	t := s.Begin(now, timeout)
	t.id.Caller, t.part, t.goal, t.shared, t.roster = wire.CallerHTTP, gateway, forRoster, true, roster
	s.Commit(now, t)
	return t
}

// Survey asks the acceptors about any transaction, and starts no ballot. It is Ready
// once the outcome is known, or a majority has shown that it is not.
func (s *Session) Survey(now time.Duration, id wire.TxID) *Txn { return s.survey(now, id, false) }

func (s *Session) survey(now time.Duration, id wire.TxID, holding bool) *Txn {
	t := s.adopt(now, id)
	t.goal, t.holding = forReports, holding
	s.recount(t)
	s.track(t)
	s.retry(now, t)
	return t
}

// Roster returns the branches that a survey has found, if any acceptor knows them.
func (t *Txn) Roster() []wire.Member {
	if t.Decision() == wire.Committed {
		return t.decision.Roster
	}
	return t.roster
}

// Finished reports whether a survey has found that a branch has committed.
func (t *Txn) Finished(branch wire.Instance) bool { return slices.Contains(t.finished, branch) }

// Resume returns a gateway's part in a transaction, for all the branches of the
// roster that a survey has found. Commit is for when each has been seen prepared in
// its store. Abandon is for any transaction, an SDK's too.
func (s *Session) Resume(now time.Duration, survey *Txn) *Txn {
	t := s.adopt(now, survey.id)
	t.part = gateway
	t.SetRoster(slices.Clone(survey.Roster()))
	if survey.Decision() != wire.Undecided {
		t.decision, t.nodesKnow = survey.decision, survey.nodesKnow
		for i := range t.branches {
			t.branches[i].Receive(t.decision)
		}
	}
	return t
}

func (t *Txn) note(rec acceptor.Record) {
	// An abort names no branches, but the vote in the roster's instance still may.
	for _, roster := range [][]wire.Member{(&acceptor.Record{Accepted: rec.Accepted}).Roster(), rec.Roster()} {
		if roster != nil {
			t.roster = roster
		}
	}
	for _, b := range rec.Finished {
		if !t.Finished(b) {
			t.finished = append(t.finished, b)
		}
	}
}

func (s *Session) countReport(now time.Duration, from ballot.Acceptor, t *Txn) {
	if t.reported = t.reported.With(from); !t.reported.IsMajority(s.nodes) {
		return
	}
	if t.retryAt = min(t.retryAt, now+stragglers); s.Reachable(now)&^t.reported == 0 {
		s.wake(t)
	}
}
