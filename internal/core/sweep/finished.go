package sweep

import (
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// A rewind is a restore that took a server back within its term. Its log then grows over
// the same positions again, so the listings soon stop showing what it lost.
type rewind struct {
	store          wire.StoreID
	term, position uint64
	afterMs        int64 // when the server was last seen before it
}

func (w rewind) lost(tx wire.TxID, m wire.Member) bool {
	return m.Store == w.store && m.Origin.Term == w.term && m.Origin.Position > w.position && tx.StartMs < w.afterMs
}

// Finished reports whether the last listing proves that a member of a commit is
// finished. If a better listing could prove it, the next one is such, and comes at once.
func (s *Sweep) Finished(now time.Duration, tx wire.TxID, m wire.Member, decidedAt time.Duration) bool {
	if m.Store == 0 || !s.ShowsFinished(tx, wire.Member{Branch: m.Branch, Store: s.last.Store}, decidedAt) {
		return false
	}
	finding, lost := Weigh(s.last, m), wire.Case{Tx: tx, Kind: wire.CaseLost}
	// New writes cannot bring back what a server was once found to lack.
	if earlier := s.run.byCase[lost]; finding == Finished && (earlier != nil && earlier.store == s.last.Store || s.rewind.lost(tx, m)) {
		finding = Lost
	}
	if finding != Elsewhere && finding != Superseded && s.run.inherited[wire.XID{Tx: tx, Branch: m.Branch}] {
		finding = Finished // this very server has been seen to hold it
	}
	if finding == FinishedIfCommitted {
		finding = s.byFate(m.Serial)
	}
	switch {
	case finding == Lost:
		s.suspect(now, lost)
	case finding == Unproven:
		s.suspect(now, wire.Case{Tx: tx, Kind: wire.CaseUnproven})
	case finding == Finished && s.last.Tentative:
		s.next.Confirm = true
		s.Hurry()
	case finding == Finished:
		return true
	}
	return false
}

// byFate returns FinishedIfCommitted until the server has told the fate.
func (s *Sweep) byFate(serial uint64) Finding {
	switch fate, told := s.run.fates[serial]; {
	case !told:
		if len(s.next.Serials) < maxSerials && !slices.Contains(s.next.Serials, serial) {
			s.next.Serials = append(s.next.Serials, serial)
		}
		s.Hurry()
		return FinishedIfCommitted
	case fate == wire.Committed:
		return Finished
	default:
		return Lost
	}
}
