package wire

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

func (m Phase1a) encode(w *pack.Writer) {
	begin(w, kindPhase1a)
	writeTx(w, m.Tx)
	writeBallot(w, m.Bal)
}

func (m Phase1b) encode(w *pack.Writer) {
	begin(w, kindPhase1b)
	writeTx(w, m.Tx)
	writeBallot(w, m.MBal)
	pack.WriteList(w, m.Accepted, writeAccepted)
}

func (m Phase2a) encode(w *pack.Writer) { writePhase2(w, kindPhase2a, m) }

func (m Phase2b) encode(w *pack.Writer) { writePhase2(w, kindPhase2b, Phase2a(m)) }

func writePhase2(w *pack.Writer, k kind, m Phase2a) {
	begin(w, k)
	writeTx(w, m.Tx)
	writeBallot(w, m.Bal)
	pack.WriteList(w, m.Votes, writeVote)
	w.Uint(uint64(m.Epoch))
}

func (m Refused) encode(w *pack.Writer) {
	begin(w, kindRefused)
	writeTx(w, m.Tx)
	writeBallot(w, m.MBal)
	w.Uint(uint64(m.Reason))
}

func (m Decided) encode(w *pack.Writer) {
	begin(w, kindDecided)
	writeTx(w, m.Tx)
	writeDecision(w, m.Decision)
}

func (m Recover) encode(w *pack.Writer) {
	begin(w, kindRecover)
	writeTx(w, m.Tx)
}

func (m Finished) encode(w *pack.Writer) {
	begin(w, kindFinished)
	writeTx(w, m.Tx)
	writeBranches(w, m.Branches)
}

func (m Query) encode(w *pack.Writer) {
	begin(w, kindQuery)
	writeTx(w, m.Tx)
	w.Bool(m.Holding)
}

func (m Report) encode(w *pack.Writer) {
	begin(w, kindReport)
	writeReport(w, m)
}

func (m Forgotten) encode(w *pack.Writer) {
	begin(w, kindForgotten)
	writeTx(w, m.Tx)
}

func (m Unfinished) encode(w *pack.Writer) {
	begin(w, kindUnfinished)
	w.String(m.Resource)
}

func writeReport(w *pack.Writer, m Report) {
	writeTx(w, m.Tx)
	w.Uint(uint64(m.Epoch))
	writeBallot(w, m.MBal)
	pack.WriteList(w, m.Accepted, writeAccepted)
	writeDecision(w, m.Decision)
	writeBranches(w, m.Finished)
}

func writeAccepted(w *pack.Writer, a Accepted) {
	w.Array(2)
	writeBallot(w, a.Bal)
	writeVote(w, a.Vote)
}

func writeDecision(w *pack.Writer, d Decision) {
	w.Uint(uint64(d.Outcome))
	pack.WriteList(w, d.Roster, writeMember)
}

func writeBranches(w *pack.Writer, branches []Instance) {
	pack.WriteList(w, branches, func(w *pack.Writer, b Instance) { w.Uint(uint64(b)) })
}

func writeTx(w *pack.Writer, id TxID) {
	w.Array(7)
	w.Uint(uint64(id.Cluster))
	w.Uint(uint64(id.Epoch))
	w.Uint(uint64(id.StartMs))
	w.Uint(uint64(id.TimeoutMs))
	w.Uint(uint64(id.Caller))
	w.Uint(uint64(id.Initiator))
	w.Uint(id.Counter)
}

func writeBallot(w *pack.Writer, b ballot.Ballot) {
	w.Array(4)
	w.Uint(b.Round)
	w.Uint(uint64(b.Epoch))
	w.Uint(uint64(b.Node))
	w.Uint(uint64(b.Boot))
}

func writeVote(w *pack.Writer, v Vote) {
	w.Array(3 + v.Origin.fields())
	w.Uint(uint64(v.Instance))
	w.Uint(uint64(v.Value))
	pack.WriteList(w, v.Roster, writeMember)
	writeOrigin(w, v.Origin)
}

func writeMember(w *pack.Writer, m Member) {
	w.Array(4 + m.Origin.fields())
	w.Uint(uint64(m.Branch))
	w.String(m.Resource)
	w.Uint(uint64(m.Store))
	w.Uint(m.Serial)
	writeOrigin(w, m.Origin)
}

// An origin is the last two fields of a vote or a branch, and is left out if it is zero.
const originFields = 2

func (o Origin) fields() int {
	if o == (Origin{}) {
		return 0
	}
	return originFields
}

func writeOrigin(w *pack.Writer, o Origin) {
	if o.fields() > 0 {
		w.Uint(o.Term)
		w.Uint(o.Position)
	}
}
