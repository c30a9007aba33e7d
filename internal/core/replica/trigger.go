package replica

import (
	"fmt"
	"time"

	"github.com/paxoscommit/paxoscommit/wire"
)

// deadlineError allows for the difference between two estimates of the cluster's time.
const deadlineError = 100 * time.Millisecond

// A Takeover is a recovery that the node has begun to lead.
type Takeover struct {
	Tx    wire.TxID
	Asker Party  // who asked for it; zero if the node acts unasked
	Why   string // a clause about the transaction
}

// takeover says why the node leads t's recovery. It only describes, and decides nothing.
func (r *Replica) takeover(t *txn) Takeover {
	o := Takeover{Tx: t.Tx, Asker: t.asker}
	late := fmt.Sprintf("its timeout of %v had passed", time.Duration(t.Tx.TimeoutMs)*time.Millisecond)
	victim := r.locks.victims.byID[t.Tx]
	switch {
	case t.asker != Party{} && r.clock.LatestMs(r.now)+deadlineError.Milliseconds() >= t.Tx.DeadlineMs():
		// Whoever waits for the transaction asks at its deadline, just before the nodes would act.
		o.Asker, o.Why = Party{}, late
	case t.asker != Party{}:
		o.Why = "somebody had asked for that"
	case t.Closed():
		o.Why = "it had ended, and a branch was still prepared"
	case victim != nil && victim.deadlocked:
		o.Why = "it was chosen to break a deadlock"
	case r.InitiatorGone(t.Tx) && t.Tx.Caller == wire.CallerHTTP:
		o.Why = "its caller had hung up, or had stopped sending heartbeats"
	case r.InitiatorGone(t.Tx):
		o.Why = "the application that began it had disconnected, or had fallen silent"
	case r.timedOut(t.Tx, t.loadedAt):
		o.Why = late
	case r.voterGone(t) && t.Tx.Caller == wire.CallerHTTP:
		o.Why = "the node that was committing it was gone"
	case r.voterGone(t) || victim != nil:
		o.Why = "a service that had joined it was gone"
	default:
		o.Why = "it seemed to have been abandoned"
	}
	return o
}
