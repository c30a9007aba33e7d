package node

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/version"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/telemetry"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// maxQuestion bounds the size of an encoded question, in bytes.
	maxQuestion = 1 << 10
	// Questions may take one part in inspectShare of the loop's time, so that they cannot
	// starve commits. A burst may run inspectCredit ahead of that; any more go unanswered.
	inspectShare  = 4
	inspectCredit = 2 * time.Second
)

// An inspector answers operators' questions, for `pcnode tx` and the status page. It answers
// from what the node already knows, and changes nothing. It belongs to the loop.
type inspector struct {
	replica   *replica.Replica
	resources []*resource
	counters  *telemetry.Counters
	machine   *machine
	dataDir   string
	diskProbe probe

	// paidUntil is the moment at which the time spent on answers so far will be within its
	// share. Each answer moves it later.
	paidUntil time.Time
}

// answer replies in the middle of a round, so the reply may show votes that are not synced
// yet. An asker therefore also requests the node's Status, which is sent after the sync, and
// believes the reply only once that has arrived.
func (in *inspector) answer(l *link, body []byte) {
	began := time.Now()
	if len(body) > maxQuestion || in.paidUntil.Sub(began) > inspectCredit {
		return
	}
	var q nodeinfo.Question
	if json.Unmarshal(body, &q) != nil {
		return
	}
	if encoded, ok := encodeReply(in.reply(q, l.who.App)); ok {
		l.conn.Send(wire.Aside{Topic: nodeinfo.TopicInspect, Body: encoded})
	}
	in.charge(began)
}

// charge accounts for an answer that began at the given time. The charge is capped, so that
// one slow answer, as when the process was paused, does not shut out the next question.
func (in *inspector) charge(began time.Time) {
	if in.paidUntil.Before(began) {
		in.paidUntil = began
	}
	cost := min(inspectShare*time.Since(began), inspectCredit/2)
	in.paidUntil = in.paidUntil.Add(cost)
}

// encodeReply drops the younger half of the doubts until the reply fits in maxReply.
func encodeReply(reply nodeinfo.Reply) (encoded []byte, ok bool) {
	encoded, err := json.Marshal(reply)
	for len(encoded) > maxReply && len(reply.Doubts) > 0 {
		reply.Doubts = reply.Doubts[:len(reply.Doubts)/2]
		encoded, err = json.Marshal(reply)
	}
	return encoded, err == nil && len(encoded) <= maxReply
}

// reply leaves out what lies outside the resources of app, unless that is nil.
func (in *inspector) reply(q nodeinfo.Question, app *credential.App) nodeinfo.Reply {
	reply := nodeinfo.Reply{Version: version.String(), WallMs: in.machine.wallMs(time.Now()), Totals: in.counters.Totals()}
	reply.Capacity = in.replica.Capacity()
	if q.Probe {
		reply.Disk = probeDisk(&in.diskProbe, in.dataDir)
	}
	if q.Tx != nil && app != nil && !in.replica.Shows(app, *q.Tx) {
		q.Tx, reply.Outside = nil, true
	}
	for _, r := range usable(app, in.resources, func(r *resource) string { return r.name }) {
		sweep := describeSweep(r, q.Tx)
		if q.Probe {
			sweep.Probe = r.probe()
		}
		reply.Sweeps = append(reply.Sweeps, sweep)
	}
	if q.Tx != nil && q.Tx.Cluster == in.replica.Members().Cluster {
		reply.TxState = new(in.replica.TxState(*q.Tx))
	}
	if q.LockWaits {
		for _, waits := range usable(app, in.replica.LockWaits(), func(w replica.LockWaits) string { return w.Resource }) {
			hideOutsiders(in.replica, app, waits.Links)
			r := in.resources[slices.IndexFunc(in.resources, func(r *resource) bool { return r.name == waits.Resource })]
			reply.LockWaits = append(reply.LockWaits, nodeinfo.LockWaits{LockWaits: waits, Error: errorText(r.last.lookErr)})
		}
	}
	if q.Doubts > 0 {
		doubts := doubtsOf(in.replica, app)
		slices.SortFunc(doubts, nodeinfo.OldestFirst)
		reply.InDoubt = len(doubts)
		for _, d := range doubts[:min(len(doubts), q.Doubts, nodeinfo.MaxDoubts)] {
			reply.Doubts = append(reply.Doubts, in.describeDoubt(d))
		}
	}
	return reply
}

// describeDoubt takes the outcome from TxState, which unlike Doubts also finds a transaction
// whose record has left memory.
func (in *inspector) describeDoubt(d replica.Doubt) nodeinfo.Doubt {
	state := in.replica.TxState(d.Tx)
	report := state.Report
	d.Outcome = report.Decision.Outcome
	finished := func(m wire.Member) bool { return slices.Contains(report.Finished, m.Branch) }
	return nodeinfo.Doubt{
		Doubt:      d,
		Forgotten:  state.Forgotten,
		Recovering: state.Recovering,
		Unfinished: slices.DeleteFunc(slices.Clone(report.Decision.Roster), finished),
	}
}

// describeSweep includes the prepared branches of tx, unless that is nil.
func describeSweep(r *resource, tx *wire.TxID) nodeinfo.Sweep {
	s := nodeinfo.Sweep{Resource: r.name, Error: errorText(r.last.listErr), FinishError: errorText(r.last.finishErr)}
	if r.last.listedAt.IsZero() {
		return s
	}
	s.Listed = r.last.listErr == nil
	s.Database = r.last.listing.Store
	s.Complete = r.last.listing.Complete
	s.Age = time.Since(r.last.listedAt)
	for _, xid := range r.last.listing.Branches {
		if tx != nil && xid.Tx == *tx && len(s.Prepared) < limit.Instances {
			s.Prepared = append(s.Prepared, xid.Branch)
		}
	}
	return s
}

// errorText prepares an error for an operator. It hides nothing, so it relies on every kind
// of resource to keep its URL's password out of its errors.
func errorText(err error) string {
	if err == nil {
		return ""
	}
	return textutil.Printable(err.Error())
}
