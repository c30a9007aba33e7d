package node

import (
	"log/slog"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/recent"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/core/session"
	"github.com/paxoscommit/paxoscommit/wire"
)

// An auditor logs who has asked for what, and tells the victims of recoveries their causes. It
// belongs to the loop, but cause and refused are safe on any goroutine.
//
// The first recovery of a transaction is the one that takes its votes away, whichever ends it. So a
// leader tells its peers the cause ahead of its first ballot, and each node keeps the first cause
// that it hears of.
type auditor struct {
	self     string // as an audit.Request names this node
	links    *linkTable
	log      *slog.Logger
	throttle *logThrottle

	requests recent.Map[asked, audit.Note] // with the reasons that came ahead of them
	logged   recent.Map[asked, struct{}]   // an asker repeats its request until it is answered
	causes   recent.Map[wire.TxID, audit.Note]
}

// asked identifies one party's request for a recovery.
type asked struct {
	tx wire.TxID
	by wire.Incarnation
}

func (a *auditor) onNote(l *link, m wire.Aside) {
	note, ok := audit.Read(m)
	if !ok {
		return
	}
	request := l.request()
	request.User, request.Reason = note.User, note.Reason
	switch {
	case m.Topic == audit.TopicCause && l.isPeer():
		a.causes.Add(note.Tx, note)
	case m.Topic == audit.TopicRotation && l.who.Role == transport.RoleAdmin:
		request.Log(a.log, slog.LevelInfo, audit.Rotation, "an operator is rotating a credential", "step", note.Step)
	case m.Topic != audit.TopicReason:
	case l.isTool():
		l.reason = note.Request
	case l.party.Gateway:
		a.requests.Add(asked{note.Tx, l.party.Initiator}, note)
	default:
		a.requests.Add(asked{note.Tx, l.party.Initiator}, audit.Note{Request: request, Tx: note.Tx})
	}
}

// onRecover logs a request for a recovery. A gateway has logged its caller's already. An initiator
// that gives no reason is only handing over its own transaction, which the recovery's line shows.
func (a *auditor) onRecover(l *link, id wire.TxID) {
	key := asked{id, l.party.Initiator}
	request, explained := a.requests.Get(key)
	if !explained {
		request = audit.Note{Request: l.request(), Tx: id, Handover: l.party.Gateway || l.party.Initiator == id.Initiator}
		request.Reason = "no reason was given, as when a joined service or a keeper can wait no longer"
		if request.Handover {
			request.Reason = "it could not finish the transaction by itself"
		}
		a.requests.Add(key, request)
	}
	if !l.party.Gateway && !request.Handover && a.logged.Add(key, struct{}{}) {
		request.Log(a.log, slog.LevelInfo, audit.Resolve, "asked to resolve a transaction", "tx", id.String())
	}
}

// carryOut acts on a round's output. It comes before the round's messages are sent, so whoever
// hears of an abort has heard of its cause.
func (a *auditor) carryOut(out *replica.Output, members wire.Membership) {
	for _, o := range out.Takeovers {
		cause, requested := a.requests.Get(asked{o.Tx, o.Asker.Initiator})
		if !requested {
			cause = audit.Note{Request: audit.Request{Who: a.self, Reason: o.Why}, Tx: o.Tx}
		}
		if a.causes.Add(o.Tx, cause) {
			for _, n := range members.Nodes {
				a.tell(replica.Party{Store: n.Store}, o.Tx) // this node has no link to itself
			}
		}
	}
	for _, d := range out.Recovered {
		cause, known := a.cause(d.Tx)
		if !known {
			cause.Request = audit.Request{Who: a.self, Reason: "it began too many recoveries ago to tell"}
		}
		cause.Log(a.log, slog.LevelInfo, audit.Recovery, "recovered a transaction", "tx", d.Tx.String(), "outcome", describeOutcome(d))
		// The initiator may still be at work, and fail in a statement whose session the nodes end.
		if d.Decision.Outcome == wire.Aborted && d.Tx.Caller == wire.CallerSDK {
			a.tell(replica.Party{Initiator: d.Tx.Initiator}, d.Tx)
		}
	}
	for _, s := range out.Sends {
		if s.To.IsNode() || s.To.Gateway {
			continue
		}
		switch m := s.Message.(type) {
		case wire.Decided:
			if m.Decision.Outcome == wire.Aborted {
				a.tell(s.To, m.Tx)
			}
		case wire.Report:
			if !m.MBal.IsZero() || m.Decision.Outcome == wire.Aborted {
				a.tell(s.To, m.Tx)
			}
		}
	}
}

func (a *auditor) tell(to replica.Party, id wire.TxID) {
	if cause, known := a.cause(id); known {
		a.links.queue(to, cause.Message(audit.TopicCause))
	}
}

// cause returns why a transaction's recovery began, if the node still knows.
func (a *auditor) cause(id wire.TxID) (audit.Note, bool) { return a.causes.Get(id) }

// refused logs a request that its credential does not allow. It is throttled for each credential,
// because an application could otherwise flood the log.
func (a *auditor) refused(by audit.Request, what string, why error) {
	if a.throttle.allow("refused " + by.Who) {
		by.Log(a.log, slog.LevelWarn, audit.Refusal, "refused a request", "request", what, "error", why)
	}
}

func describeOutcome(d wire.Decided) string {
	if d.Decision.Outcome == wire.Aborted && session.MayCommitDirectly(d.Tx) {
		return "aborted, unless it has committed directly"
	}
	return d.Decision.Outcome.String()
}
