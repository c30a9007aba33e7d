package wire

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/pack"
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
	pack.WriteList(w, m.Accepted, func(w *pack.Writer, a Accepted) {
		w.Array(2)
		writeBallot(w, a.Bal)
		writeVote(w, a.Vote)
	})
}

func (m Phase2a) encode(w *pack.Writer) { writePhase2(w, kindPhase2a, m) }

func (m Phase2b) encode(w *pack.Writer) { writePhase2(w, kindPhase2b, Phase2a(m)) }

func writePhase2(w *pack.Writer, k kind, m Phase2a) {
	begin(w, k)
	writeTx(w, m.Tx)
	writeBallot(w, m.Bal)
	pack.WriteList(w, m.Votes, writeVote)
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
	w.Uint(uint64(m.Decision.Outcome))
	pack.WriteList(w, m.Decision.Roster, writeMember)
}

func (m Recover) encode(w *pack.Writer) {
	begin(w, kindRecover)
	writeTx(w, m.Tx)
}

func (m Finished) encode(w *pack.Writer) {
	begin(w, kindFinished)
	writeTx(w, m.Tx)
	pack.WriteList(w, m.Branches, func(w *pack.Writer, b Instance) { w.Uint(uint64(b)) })
}

func (m Heartbeat) encode(w *pack.Writer) {
	begin(w, kindHeartbeat)
	w.Int(int64(m.Sent))
}

func (m Pulse) encode(w *pack.Writer) {
	begin(w, kindPulse)
	w.Int(int64(m.Sent))
	w.Uint(uint64(m.WallMs))
}

func (m Suspect) encode(w *pack.Writer) {
	begin(w, kindSuspect)
	w.Uint(uint64(m.Initiator))
}

func (m Sighting) encode(w *pack.Writer) {
	begin(w, kindSighting)
	w.Uint(uint64(m.Initiator))
	w.Bool(m.Alive)
}

func (m Founding) encode(w *pack.Writer) {
	begin(w, kindFounding)
	pack.WriteList(w, m.Founders, writeNode)
	w.Bool(m.Formed)
}

func (m Hello) encode(w *pack.Writer) {
	begin(w, kindHello)
	writeNode(w, m.Node)
	w.Uint(uint64(m.Initiator))
}

func (m Welcome) encode(w *pack.Writer) {
	begin(w, kindWelcome)
	writeNode(w, m.Node)
	w.Array(3)
	w.Uint(uint64(m.Membership.Cluster))
	w.Uint(uint64(m.Membership.Epoch))
	pack.WriteList(w, m.Membership.Nodes, writeNode)
	w.Uint(uint64(m.WallMs))
	pack.WriteList(w, m.Resources, (*pack.Writer).String)
}

func (StatusRequest) encode(w *pack.Writer) { begin(w, kindStatusRequest) }

func (m Status) encode(w *pack.Writer) {
	begin(w, kindStatus)
	w.Uint(uint64(m.InDoubt))
	pack.WriteList(w, m.Resources, func(w *pack.Writer, s ResourceStatus) {
		w.Array(3)
		w.String(s.Name)
		w.Bool(s.Reachable)
		w.Uint(uint64(s.Foreign))
	})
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
	w.Array(3)
	w.Uint(b.Round)
	w.Uint(uint64(b.Node))
	w.Uint(uint64(b.Boot))
}

func writeVote(w *pack.Writer, v Vote) {
	w.Array(3)
	w.Uint(uint64(v.Instance))
	w.Uint(uint64(v.Value))
	pack.WriteList(w, v.Roster, writeMember)
}

func writeMember(w *pack.Writer, m Member) {
	w.Array(3)
	w.Uint(uint64(m.Branch))
	w.String(m.Resource)
	w.Uint(uint64(m.Store))
}

func writeNode(w *pack.Writer, n Node) {
	w.Array(2)
	w.String(n.Name)
	w.Uint(uint64(n.Store))
}
