package node

import (
	"errors"
	"log/slog"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A case is a branch that the nodes cannot finish or account for, after a failover or a
// restore of its database. It stays open until an operator closes it with `pcnode tx close`.

const lostMessage = "DAMAGE: a resource has lost a branch of a committed transaction, in a failover or a restore"

// logCases logs the cases that a round has opened, and the finished branches that it has found
// to be lost. Each line says how to repair the branch.
func logCases(log *slog.Logger, out replica.Output) {
	for _, c := range out.Cases {
		log := log.With("resource", c.Resource, "tx", c.Tx.String())
		switch c.Kind {
		case wire.CaseHeld:
			log.Error("a branch is held: it is prepared, its transaction is forgotten, and it may be a committed one that has come back",
				"repair", "find out from the other resources whether it committed, and run `pcnode tx close`")
		case wire.CaseLost:
			log.Error(lostMessage, "repair", "make this branch's writes again in the resource by hand, and run `pcnode tx close`")
		default:
			log.Error("a branch of a committed transaction is absent after a failover, and the server cannot show that it ever had it",
				"repair", "see whether the resource has its writes, make them again if not, and run `pcnode tx close`")
		}
	}
	for _, c := range out.Losses {
		log.Error(lostMessage, "resource", c.Resource, "tx", c.Tx.String(), "repair", "make this branch's writes again in the resource by hand")
	}
}

// onOverride closes a case on an operator's order, and echoes the order to confirm it. The
// echo leaves before the round's sync, so the operator's tool goes on to ask for a Status,
// which is sent only after the sync.
func (n *node) onOverride(l *link, m wire.Override) {
	err := errors.New("closing a case needs the admin key")
	if l.who.Role == transport.RoleAdmin && n.replica != nil {
		err = n.replica.Override(m)
	}
	// The tool sends each order to several nodes, so it is not worth a line that this node has no
	// such case.
	if l.who.Role != transport.RoleAdmin {
		n.auditor.refused(l.request(), "closing a case of "+m.Tx.String(), err)
	} else if !errors.Is(err, replica.ErrNoCase) {
		by := l.request()
		by.Reason = textutil.Printable(m.Reason)
		log := n.log.With("tx", m.Tx.String(), "resource", textutil.Printable(m.Resource), "outcome", m.Outcome.String())
		if err == nil {
			by.Log(log, slog.LevelWarn, audit.Override, "an operator closed a case")
		} else {
			by.Log(log, slog.LevelWarn, audit.Refusal, "refused to close a case", "error", err)
		}
	}
	if err != nil {
		l.conn.Send(wire.ChangeRefused{Reason: err.Error()})
		return
	}
	l.conn.Send(m)
}
