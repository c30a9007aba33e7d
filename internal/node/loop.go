package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// inboxSize bounds the events that wait for the loop, in each of its two queues.
	// When one is full, readers stop reading and TCP pushes back.
	inboxSize = 256
	// roundSize bounds the messages and votes that a round takes from applications,
	// so that peers and sweeps, and so recovery, never wait long behind them.
	roundSize = 8192
)

// An event is a batch of messages from a link, or a function for the loop to run.
type event struct {
	link     *link
	messages []wire.Message
	arrived  time.Time // only if the node makes spans
	run      func()
}

func (e event) size() int {
	size := len(e.messages)
	for _, m := range e.messages {
		if m, ok := m.(wire.Phase2a); ok {
			size += len(m.Votes)
		}
	}
	return size
}

// post keeps the order of each link's events.
func (n *node) post(e event) {
	queue := n.inbox
	if e.link != nil && e.link.party.Initiator != 0 {
		queue = n.requests
	}
	select {
	case queue <- e:
	case <-n.stopped:
	}
}

// loop is the store's one writer. Each round takes all that arrived during the
// last one's sync, which is what makes a group commit.
func (n *node) loop(ctx context.Context) error {
	tick := time.NewTicker(replica.Tick)
	defer tick.Stop()
	for n.failure == nil {
		var first event
		if len(n.toSelf) == 0 {
			select {
			case first = <-n.inbox:
			case first = <-n.requests:
			case <-tick.C:
			case <-ctx.Done():
				return n.stop()
			}
		}
		n.round(ctx, first)
	}
	return n.failure
}

// stop writes what was waiting for company, which spares the next start some
// needless recoveries.
func (n *node) stop() error {
	if n.replica == nil {
		return nil
	}
	return n.write(n.replica.Unwritten())
}

func (n *node) round(ctx context.Context, first event) {
	if n.replica != nil {
		n.advance()
	}
	for _, m := range n.toSelf {
		n.replica.Step(replica.Party{Store: n.identity.Store}, m)
	}
	n.toSelf = n.toSelf[:0]
	n.handle(first)
	for range len(n.inbox) {
		n.handle(<-n.inbox)
	}
	for left, size := len(n.requests), 0; left > 0 && size < roundSize; left-- {
		e := <-n.requests
		size += e.size()
		n.handle(e)
	}
	if n.replica != nil && n.failure == nil {
		n.failure = n.carryOut(ctx)
	}
	n.gauge()
}

func (n *node) advance() {
	now := time.Now()
	n.replica.Advance(now.Sub(n.started), n.wallMs(now), n.alive())
}

func (n *node) handle(e event) {
	if e.run != nil && n.failure == nil {
		e.run()
	}
	n.counters.Received.Add(int64(len(e.messages)))
	for _, m := range e.messages {
		if n.failure == nil {
			n.traces.Received(e.arrived, e.link.party, m)
			n.receive(e.link, m)
		}
	}
}

func (n *node) receive(l *link, m wire.Message) {
	switch m := m.(type) {
	case wire.Aside:
		n.onAside(l, m)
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
			n.compareResources(l)
		}
	case wire.StatusRequest:
		if n.replica != nil && !slices.Contains(n.curious, l) {
			n.curious = append(n.curious, l)
		}
	case wire.Change:
		if err := n.change(l, m); err != nil {
			l.conn.Send(wire.ChangeRefused{Reason: err.Error()})
		}
	case wire.Override:
		n.onOverride(l, m)
	case wire.Phase1b:
		crashpoint.Reach(crashpoint.AfterPhase1a)
	case wire.Phase2b:
		crashpoint.Reach(crashpoint.AfterPhase2a)
	}
	if n.replica != nil && l.party != (replica.Party{}) {
		n.replica.Step(l.party, m)
	}
}

func (n *node) change(l *link, m wire.Change) error {
	if l.role != transport.RoleAdmin || n.replica == nil {
		return errors.New("a change of membership needs the admin key")
	}
	return n.replica.Change(m)
}

// carryOut ends a round. Nothing leaves the node before the records are synced.
func (n *node) carryOut(ctx context.Context) error {
	out, err := n.replica.Ready()
	if err != nil {
		return n.storeError("reading", err)
	}
	if len(out.Recovered) > 0 {
		crashpoint.Reach(crashpoint.AfterDecide)
	}
	if out.Writes() {
		crashpoint.Reach(crashpoint.BeforeSync)
		began := time.Now()
		if err := n.write(out); err != nil {
			return err
		}
		n.counters.Synced(time.Since(began), len(out.Records))
		n.counters.Records.Add(int64(out.Forced))
		crashpoint.Reach(crashpoint.AfterSync)
		defer crashpoint.Reach(crashpoint.AfterSend)
	}
	n.traces.Synced(n.traces.Now(), out)
	n.publish(ctx)
	n.send(out.Sends)
	n.answerStatus()
	n.counters.Sent.Add(int64(len(out.Sends)))
	n.counters.Recoveries.Add(int64(len(out.Recovered)))
	for _, d := range out.Recovered {
		n.log.Info("recovered a transaction", "tx", d.Tx.String(), "outcome", d.Decision.Outcome.String())
		n.gateway.Recovered(d, n.wallMs(time.Now()))
	}
	n.reportCases(out)
	for _, l := range out.Lists {
		n.tasks.Go(func() { n.list(ctx, l) })
	}
	for _, v := range out.Vanished {
		n.suspect(ctx, v)
	}
	for _, o := range out.Orders {
		n.tasks.Go(func() { n.finish(ctx, o) })
	}
	return nil
}

// answerStatus works the status out once for all who have asked in the round.
func (n *node) answerStatus() {
	if len(n.curious) == 0 {
		return
	}
	status := n.replica.Status()
	for _, l := range n.curious {
		l.conn.Send(status)
	}
	n.curious = nil
}

// send queues every message before it wakes a writer, so that each connection
// gets one write.
func (n *node) send(sends []replica.Send) {
	for _, s := range sends {
		if s.To == (replica.Party{Store: n.identity.Store}) {
			n.toSelf = append(n.toSelf, s.Message)
		} else if l := n.linkTo(s.To); l != nil {
			l.conn.Queue(s.Message)
			if !l.unflushed {
				l.unflushed, n.unflushed = true, append(n.unflushed, l)
			}
		}
	}
	for _, l := range n.unflushed {
		l.unflushed = false
		l.conn.Flush()
	}
	n.unflushed = n.unflushed[:0]
}
