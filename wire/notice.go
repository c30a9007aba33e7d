package wire

import "github.com/paxoscommit/paxoscommit/internal/base/pack"

// A Notice tells a peer of a transaction that has stayed in doubt, so that the peer can speak
// for it after the loss of a majority. The peer stores what is news to it, and answers with a
// Notice of its own. It is no vote, and starts no ballot. It is new in protocol version 2.
type Notice struct {
	Report Report // the sender's own record
	// Known is all that the sender has gathered. It has the roster whatever the outcome is, and
	// has an outcome only if that is established.
	Known   Decision
	Answers bool // it needs no answer: it is one, or it tells of the end
}

func (m Notice) encode(w *pack.Writer) {
	begin(w, kindNotice)
	writeReport(w, m.Report)
	writeDecision(w, m.Known)
	w.Bool(m.Answers)
}

func readNotice(r *pack.Reader, _ *memos) Message {
	m := Notice{readReport(r), Decision{Outcome(r.Uint(uint64(Aborted))), readRoster(r)}, r.Bool()}
	if m.Known.Outcome == Committed && len(m.Known.Roster) == 0 {
		r.Failf("a notice of a commit with no branches")
	}
	return m
}
