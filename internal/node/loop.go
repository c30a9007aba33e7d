package node

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/wire"
)

// roundSize bounds the messages and votes that a round takes from applications. Recovery
// depends on messages from peers and on listings, which must never wait long behind those.
const roundSize = 8192

// loop is the store's one writer. Each round takes all that arrived during the
// last one's sync, which is what makes a group commit.
func (n *node) loop(ctx context.Context) error {
	tick := time.NewTicker(replica.Tick)
	defer tick.Stop()
	for n.failure == nil {
		// While the replica has messages for itself, the next round starts without waiting.
		var first event
		if len(n.toSelf) == 0 {
			select {
			case first = <-n.sched.inbox:
			case first = <-n.sched.requests:
			case <-tick.C:
			case <-ctx.Done():
				return n.stop()
			}
		}
		n.round(ctx, first)
	}
	return n.failure
}

// stop writes the changes that no reply has waited for, and that were being held for a later
// sync. Losing them would be safe, but would cost the next start some needless recoveries.
func (n *node) stop() error {
	if n.replica == nil {
		return nil
	}
	return n.store.write(n.replica.Unwritten())
}

// round gives the replica all that is waiting, starting with first, which may be empty. It
// then carries out what the replica asks for. Events that arrive meanwhile are left for the
// next round, so that a round always ends.
func (n *node) round(ctx context.Context, first event) {
	if n.replica != nil {
		n.advance()
	}
	for _, m := range n.toSelf {
		n.replica.Step(replica.Party{Store: n.identity.Store}, m)
	}
	n.toSelf = n.toSelf[:0]
	n.handle(first)
	for range len(n.sched.inbox) {
		n.handle(<-n.sched.inbox)
	}
	size := 0
	for left := len(n.sched.requests); left > 0 && size < roundSize; left-- {
		e := <-n.sched.requests
		size += e.size()
		n.handle(e)
	}
	if n.replica != nil && n.failure == nil {
		n.failure = n.carryOut(ctx)
	}
	n.sampleGauges()
}

// advance tells the replica the time, and which members seem to be alive.
func (n *node) advance() {
	now := time.Now()
	n.replica.Advance(now.Sub(n.started), n.machine.wallMs(now), n.alive())
}

// handle takes one event. Once the node has failed, events have no further effect.
func (n *node) handle(e event) {
	if e.run != nil && n.failure == nil {
		e.run()
	}
	n.counters.Received.Add(int64(len(e.messages)))
	for _, m := range e.messages {
		if n.failure == nil && !e.link.revoked {
			n.traces.Received(e.arrived, e.link.party, m)
			n.receive(e.link, m)
		}
	}
}

// receive does the node's own part of handling a message, and then passes the message to the
// replica, which ignores what does not concern it.
func (n *node) receive(l *link, m wire.Message) {
	switch m := m.(type) {
	case wire.Aside:
		n.onOutOfBand(l, m)
		return
	case wire.Founding:
		if l.isPeer() {
			n.failure = n.onFounding(l, m)
		}
	case wire.Membership:
		if l.isPeer() {
			n.failure = n.onMembership(l, m)
		}
	case wire.Resources:
		if l.isPeer() {
			l.resources = m.Resources
			n.compareDatabases(l)
		}
	case wire.StatusRequest:
		if n.replica != nil && !slices.Contains(n.statusAskers, l) {
			n.statusAskers = append(n.statusAskers, l)
		}
	case wire.Change:
		if err := n.onChange(l, m); err != nil {
			l.conn.Send(wire.ChangeRefused{Reason: err.Error()})
		}
	case wire.Override:
		n.onOverride(l, m)
	case wire.Phase1b:
		crashpoint.Reach(crashpoint.AfterPhase1a)
	case wire.Phase2b:
		crashpoint.Reach(crashpoint.AfterPhase2a)
	}
	if n.replica == nil || l.isTool() || !n.permits(l, m) {
		return
	}
	if request, ok := m.(wire.Recover); ok && !l.isPeer() {
		n.auditor.onRecover(l, request.Tx)
	}
	n.replica.Step(l.party, m)
}

// onChange starts the change of membership that an operator has asked for.
func (n *node) onChange(l *link, m wire.Change) error {
	if l.who.Role != transport.RoleAdmin || n.replica == nil {
		err := errors.New("a change of membership needs the admin key")
		n.auditor.refused(l.request(), "a change of membership", err)
		return err
	}
	err := n.replica.Change(m)
	if err == nil {
		l.request().Log(n.log, slog.LevelInfo, audit.Membership, "asked to change the membership", "epoch", m.Epoch+1, "nodes", nodeNames(m.Nodes))
	}
	return err
}

// carryOut ends a round by acting on the replica's output. The order is what keeps the
// protocol safe: no message is sent and no branch is finished before the records are synced.
func (n *node) carryOut(ctx context.Context) error {
	out, err := n.replica.Ready()
	if err != nil {
		return n.store.explain("reading", err)
	}
	if len(out.Recovered) > 0 {
		crashpoint.Reach(crashpoint.AfterDecide)
	}
	if out.Writes() {
		crashpoint.Reach(crashpoint.BeforeSync)
		began := time.Now()
		if err := n.store.write(out); err != nil {
			return err
		}
		n.counters.Synced(time.Since(began), len(out.Records))
		n.counters.Records.Add(int64(out.Forced))
		crashpoint.Reach(crashpoint.AfterSync)
		defer crashpoint.Reach(crashpoint.AfterSend)
	}
	n.traces.Synced(n.traces.Now(), out)
	n.publish(ctx)
	n.locks.carryOut(ctx, &out)
	n.auditor.carryOut(&out, n.replica.Members())
	n.send(out.Sends)
	n.answerStatus()
	n.counters.Sent.Add(int64(len(out.Sends)))
	n.counters.Recoveries.Add(int64(len(out.Recovered)))
	for _, d := range out.Recovered {
		if d.Tx.Caller == wire.CallerHTTP && d.Decision.Outcome == wire.Aborted {
			n.gateway.Aborted(d.Tx, n.machine.wallMs(time.Now()), n.replica.InitiatorGone(d.Tx))
		}
	}
	logCases(n.log, out)
	n.callResources(ctx, &out)
	return nil
}

// callResources starts the calls of the sweeps, and then lets go of the endpoints that the
// replica has dropped.
func (n *node) callResources(ctx context.Context, out *replica.Output) {
	for _, l := range out.Lists {
		r := n.endpoints[l.Resource]
		r.sched.spawn(func() { r.sweeper.list(ctx, l) })
		n.reportRetiring(r)
	}
	for _, v := range out.Vanished {
		n.endpoints[v.Resource].damage.add(ctx, v)
	}
	for _, o := range out.Orders {
		r := n.endpoints[o.Resource]
		r.sched.spawn(func() { r.sweeper.finish(ctx, o) })
	}
	if out.EndpointsChanged {
		n.followEndpoints()
		n.dropEndpoints(ctx, out.Dropped)
	}
}

// answerStatus computes the status once for all who have asked in this round. It runs after
// the sync, so a Status also tells the asker that the round's earlier replies are durable.
func (n *node) answerStatus() {
	if len(n.statusAskers) == 0 {
		return
	}
	status := n.replica.Status()
	for _, l := range n.statusAskers {
		own := status
		if l.who.App != nil {
			own.InDoubt = uint32(len(n.replica.DoubtsIn(l.who.App)))
		}
		l.send(own)
	}
	n.statusAskers = nil
}

// send queues every message before it wakes any writer, so that each connection gets one
// write for the round.
func (n *node) send(sends []replica.Send) {
	self := replica.Party{Store: n.identity.Store}
	for _, s := range sends {
		if s.To == self {
			n.toSelf = append(n.toSelf, s.Message)
		} else {
			n.links.queue(s.To, s.Message)
		}
	}
	n.links.flush()
}
