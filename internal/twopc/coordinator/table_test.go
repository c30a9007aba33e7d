package coordinator

import (
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/internal/twopc"
	"github.com/paxoscommit/paxoscommit/internal/twopc/plain"
	"github.com/paxoscommit/paxoscommit/wire"
)

const session wire.Incarnation = 7

var both = twopc.All(2)

// A rig is a table on a real log, with one session.
type rig struct {
	*testing.T
	*table
	dir      string
	counters telemetry.Counters
	begun    uint64
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, dir: t.TempDir()}
	r.start()
	r.sessions[session] = func() {}
	t.Cleanup(func() { r.log.close() })
	return r
}

func (r *rig) start() {
	log, err := openLog(r.dir, &r.counters)
	if err != nil {
		r.Fatal(err)
	}
	r.table = newTable(log)
}

// restart loses what was not synced.
func (r *rig) restart() {
	r.log.db.Close()
	r.start()
}

func (r *rig) begin() wire.TxID {
	r.begun++
	return plain.NewID(r.log.tag, session, r.begun, time.Hour)
}

// send is a round of one message.
func (r *rig) send(m twopc.Message, id wire.TxID, from twopc.Set, want twopc.Message) {
	r.Helper()
	got := r.receive(plain.Message{Kind: m, Tx: id, Participants: from}).Kind
	if err := r.log.sync(); got != want || err != nil {
		r.Errorf("%v was answered with %v (%v), want %v", m, got, err, want)
	}
}

func (r *rig) sweep(id wire.TxID, want wire.Outcome) {
	r.Helper()
	got := wire.Undecided
	for _, o := range r.orders([]wire.XID{{Tx: id, Branch: 2}}) {
		got = o.Outcome
	}
	if got != want {
		r.Errorf("a sweep finds the branch %v, want %v", got, want)
	}
}

// orphanings are the ways in which a transaction stops being its application's.
var orphanings = map[string]func(*rig, wire.TxID){
	"the session ends": func(r *rig, _ wire.TxID) { r.endSession(session) },
	"a restart":        func(r *rig, _ wire.TxID) { r.restart() },
	"the deadline passes, and the clock goes back": func(r *rig, id wire.TxID) {
		r.timeOut(id.DeadlineMs() + 1)
		r.timeOut(id.StartMs)
	},
}

func TestAnOrphanCommitsOnlyIfLogged(t *testing.T) {
	for name, orphan := range orphanings {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			logged, late := r.begin(), r.begin()
			r.send(twopc.Yes, logged, both, twopc.Commit)
			r.sweep(logged, wire.Undecided)
			r.sweep(late, wire.Undecided)

			orphan(r, late)
			r.sweep(late, wire.Aborted)
			r.send(twopc.Yes, late, both, twopc.Abort)
			r.sweep(logged, wire.Committed)
			r.timeOut(0)
			r.send(twopc.DecisionReq, logged, twopc.Only(0), twopc.Commit)
		})
	}
}

func TestAQuestionThatOvertakesTheVotesShutsThemOut(t *testing.T) {
	r := newRig(t)
	id := r.begin()
	r.send(twopc.DecisionReq, id, twopc.Only(0), twopc.Abort)
	r.send(twopc.Yes, id, both, twopc.Abort)
}

func TestAcknowledgementsForceNothing(t *testing.T) {
	r := newRig(t)
	first, second := r.begin(), r.begin()
	r.send(twopc.Yes, first, both, twopc.Commit)
	r.send(twopc.Ack, first, both, 0)
	r.send(twopc.Yes, second, both, twopc.Commit)
	if syncs, records := r.counters.Syncs.Load(), r.counters.Records.Load(); syncs != 2 || records != 2 {
		t.Errorf("%d syncs of %d forced records, want 2 of 2", syncs, records)
	}
	if _, found := r.log.committed(first); found || len(r.open) != 1 {
		t.Error("an acknowledged commit is not forgotten")
	}
}

func TestAnUnacknowledgedBranchIsTheSweeps(t *testing.T) {
	r := newRig(t)
	id := r.begin()
	r.send(twopc.Yes, id, both, twopc.Commit)
	r.send(twopc.Ack, id, twopc.Only(0), 0)
	r.sweep(id, wire.Committed)
	r.restart()
	r.sweep(id, wire.Committed)
}

func TestAnotherLogsBranchesAreLeftAlone(t *testing.T) {
	r := newRig(t)
	id := r.begin()
	id.Cluster++
	r.restart()
	r.sweep(id, wire.Undecided)
	r.send(twopc.DecisionReq, id, both, 0)
}
