package node

import (
	"errors"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

const lostMessage = "DAMAGE: a resource has lost a branch of a committed transaction, in a failover or a restore"

// reportCases logs what a round has found to need an operator.
func (n *node) reportCases(out replica.Output) {
	for _, c := range out.Cases {
		log := n.log.With("resource", c.Resource, "tx", c.Tx.String())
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
		n.log.Error(lostMessage, "resource", c.Resource, "tx", c.Tx.String(), "repair", "make this branch's writes again in the resource by hand")
	}
}

// onOverride answers at once. An asker waits for the round's Status before it believes that.
func (n *node) onOverride(l *link, m wire.Override) {
	err := errors.New("closing a case needs the admin key")
	if l.role == transport.RoleAdmin && n.replica != nil {
		err = n.replica.Override(m)
	}
	if !errors.Is(err, replica.ErrNoCase) {
		log := n.log.With("tx", m.Tx.String(), "resource", textutil.Printable(m.Resource), "outcome", m.Outcome.String(),
			"reason", textutil.Printable(m.Reason), "from", l.conn.RemoteAddr().String())
		if err == nil {
			log.Warn("an operator closed a case")
		} else if l.role == transport.RoleAdmin || n.notices.due("override") {
			log.Warn("refused to close a case", "error", err)
		}
	}
	if err != nil {
		l.conn.Send(wire.ChangeRefused{Reason: err.Error()})
		return
	}
	l.conn.Send(m)
}
