package node

import (
	"errors"
	"log/slog"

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
	if l.role == transport.RoleAdmin && n.replica != nil {
		err = n.replica.Override(m)
	}
	// The log is the audit trail of such orders. The tool sends each to several nodes, so it is
	// not worth a line that this node has no such case. Refusals for want of the admin key are
	// throttled, because any application could cause them.
	if !errors.Is(err, replica.ErrNoCase) {
		log := n.log.With("tx", m.Tx.String(), "resource", textutil.Printable(m.Resource), "outcome", m.Outcome.String(),
			"reason", textutil.Printable(m.Reason), "from", l.conn.RemoteAddr().String())
		if err == nil {
			log.Warn("an operator closed a case")
		} else if l.role == transport.RoleAdmin || n.throttle.allow("override") {
			log.Warn("refused to close a case", "error", err)
		}
	}
	if err != nil {
		l.conn.Send(wire.ChangeRefused{Reason: err.Error()})
		return
	}
	l.conn.Send(m)
}
