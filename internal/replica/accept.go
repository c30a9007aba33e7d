package replica

import (
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxTransactions is how many transactions a node holds in memory before it
// refuses new ones. Recovery is never refused.
const maxTransactions = 100_000

func (r *Replica) onPhase1a(from Party, m wire.Phase1a) {
	if t := r.admit(from, m.Tx, m.Bal); t != nil {
		reply, changed := t.Phase1b(m)
		r.answer(from, t, reply, changed)
	}
}

func (r *Replica) onPhase2a(from Party, m wire.Phase2a) {
	if t := r.admit(from, m.Tx, m.Bal); t != nil {
		reply, changed := t.Phase2b(m)
		r.answer(from, t, reply, changed)
	}
}

// admit returns the transaction that a request is about, or refuses the request.
func (r *Replica) admit(from Party, id wire.TxID, bal ballot.Ballot) *txn {
	switch {
	case !r.cfg.Members.Owns(id):
		r.send(from, wire.Refused{Tx: id, Reason: wire.RefusedForeign})
	case bal.IsZero() && len(r.table.order) >= maxTransactions && r.table.byID[id] == nil:
		r.send(from, wire.Refused{Tx: id, Reason: wire.RefusedFull})
	default:
		return r.table.load(r.now, id)
	}
	return nil
}

// answer sends an acceptor's reply, which Output holds back until the write.
func (r *Replica) answer(to Party, t *txn, reply wire.Message, changed bool) {
	if changed {
		r.table.force(r.now, t)
		r.out.Forced++
		if to.IsNode() && to.Node != r.cfg.Self {
			r.yield(t, t.MBal)
		}
	}
	r.send(to, reply)
}

// onFinished needs only the transactions in memory: the rest are closed or unknown.
func (r *Replica) onFinished(m wire.Finished) {
	if t := r.table.byID[m.Tx]; t != nil && t.Finish(m.Branches...) {
		r.table.note(r.now, t)
	}
}
