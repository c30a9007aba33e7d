package sweep

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// A rewind is a restore that took a server back within its term. Its log then grows over
// the same positions again, so the listings soon stop showing what it lost.
type rewind struct {
	database       wire.StoreID
	term, position uint64
	afterMs        int64 // when the server was last seen before it
}

func (w rewind) lost(tx wire.TxID, m wire.Member) bool {
	return m.Store == w.database && m.Origin.Term == w.term && m.Origin.Position > w.position && tx.StartMs < w.afterMs
}

// Finished reports whether the last listing proves that a branch of a commit is finished.
// If only a better listing could prove it, the sweep asks for that one at once.
func (s *Sweep) Finished(now time.Duration, tx wire.TxID, m wire.Member, decidedAt time.Duration) bool {
	// ShowsFinished is given the listing's own identity, so that it checks only that the
	// branch is absent. Weigh then judges whether this is the right server.
	if m.Store == 0 || !s.ShowsFinished(tx, wire.Member{Branch: m.Branch, Store: s.last.Store}, decidedAt) {
		return false
	}
	finding := Weigh(s.last, m)
	lost := wire.Case{Tx: tx, Kind: wire.CaseLost}
	// New writes move the log past the branch's origin again, but cannot bring back what the
	// server was once found to lack.
	earlier := s.run.byCase[lost]
	foundLostBefore := earlier != nil && earlier.database == s.last.Store
	if finding == Finished && (foundLostBefore || s.rewind.lost(tx, m)) {
		finding = Lost
	}
	if finding != Elsewhere && finding != Superseded && s.run.preexisting[wire.XID{Tx: tx, Branch: m.Branch}] {
		finding = Finished // this very server has been seen to hold it
	}
	if finding == FinishedIfCommitted {
		finding = s.bySerial(m.Serial)
	}
	switch {
	case finding == Lost:
		s.raiseCase(now, lost)
	case finding == Unproven:
		s.raiseCase(now, wire.Case{Tx: tx, Kind: wire.CaseUnproven})
	case finding == Finished && s.last.Tentative:
		s.next.Confirm = true
		s.Hurry()
	case finding == Finished:
		return true
	}
	return false
}

// bySerial judges a branch by what the server says became of its serial. Until the server
// has been asked, it returns FinishedIfCommitted.
func (s *Sweep) bySerial(serial uint64) Finding {
	switch outcome, told := s.run.outcomes[serial]; {
	case !told:
		if len(s.next.Serials) < maxSerials && !slices.Contains(s.next.Serials, serial) {
			s.next.Serials = append(s.next.Serials, serial)
		}
		s.Hurry()
		return FinishedIfCommitted
	case outcome == wire.Committed:
		return Finished
	default:
		return Lost
	}
}
